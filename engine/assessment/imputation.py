"""Imputing interval-censored results, for the scores that need to know where each result lies.

Each is drawn from a predicted distribution, inside its interval. If that prediction is right, the
imputed results are distributed as the true ones. A right-censored result stays as it is.
"""

import numpy as np

from engine.data.cohort import Cohort
from engine.data.observations import CensoredValues, Observations
from engine.kernels.dtypes import Floats
from engine.predicting.distributions import Distributions

_GOLDEN_RATIO = (1 + 5**0.5) / 2


def impute(block: Distributions, observed: Observations) -> Floats:
    """(rows, 2): the two ends of each result, drawn from the row's own distribution."""
    before, through = block.pit(observed).T
    return _inside(observed, *block.locate(before + _draws(observed) * (through - before)))


def impute_marginally(cohort: Cohort) -> Floats:
    """As `impute`, from Turnbull's estimate for the whole cohort, which favours no model."""
    outcome, observed = cohort.outcome, cohort.observations
    cdf, rows = np.append(0, outcome.marginal.cumsum()), cohort.row_of_given
    first, last = (ends[rows] for ends in cohort.estimator.possible_results())
    levels = cdf[first] + _draws(observed) * (cdf[last + 1] - cdf[first])
    results = (cdf.searchsorted(levels) - 1).clip(first, last)
    step = outcome.distinct[results]
    is_gap = np.isinf(step.lower) & (cdf[results] > 0)
    step = CensoredValues(np.where(is_gap, outcome.values[results - 1], step.lower), step.upper)
    return _inside(
        observed, step, (levels - cdf[results]) / outcome.marginal[results].clip(min=1e-300)
    )


def _draws(observed: Observations) -> Floats:
    """One number in (0, 1) for each patient, evenly spread and the same in any block of rows."""
    return np.asarray((observed.patients * _GOLDEN_RATIO + 0.5) % 1)


def _inside(observed: Observations, step: CensoredValues, fractions: Floats) -> Floats:
    """Place each result a fraction of the way through what its interval shares with a step."""
    lower, upper = np.maximum(observed.lower, step.lower), np.minimum(observed.upper, step.upper)
    is_apart = (lower > upper) | (upper == observed.lower)
    lower, upper = np.where(is_apart, [observed.lower, observed.upper], [lower, upper])
    is_finite = np.isfinite(lower) & np.isfinite(observed.upper)
    widths = np.subtract(upper, lower, out=np.zeros(len(lower)), where=is_finite)
    ends = np.where(is_finite, upper - (1 - fractions.clip(1e-6, 1)) * widths, [lower, upper])
    return np.where(np.isinf(observed.upper), [observed.lower, observed.upper], ends).T
