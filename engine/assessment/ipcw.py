"""The weights under which a distribution is scored, where limits hide results in its range."""

from typing import Any, NamedTuple

import numpy as np

from engine.assessment.censoring_model import CensoringModel
from engine.assessment.row_scores import INTERVALS, LEVELS, RowScores, ScoringOptions
from engine.data.outcome import BELOW, EXACT, Results, results_up_to
from engine.kernels.dtypes import Booleans, Floats, Integers


class IpcwWeights(NamedTuple):
    """For each row. A weight is zero where the row is hidden, or rows like it usually are."""

    is_under: Booleans  # (rows, cells) the middle of each cell of the grid
    in_cells: Floats  # (rows, cells)
    at_levels: Floats  # (rows, LEVELS) for its side of each of its own quantiles
    in_intervals: Floats  # (rows, INTERVALS) for whether it is in each of its own intervals
    in_range: Floats  # (rows,) for where in the whole range it is

    def take(self, index: Integers | Booleans | slice) -> "IpcwWeights":
        """Some of the rows."""
        parts: list[Any] = [part[index] for part in self]
        return IpcwWeights(*parts)

    def briers(self, cdf: Floats) -> Floats:
        """(rows, cells): the weighted squared errors of a CDF on the grid."""
        return np.asarray(self.in_cells * (cdf - self.is_under) ** 2)

    def crps(self, cdf: Floats, widths: Floats) -> Floats:
        """(rows,): `briers`, integrated."""
        return np.asarray(np.sum(self.briers(cdf) * widths, axis=1))

    def overall_cdf(self) -> Floats:
        """(cells,): that of these rows. Where limits are random, it is Kaplan and Meier's."""
        totals = self.in_cells.sum(axis=0)
        return np.asarray(
            np.sum(self.in_cells * self.is_under, axis=0) / np.where(totals, totals, 1)
        )


def ipcw_weights(
    censoring_model: CensoringModel, options: ScoringOptions, scores: RowScores
) -> IpcwWeights:
    """The weights for a cohort's rows, in the order given."""
    outcome, scored_range, rows = (
        censoring_model.cohort.outcome,
        options.scored_range,
        censoring_model.cohort.row_of_given,
    )

    def cuts(values: Floats, last_side: int) -> Integers:
        return results_up_to(outcome, Results(values, np.full(values.shape, last_side, np.int8)))

    in_cells = censoring_model.sides(rows, cuts(options.grid.middles, EXACT))
    # Each level by itself, then the two ends of each interval, then those of the range.
    ends = [(level, level) for level in LEVELS] + list(INTERVALS.values())
    low, high = np.searchsorted(LEVELS, ends).T
    lows = np.column_stack([scores.quantiles[:, low], np.full(len(rows), scored_range.lower)])
    highs = np.column_stack([scores.quantiles[:, high], np.full(len(rows), scored_range.upper)])
    weights = censoring_model.sides(rows, cuts(lows, BELOW), cuts(highs, EXACT)).weights
    is_exact = scores.quantile_censoring == EXACT
    weights[:, :-1] *= is_exact[:, low] & is_exact[:, high]
    at_levels, in_intervals = np.split(weights[:, :-1], [len(LEVELS)], axis=1)
    return IpcwWeights(in_cells.is_under, in_cells.weights, at_levels, in_intervals, weights[:, -1])
