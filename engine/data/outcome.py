"""The outcome as ordered results: exact, below a limit or above a limit.

An ordinal level is an exact result whose value is its place in the scale.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.errors import ForestError
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers, freeze, row_dtype

BELOW, EXACT, ABOVE = -1, 0, 1


class Results(NamedTuple):
    """Results of any shape."""

    values: Floats
    censoring: Censoring

    def take(self, index: slice | Integers | Booleans) -> "Results":
        """Some of the rows."""
        return Results(self.values[index], self.censoring[index])


class Outcome(NamedTuple):
    """The distinct results in increasing order: ``<5``, then ``5``, then ``>5``.

    Throughout the engine, training rows are numbered in the order of their results.
    """

    values: Floats  # (results,) the value, or the limit
    censoring: Censoring  # (results,)
    result_of_row: Indices  # (rows,) non-decreasing

    @property
    def is_ranked(self) -> bool:
        """Whether any two results compare. ``<400`` and ``90`` do not, nor ``<400`` and ``<50``."""
        return not (BELOW in self.censoring[1:] or ABOVE in self.censoring[:-1])


def sort_outcome(y: ArrayLike, censoring: ArrayLike | None) -> tuple[Outcome, Integers]:
    """Return the outcome, and for each of its rows that row's index in ``y``."""
    values, sides = check_results(y, censoring)
    order = np.lexsort((sides, values))
    values, sides = values[order], sides[order]
    is_new = np.append(True, (values[1:] != values[:-1]) | (sides[1:] != sides[:-1]))
    result_of_row = (np.cumsum(is_new) - 1).astype(row_dtype(len(values)))
    outcome = Outcome(values[is_new], sides[is_new], result_of_row)
    freeze(*outcome)
    return outcome, order


def results_up_to(outcome: Outcome, results: Results) -> Integers:
    """How many of an outcome's results sort at or before each of some others."""
    n_results = np.searchsorted(outcome.values, results.values)
    for _ in (BELOW, EXACT, ABOVE):  # Up to three results share a value.
        following = np.minimum(n_results, len(outcome.values) - 1)
        is_tied = (n_results == following) & (outcome.values[following] == results.values)
        n_results = n_results + (is_tied & (outcome.censoring[following] <= results.censoring))
    return n_results


def check_results(y: ArrayLike, censoring: ArrayLike | None) -> tuple[Floats, Censoring]:
    """Return values and censoring as arrays, refusing whatever is not a result."""
    try:
        values = np.asarray(y, dtype=np.float64) + 0.0  # -0.0 becomes 0.0
    except (TypeError, ValueError) as error:
        raise ForestError(f"y must hold numbers: {error}") from None
    if values.ndim != 1 or not len(values):
        raise ForestError(f"y must have the shape (rows,) and some rows, not {values.shape}.")
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise ForestError(f"y[{row}] is {values[row]}. Leave out rows that have no result.")
    sides = np.zeros(len(values), np.int8) if censoring is None else np.asarray(censoring)
    if sides.shape != values.shape:
        raise ForestError(f"censoring has the shape {sides.shape}, but y has {values.shape}.")
    if sides.dtype == bool or not np.isin(sides, (BELOW, EXACT, ABOVE)).all():
        raise ForestError("censoring must be -1 (below the limit in y), 0 (exact) or +1 (above).")
    return values, sides.astype(np.int8)
