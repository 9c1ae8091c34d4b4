"""The information between a wide guide's terms, as a dense product in single precision.

A feature's terms are functions of its slots, and outnumber the dimensions that they span. So the
product is formed between slots, without each feature's commonest, and then turned into terms.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.
from numpy.typing import NDArray

from engine.cpm.guide_design import Design
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Indices, Integers

# Single precision slows Newton's method a little, but does not move its solution. This much is
# added to the diagonal, so that rounding leaves the matrix positive.
_ROUNDING_ERROR = 1e-5


class Contrasts(NamedTuple):
    """Centred columns whose combinations are the terms. Column 0 is the constant."""

    column_of_slot: Indices  # 0 for a slot that has no column
    means: NDArray[np.float32]  # (columns,)
    to_coefficients: Any  # sparse (knots + terms, columns)


def contrasts_of(design: Design, n_knots: int) -> Contrasts:
    """Compare each slot that has rows with its feature's commonest."""
    starts, shares, terms = design.slots.starts, design.shares, design.terms
    commonest = np.add(starts[:-1], [*map(np.argmax, np.split(shares, starts[1:-1]))])
    references = np.repeat(commonest, np.diff(starts))
    slots = np.flatnonzero((shares > 0) & (references != np.arange(len(shares))))
    column_of_slot = np.zeros(len(shares) + 1, np.uint32)
    column_of_slot[slots] = 1 + np.arange(len(slots))
    at_means = scipy.sparse.csr_array((shares @ terms)[None])
    by_column = scipy.sparse.vstack([at_means, terms[slots] - terms[references[slots]]])
    of_knots = scipy.sparse.csr_array((n_knots, 1 + len(slots)))
    to_coefficients = scipy.sparse.vstack([of_knots, by_column.T], format="csr")
    means = np.append(0, shares[slots]).astype(np.float32)
    return Contrasts(column_of_slot, means, to_coefficients)


def cross_products(design: Design, contrasts: Contrasts, rows: Integers, weights: Floats) -> Floats:
    """(columns, columns): the weighted sums of products over some rows."""

    def of_positive(weights: Floats) -> NDArray[np.float32]:
        used, roots = rows[weights > 0], np.sqrt(weights[weights > 0])
        matrix = np.empty((len(used), len(contrasts.means)), np.float32)
        _fill(design.slot_of_row, design.fractions, contrasts[:2], used, roots, matrix)
        return matrix.T @ matrix

    products = of_positive(weights).astype(np.float64)
    if (weights < 0).any():  # This happens only under late entry.
        products -= of_positive(-weights)
    return products


def between_terms(contrasts: Contrasts, products: Floats) -> Floats:
    """(coefficients, coefficients): `cross_products` for the terms, and zeros for the knots."""
    information = contrasts.to_coefficients @ (contrasts.to_coefficients @ products).T
    information[np.diag_indices(len(information))] *= 1 + _ROUNDING_ERROR
    return np.asarray(information)


@kernel
def _fill(
    slots: Indices,
    fractions: Floats,
    columns: tuple[Indices, NDArray[np.float32]],
    rows: Integers,
    roots: Floats,
    matrix: NDArray[np.float32],
) -> None:
    column_of_slot, means = columns
    for i in range(len(rows)):
        line, root = matrix[i], np.float32(roots[i])
        for column in range(len(line)):
            line[column] = -root * means[column]
        for j in range(slots.shape[1]):
            slot, share = slots[rows[i], j], root * np.float32(fractions[rows[i], j])
            line[column_of_slot[slot]] += root - share
            line[column_of_slot[np.uint32(slot + 1)]] += share
        line[0] = root
