"""Pooling the sparse weights of mixtures' components."""

from collections.abc import Sequence

import numpy as np

from engine.kernels import bitset
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Integers
from engine.predicting.weights import Scratch, Weights


def pool(components: Weights, starts: Integers, shares: Floats, scratch: Scratch) -> Weights:
    """Average the components starts[r] <= c < starts[r + 1] into row r, by their shares."""
    size, n_rows = components.starts[-1], len(starts) - 1
    pooled = Weights(
        np.zeros(n_rows + 1, np.int64), np.empty(size, np.uint32), np.empty(size), np.empty(n_rows)
    )
    _pool(components, starts, shares, scratch, pooled)
    return pooled


def join(parts: Sequence[Weights]) -> Weights:
    """Concatenate blocks of rows."""
    if len(parts) == 1:
        return parts[0]
    return Weights(
        np.append(0, np.concatenate([np.diff(part.starts) for part in parts]).cumsum()),
        np.concatenate([part.labels[: part.starts[-1]] for part in parts]),
        np.concatenate([part.values[: part.starts[-1]] for part in parts]),
        np.concatenate([part.effective_neighbours for part in parts]),
    )


def take(weights: Weights, rows: Integers) -> Weights:
    """Select rows, in any order."""
    sizes = np.diff(weights.starts)[rows]
    starts = np.append(0, sizes.cumsum())
    at = np.arange(starts[-1]) + np.repeat(weights.starts[rows] - starts[:-1], sizes)
    return Weights(
        starts, weights.labels[at], weights.values[at], weights.effective_neighbours[rows]
    )


@kernel
def _pool(parts: Weights, starts: Integers, shares: Floats, scratch: Scratch, out: Weights) -> None:
    totals = scratch.sums
    for row in range(len(starts) - 1):
        first, last, at = starts[row], starts[row + 1], out.starts[row]
        labels, values = out.labels[at:], out.values[at:]
        if last - first == 1:
            n_labels = parts.starts[last] - parts.starts[first]
            for k in range(n_labels):
                labels[k] = parts.labels[parts.starts[first] + k]
                values[k] = parts.values[parts.starts[first] + k]
            out.effective_neighbours[row] = parts.effective_neighbours[first]
        else:
            spread = 0.0
            for part in range(first, last):
                span = slice(parts.starts[part], parts.starts[part + 1])
                its_labels, its_values = parts.labels[span], parts.values[span]
                for k in range(len(its_labels)):
                    totals[its_labels[k]] += shares[part] * its_values[k]
                    bitset.add(scratch.marks, its_labels[k])
                spread += shares[part] / np.sqrt(parts.effective_neighbours[part])
            n_labels = bitset.drain(scratch.marks, scratch.neighbours)
            for k in range(n_labels):
                labels[k] = scratch.neighbours[k]
                values[k], totals[labels[k]] = totals[labels[k]], 0.0
            # This is a lower bound, which is reached if all components have the same neighbours.
            out.effective_neighbours[row] = spread**-2
        out.starts[row + 1] = at + n_labels
