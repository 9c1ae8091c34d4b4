"""Which side of a cut each result is on, where limits hide that for some rows.

A row that does tell is weighted by the inverse of the chance that its limits would let it (Gerds
and Schumacher 2006). A score so weighted is, on average, what it would be with no limits. The
chance comes from a forest of the limits themselves, since assays and follow-up differ by site and
by year.
"""

from typing import NamedTuple

import numpy as np
from joblib import parallel_config

from engine.data.cohort import Cohort, with_results
from engine.data.outcome import ABOVE, BELOW, EXACT
from engine.data.parameters import Parameters
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Booleans, Floats, Integers
from engine.predicting.predictor import OutOfBag, Predictor

_LEAST_CHANCE = 0.1


class Sides(NamedTuple):
    """(rows, cuts) each."""

    is_under: Booleans
    weights: Floats


def sides_of_cuts(cohort: Cohort, rows: Integers, cuts: Integers, n_jobs: int | None) -> Sides:
    """For some of a cohort's rows, at the cuts just after some results.

    Where a row's features make telling unlikely, it has no weight, whatever its result.
    """
    outcome = cohort.outcome
    results = outcome.result_of_row.astype(np.int64)
    is_under, sides = results[rows, None] <= cuts, outcome.censoring[results]
    weights = 1.0 * np.where(is_under, sides[rows, None] != ABOVE, sides[rows, None] != BELOW)
    between = cuts.astype(np.float64) + 0.5
    if BELOW in outcome.censoring[1:]:
        weights *= _inverse_chances(cohort, results, sides == BELOW, rows, between, n_jobs)
    if ABOVE in outcome.censoring[:-1]:  # An upper limit is a lower one in a mirror.
        weights *= _inverse_chances(cohort, -results, sides == ABOVE, rows, -between, n_jobs)
    return Sides(is_under, weights)


def forest_of_limits(
    cohort: Cohort, limits: Integers, censoring: Integers, n_jobs: int | None
) -> tuple[Predictor, OutOfBag]:
    """A forest whose outcome is the rows' limits, which are in the order given."""
    of_limits = with_results(cohort, limits, censoring)
    parameters = Parameters(100, max_features=None, min_samples_leaf=max(25, len(limits) // 100))
    with parallel_config(backend="threading"):  # A cluster holds the other cohort, not this.
        predictor = Predictor(grow_forest(of_limits, parameters, n_jobs))
    return predictor, OutOfBag(of_limits, parameters)


def _inverse_chances(
    cohort: Cohort,
    results: Integers,
    is_limit: Booleans,
    rows: Integers,
    cuts: Floats,
    n_jobs: int | None,
) -> Floats:
    """(rows, cuts): 1 / P(lower limit <= max(result, cut) | features)."""
    # A result below a limit shows that limit. Any other shows only that its limit was lower.
    given, censoring = cohort.row_of_given, np.where(is_limit, EXACT, BELOW)
    predictor, out_of_bag = forest_of_limits(cohort, results[given], censoring[given], n_jobs)

    def chances(block: slice) -> Floats:
        predicted = predictor.distributions(*out_of_bag[cohort.given_index[rows[block]]])
        points = np.append(cuts, results[rows[block]].astype(np.float64))
        cdf = predicted.cdf_bounds(points, np.zeros(len(points), bool))[..., 1]
        return np.column_stack([cdf[:, len(cuts) :].diagonal(), cdf[:, : len(cuts)]])

    found = np.concatenate([*predictor.map_blocks(chances, len(rows), n_jobs)])
    at_result, at_cuts = found[:, :1], found[:, 1:]
    chance = np.maximum(np.maximum(at_result, at_cuts), _LEAST_CHANCE)
    return np.asarray((at_cuts >= _LEAST_CHANCE) / chance)
