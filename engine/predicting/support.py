"""How far a patient's neighbours support a prediction, given how their results are censored."""

import numpy as np

from engine.data.estimators import HEAVY_CENSORING
from engine.data.observations import ABOVE, BELOW, EXACT
from engine.data.outcome import Outcome
from engine.kernels.compiling import inner_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers, longest_span
from engine.predicting.distributions import Distributions, Steps, first_step_past

# Neighbours have run out where most would be censored and few uncensored, and much mass is left.
_FEWEST_NEIGHBOURS, _LEAST_MASS = 4.0, 0.1
_NO_WEIGHTS = np.empty(0)


def truncate(block: Distributions, results: Outcome, kept: Integers, is_local: bool) -> Steps:
    """Merge the steps outside the ``kept`` first and last results into one at each end.

    ``results`` are censored at those two. If the steps are estimates from the neighbours alone,
    they also end at the censored neighbour after which too few are left.
    """
    steps, weights = block.steps, block.weights.values if is_local else _NO_WEIGHTS
    starts, labels = (
        np.zeros(len(steps.starts), np.int64),
        np.empty(len(steps.cumulative), np.uint32),
    )
    _truncate(steps, weights, block.weights.effective_neighbours, kept, starts, labels)
    return Steps(starts, labels, steps.cumulative, results.values, results.censoring)


@kernel
def _truncate(
    steps: Steps,
    weights: Floats,
    n_effective: Floats,
    kept: Integers,
    starts: Integers,
    labels: Indices,
) -> None:
    """Write the new steps' ``starts`` and ``labels``. Their CDF overwrites that of the old ones."""
    for row in range(len(n_effective)):
        first, last, at = steps.starts[row], steps.starts[row + 1] - 1, starts[row]
        if len(weights) and first < last:
            start = first
            first = _last_supported(steps, weights, n_effective[row], last, first, BELOW)
            last = max(_last_supported(steps, weights, n_effective[row], start, last, ABOVE), first)
        while first < last and steps.results[first + 1] < kept[0]:
            first += 1
        while first < last and steps.results[last - 1] > kept[1]:
            last -= 1
        for k in range(first, last + 1):
            labels[at] = steps.results[k]
            steps.cumulative[at] = steps.cumulative[k] if k < last else 1.0
            at += 1
        starts[row + 1] = at


@inner_kernel
def _last_supported(
    steps: Steps, weights: Floats, n_effective: float, start: int, end: int, side: int
) -> int:
    """Going from ``start`` to ``end``, the step censored on this side at which neighbours run out.

    The weight that is left, over the mass that is left, is the probability of being uncensored.
    """
    weight = 1.0
    for k in range(start, end, side):
        weight -= weights[k]
        if steps.censoring[steps.results[k]] == side:
            mass = 1 - steps.cumulative[k] if side == ABOVE else steps.cumulative[k - 1]
            is_few = weight < mass * min(HEAVY_CENSORING, _FEWEST_NEIGHBOURS / n_effective)
            if is_few and mass > _LEAST_MASS:
                return k
    return end


def undecided_shares(
    block: Distributions, outcome: Outcome, values: Floats, is_strict: Booleans
) -> Floats:
    """(rows, values): how much of P(Y <= value), or P(Y < value), is inferred and not observed.

    Some censored results could lie on either side of the value. Of the weight on all results that
    lie within their intervals, this is the share on those censored results themselves.
    ``is_strict`` may end before the values do.
    """
    starts, results, weights, _ = block.neighbours
    shares, sums = np.empty(values.shape), np.empty((longest_span(starts) + 1, 3))
    _undecided_shares(
        Steps(starts, results, weights, *outcome[:2]), values, is_strict, sums, shares
    )
    return shares


@kernel
def _undecided_shares(
    steps: Steps, values: Floats, is_strict: Booleans, sums: Floats, shares: Floats
) -> None:
    """The steps hold weights. ``sums`` is a buffer for their running totals by censoring code."""
    weights = steps.cumulative
    for row in range(len(shares)):
        start, n = steps.starts[row], steps.starts[row + 1] - steps.starts[row]
        first_above, after_last_below, sums[0] = n, 0, 0.0
        below = exact = above = 0.0
        for k in range(n):
            side, weight = steps.censoring[steps.results[start + k]], weights[start + k]
            below += weight * (side == BELOW)
            exact += weight * (side == EXACT)
            above += weight * (side == ABOVE)
            sums[k + 1, BELOW], sums[k + 1, EXACT], sums[k + 1, ABOVE] = below, exact, above
            first_above = min(first_above, k) if side == ABOVE else first_above
            after_last_below = k + 1 if side == BELOW else after_last_below
        for j in range(values.shape[1]):
            past = (
                first_step_past(steps, row, values[row, j], j < len(is_strict) and is_strict[j])
                - start
            )
            undecided = sums[past, ABOVE] + (sums[n, BELOW] - sums[past, BELOW])
            first = 0 if after_last_below > past else first_above
            last = n if first_above < past else after_last_below
            within = 0.0
            for code in (BELOW, EXACT, ABOVE):
                within += sums[last, code] - sums[first, code]
            shares[row, j] = undecided / within if undecided else 0.0
