"""Turnbull's estimate of a distribution from weighted, left- and right-censored results.

This is the nonparametric maximum likelihood estimate (Turnbull 1974, 1976). Results come in
increasing order, so one below a limit lies at its position or earlier, and one above a limit
at its position or later. Only these support points can hold mass:

- an exact result;
- the first result, if below a limit: everything under that limit;
- the last result, if above a limit: everything over that limit;
- a result below a limit that follows one above a limit: the gap between the two limits.

EM is slow under interleaved limits, so Newton's method then takes over.
With F the CDF at the cuts between the results that can hold mass, the log-likelihood is

    sum of exact_k * log(F_k - F_k-1) + below_k * log(F_k) + above_k * log(1 - F_k),

whose Hessian is tridiagonal. Only a gap between limits can have no mass. Each gap gets a small
weight, as if it were an exact result, and that weight is taken to zero (a logarithmic barrier).
"""

from typing import NamedTuple

import numpy as np

from engine.data.observations import ABOVE, BELOW, EXACT
from engine.kernels.compiling import inline_kernel, inner_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats, Integers

_WORK_FOR_EM = 40_000
_ROW_TOLERANCE = 1e-13
_SCRATCH_PER_RESULT = 6
_FIRST_BARRIER, _LAST_BARRIER = 1e-4, 1e-16
_EMPTY = 1e-7
_MAX_NEWTON_STEPS = 1000


class Support(NamedTuple):
    """Arrays by support point; for censored weights, by the cut after it. Weights sum to one."""

    exact: Floats
    below: Floats
    above: Floats
    mass: Floats
    pivots: Floats
    steps: Floats


def new_scratch(n_results: int) -> Floats:
    """Allocate the scratch buffer for `estimate_mass`."""
    return np.empty(_SCRATCH_PER_RESULT * n_results)


@inline_kernel
def can_hold_mass(censoring: Censoring, k: int) -> bool:
    """Whether a result is one of the support points that are listed above."""
    if censoring[k] == BELOW:
        return bool(k == 0 or censoring[k - 1] == ABOVE)
    return bool(censoring[k] == EXACT or k == len(censoring) - 1)


@kernel
def estimate_each(
    starts: Integers, censoring: Censoring, weights: Floats, mass: Floats, scratch: Floats
) -> None:
    """Run `estimate_mass` on each of some samples, which lie end to end."""
    for row in range(len(starts) - 1):
        span = slice(starts[row], starts[row + 1])
        if span.stop > span.start:
            estimate_mass(censoring[span], weights[span], _ROW_TOLERANCE, mass[span], scratch)


@kernel
def estimate_mass(
    censoring: Censoring, weights: Floats, tolerance: float, mass: Floats, scratch: Floats
) -> None:
    """Write each result's probability into ``mass``. ``scratch`` comes from `new_scratch`.

    Two EM steps alternate, each exact for one side. Where every lower limit is under every
    upper limit, the first pass is the answer. If they are slow, Newton's method takes over.
    """
    n = len(weights)
    previous, events = scratch[:n], scratch[n : 2 * n]
    has_lower_limit = has_upper_limit = False
    for k in range(n):
        mass[k] = can_hold_mass(censoring, k)
        has_lower_limit |= censoring[k] == BELOW
        has_upper_limit |= censoring[k] == ABOVE
    for _ in range(2 + _WORK_FOR_EM // n):
        for k in range(n):
            previous[k] = mass[k]
        if has_lower_limit or not has_upper_limit:
            _reverse_kaplan_meier(censoring, weights, BELOW, mass, events)
        if has_upper_limit:
            _reverse_kaplan_meier(censoring[::-1], weights[::-1], ABOVE, mass[::-1], events)
        if not (has_lower_limit and has_upper_limit):
            return
        change = 0.0
        for k in range(n):
            change = max(change, abs(mass[k] - previous[k]))
        if change < tolerance:
            break
    else:
        maximise(censoring, weights, mass, scratch)
        return
    # The iteration only approaches zero in a gap that should be empty.
    for k in range(1, n - 1):
        if censoring[k] == BELOW and mass[k] < 1000 * tolerance:
            mass[k] = 0.0


@inner_kernel
def _reverse_kaplan_meier(
    censoring: Censoring, weights: Floats, side: int, mass: Floats, events: Floats
) -> None:
    """Update ``mass``, treating results of ``side`` as censored towards the start.

    Results censored towards the end are first shared out as events, in proportion to ``mass``.
    """
    n = len(weights)
    mass_from_here = 0.0
    for k in range(n - 1, -1, -1):
        mass_from_here += mass[k]
        events[k] = mass_from_here
    rate = 0.0
    weight_so_far = 0.0
    for k in range(n):
        if censoring[k] == -side:
            rate += weights[k] / events[k]
        events[k] = mass[k] * rate + (weights[k] if censoring[k] == EXACT else 0.0)
        weight_so_far += events[k]
        mass[k] = events[k] / weight_so_far if events[k] > 0 else 0.0  # the reverse hazard
        if censoring[k] == side:
            weight_so_far += weights[k]
    remaining = 1.0
    for k in range(n - 1, 0, -1):
        hazard = mass[k]
        mass[k] = remaining * hazard
        remaining *= 1.0 - hazard
    mass[0] = remaining


@kernel
def maximise(censoring: Censoring, weights: Floats, mass: Floats, scratch: Floats) -> None:
    """Improve ``mass`` in place by Newton's method, to the maximum."""
    n_points = 0
    for k in range(len(weights)):
        n_points += can_hold_mass(censoring, k)
    support = _new_support(n_points, scratch)
    _fill_support(censoring, weights, mass, support)
    barrier = _FIRST_BARRIER
    for _ in range(_MAX_NEWTON_STEPS):
        _solve(support, barrier)
        change = _advance(support)
        if barrier <= _LAST_BARRIER and change < 1e-6:
            break
        if barrier > _LAST_BARRIER and change < 0.5:
            barrier /= 10
    for point in range(1, n_points - 1):
        if not support.exact[point] and support.mass[point] < _EMPTY:
            support.mass[point] = 0.0
    point = 0
    for k in range(len(weights)):
        if can_hold_mass(censoring, k):
            mass[k], point = support.mass[point], point + 1


@inline_kernel
def _fill_support(censoring: Censoring, weights: Floats, mass: Floats, support: Support) -> None:
    support.exact[:], support.below[:], support.above[:] = 0.0, 0.0, 0.0
    total, point, n = 0.0, -1, len(support.mass)
    for weight in weights:
        total += weight
    for k in range(len(weights)):
        if censoring[k] == ABOVE and point >= 0:  # Before any support point, it is uninformative.
            support.above[point] += weights[k] / total
        if can_hold_mass(censoring, k):
            point += 1
            support.exact[point] = weights[k] / total * (censoring[k] == EXACT)
            support.mass[point] = 0.99 * mass[k] + 0.01 / n
        if censoring[k] == BELOW:
            support.below[point] += weights[k] / total


@inline_kernel
def _new_support(n: int, scratch: Floats) -> Support:
    """Lay out ``n`` support points in the scratch memory."""
    return Support(
        scratch[:n],
        scratch[n : 2 * n],
        scratch[2 * n : 3 * n],
        scratch[3 * n : 4 * n],
        scratch[4 * n : 5 * n],
        scratch[5 * n : 6 * n],
    )


@inline_kernel
def _solve(support: Support, barrier: float) -> None:
    """Write Newton's step for F at each cut. No pivot is found by subtracting."""
    exact, below, above, mass, pivots, steps = support
    n, beyond = len(mass), 0.0
    for k in range(n - 1, -1, -1):
        steps[k] = beyond  # 1 - F, without its rounding
        beyond += mass[k]
    cdf = carried = excess = 0.0  # `excess` is the pivot, less its coupling to the next cut
    for k in range(n - 1):
        cdf, beyond = cdf + mass[k], steps[k]
        before, after = (exact[k] or barrier) / mass[k], (exact[k + 1] or barrier) / mass[k + 1]
        coupling = before / mass[k]
        share = coupling / (coupling + excess) if k else 0.0
        excess = below[k] / cdf**2 + above[k] / beyond**2 + (share * excess if k else coupling)
        carried = before - after + below[k] / cdf - above[k] / beyond + share * carried
        pivots[k], steps[k] = excess + after / mass[k + 1], carried
    steps[n - 1] = 0.0
    for k in range(n - 2, -1, -1):
        coupling = (exact[k + 1] or barrier) / mass[k + 1] ** 2
        steps[k] = (steps[k] + coupling * steps[k + 1]) / pivots[k]


@inline_kernel
def _advance(support: Support) -> float:
    """Take as much of the step as keeps each mass positive. Return its largest relative change."""
    mass, steps, fall, change = support.mass, support.steps, 0.0, 0.0
    for k in range(len(mass) - 1, 0, -1):
        steps[k] -= steps[k - 1]
    for k in range(len(mass)):
        fall = max(fall, -steps[k] / mass[k])
        change = max(change, abs(steps[k]) / max(mass[k], _EMPTY))
    length = min(1.0, 0.9 / fall) if fall > 0 else 1.0
    for k in range(len(mass)):
        mass[k] += length * steps[k]
    return max(change, fall if length < 1 else 0.0)
