"""Run-length encoding of the events and IPCW weights of each row along a grid.

A row's weight changes only while it is at risk, so most cells repeat the one before them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.kernels.dtypes import Booleans, Floats, Integers


class EventRuns(NamedTuple):
    """Two arrays of (rows, cells), which are stored once for each run of cells that are alike."""

    run_of_cell: NDArray[np.unsignedinteger]  # (rows, cells) counted from the row's first run
    first_run: Integers  # (rows,)
    occurred: Booleans  # (runs,)
    weights: Floats  # (runs,)

    @classmethod
    def encode(cls, blocks: Iterable[tuple[Booleans, Floats]]) -> "EventRuns":
        """Encode one or more blocks of rows, without holding two of them at once."""
        parts, n_runs = [], 0
        for occurred, weights in blocks:
            is_first = np.ones(weights.shape, bool)
            is_first[:, 1:] = weights[:, 1:] != weights[:, :-1]
            is_first[:, 1:] |= occurred[:, 1:] != occurred[:, :-1]
            run_of_cell = is_first.cumsum(axis=1, dtype=np.min_scalar_type(weights.shape[1])) - 1
            counts = is_first.sum(axis=1)
            first_run, n_runs = n_runs + counts.cumsum() - counts, n_runs + counts.sum()
            parts.append((run_of_cell, first_run, occurred[is_first], weights[is_first]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def decode(self, rows: Integers, cells: slice) -> tuple[Booleans, Floats]:
        """(rows, cells): the events and their weights."""
        runs = self.first_run[rows, None] + self.run_of_cell[rows, cells]
        return self.occurred.take(runs), self.weights.take(runs)
