"""Whether each row had a threshold's event, where limits hide that for some rows.

`<400` does not say whether a result is below 80. Dropping such rows would drop only low results,
and so bias every figure. Instead, each row that does say is weighted by the inverse of the chance
that its assay would let it (as Gerds and Schumacher 2006 do for survival times). That chance
comes from a forest of the limits themselves, since assays differ by site and year.
"""

from typing import NamedTuple

import numpy as np

from engine.assessment.row_scores import observed_results
from engine.assessment.telling import forest_of_limits
from engine.data.cohort import Cohort
from engine.data.outcome import ABOVE, BELOW, EXACT, Results
from engine.kernels.dtypes import Booleans, Floats

LEAST_CHANCE = 0.2
"""Rows whose features make a telling assay less likely than this are left out, whatever their
results: weights would be wild there, or would have no rows to go to."""


class Events(NamedTuple):
    """One threshold, for each row of a cohort in the order given."""

    occurred: Floats  # 1 or 0: Y <= value, or Y < value
    weights: Floats  # 0 for a row that is not assessed
    is_covered: Booleans  # whether the row is assessed, or made up for by the weights of others
    n_undecided: int

    def take(self, is_kept: Booleans) -> "Events":
        """Some of the rows."""
        return Events(
            self.occurred[is_kept],
            self.weights[is_kept],
            self.is_covered[is_kept],
            self.n_undecided,
        )


def find_events(cohort: Cohort, value: float, is_strict: bool, n_jobs: int | None) -> Events:
    """The events at one threshold, and the weights under which they can be assessed."""
    y, censoring = results = observed_results(cohort.outcome).take(cohort.row_of_given)
    is_under = (y < value) | ((y == value) & (censoring <= (BELOW if is_strict else EXACT)))
    is_undecided = np.where(is_under, censoring == ABOVE, censoring == BELOW)
    weights = np.ones(len(y))
    for side in np.unique(censoring[is_undecided]):  # An upper limit is a lower one in a mirror.
        mirrored = Results(-side * results.values, -side * results.censoring)
        weights *= _inverse_chances(cohort, mirrored, -side * value, n_jobs)
    return Events(
        is_under.astype(np.float64), weights * ~is_undecided, weights > 0, int(is_undecided.sum())
    )


def _inverse_chances(cohort: Cohort, results: Results, value: float, n_jobs: int | None) -> Floats:
    """1 / P(lower limit <= max(result, value) | features), or 0 where too few assays can tell."""
    is_below = results.censoring == BELOW
    limits = np.unique(results.values[is_below])
    if limits[0] > value and results.values[~is_below].min(initial=np.inf) >= limits[0]:
        return np.zeros(len(is_below))  # Nothing shows that any assay reaches down so far.
    # All limits up to the value do equally well, so they are class 0. Those above it follow.
    higher = limits[limits > value]
    reach = np.searchsorted(higher, results.values, side="right")
    # A result below a limit shows its assay's class. Any other shows only the most it can be.
    censoring = np.where(is_below | (reach == 0), EXACT, BELOW)
    predictor, rows = forest_of_limits(cohort, reach + (censoring == BELOW), censoring, n_jobs)
    classes = np.arange(len(higher) + 1.0)

    def chances(block: slice) -> Floats:
        predicted = predictor.distributions(*rows[block])
        cdf = predicted.cdf_bounds(classes, np.zeros(len(classes), bool))[..., 0]
        return np.column_stack([cdf[:, 0], cdf[np.arange(len(cdf)), reach[block]]])

    at_value, at_result = np.concatenate([*predictor.map_blocks(chances, len(rows), n_jobs)]).T
    return np.asarray((at_value >= LEAST_CHANCE) / np.maximum(at_result, LEAST_CHANCE))
