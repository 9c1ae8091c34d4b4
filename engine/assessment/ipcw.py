"""IPCW weights for scoring whole distributions."""

from typing import NamedTuple

import numpy as np

from engine.assessment.censoring_model import CensoringModel
from engine.assessment.row_scores import INTERVALS, LEVELS, RowScores, ScoringOptions
from engine.kernels.dtypes import Booleans, Floats, Integers


class IpcwWeights(NamedTuple):
    """Each row's weights. One is zero where the row is censored, or rows like it usually are."""

    is_under: Booleans  # (rows, cells) the middle of each cell of the grid
    in_cells: Floats  # (rows, cells)
    at_levels: Floats  # (rows, LEVELS) for its side of each of its predicted quantiles
    in_intervals: Floats  # (rows, INTERVALS) for whether it is in each of its prediction intervals
    in_range: Floats  # (rows,) for where in the whole scored range it is

    def take(self, index: Integers | Booleans | slice) -> "IpcwWeights":
        """Some of the rows."""
        return IpcwWeights._make(part[index] for part in self)

    def briers(self, cdf: Floats) -> Floats:
        """(rows, cells): the IPCW Brier scores of a CDF on the grid."""
        return np.asarray(self.in_cells * (cdf - self.is_under) ** 2)

    def crps(self, cdf: Floats, widths: Floats) -> Floats:
        """(rows,): the integrated Brier score."""
        return np.asarray(np.sum(self.briers(cdf) * widths, axis=1))

    def marginal_cdf(self) -> Floats:
        """(cells,): the CDF of these rows. Under random censoring, it is Kaplan-Meier's."""
        totals = self.in_cells.sum(axis=0)
        under = np.sum(self.in_cells * self.is_under, axis=0)
        return np.asarray(under / np.where(totals, totals, 1))


def ipcw_weights(
    model: CensoringModel, options: ScoringOptions, scores: RowScores
) -> IpcwWeights | None:
    """The weights of a cohort's rows in the caller's order; None if nothing scored is censored."""
    if not len(options.grid.edges):
        return None
    outcome, rows = model.cohort.outcome, model.cohort.row_of_given
    in_cells = model.threshold_events(options.grid.middles, is_strict=False)
    # Each level by itself, then the two ends of each interval, then those of the range.
    ends = [(level, level) for level in LEVELS] + list(INTERVALS.values())
    low, high = np.searchsorted(LEVELS, ends).T
    lowest, highest, _ = options.scored_range
    lows = np.column_stack([scores.quantiles[:, low], np.full(len(rows), lowest)])
    highs = np.column_stack([scores.quantiles[:, high], np.full(len(rows), highest)])
    weights = model.events(rows, outcome.cuts_at(lows, True), outcome.cuts_at(highs, False)).weights
    is_exact = scores.predicted_quantiles.is_exact
    weights[:, :-1] *= is_exact[:, low] & is_exact[:, high]
    at_levels, in_intervals = np.split(weights[:, :-1], [len(LEVELS)], axis=1)
    return IpcwWeights(in_cells.occurred, in_cells.weights, at_levels, in_intervals, weights[:, -1])
