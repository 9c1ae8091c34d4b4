"""The distribution that best explains weighted results, some of which are beyond limits.

This is the nonparametric maximum likelihood estimate (Turnbull 1974, 1976). Results come in
increasing order, so one below a limit lies at its own place or earlier, and one above a limit
at its own place or later. Only these places can hold mass:

- an exact result;
- the first result, if below a limit: everything under that limit;
- the last result, if above a limit: everything over that limit;
- a result below a limit that follows one above a limit: the gap between the two limits.
"""

import numpy as np

from engine.data.observations import ABOVE, BELOW, EXACT
from engine.data.turnbull_newton import (
    SCRATCH_FOR_A_RESULT,
    Support,
    maximise_likelihood,
    new_support,
)
from engine.kernels.compiling import inline_kernel, inner_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats, Integers

_WORK_FOR_EM = 40_000


def new_scratch(n_results: int) -> Floats:
    """Room for `estimate_mass`."""
    return np.empty(SCRATCH_FOR_A_RESULT * n_results)


@inline_kernel
def can_hold_mass(censoring: Censoring, k: int) -> bool:
    """Whether a result is one of the support points that are listed above."""
    if censoring[k] == BELOW:
        return bool(k == 0 or censoring[k - 1] == ABOVE)
    return bool(censoring[k] == EXACT or k == len(censoring) - 1)


@kernel
def estimate_each(
    starts: Integers,
    censoring: Censoring,
    weights: Floats,
    tolerance: float,
    mass: Floats,
    scratch: Floats,
) -> None:
    """Run `estimate_mass` on each of some samples, which lie end to end."""
    for row in range(len(starts) - 1):
        span = slice(starts[row], starts[row + 1])
        if span.stop > span.start:
            estimate_mass(censoring[span], weights[span], tolerance, mass[span], scratch)


@kernel
def estimate_mass(
    censoring: Censoring, weights: Floats, tolerance: float, mass: Floats, scratch: Floats
) -> None:
    """Write each result's probability into ``mass``. ``scratch`` comes from `new_scratch`.

    Two EM steps alternate, each exact for one side. Where every lower limit is under every
    upper limit, the first pass is the answer. If they are slow, Newton's method ends it.
    """
    n = len(weights)
    previous, events = scratch[:n], scratch[n : 2 * n]
    has_upper_limit = False
    for k in range(n):
        mass[k] = can_hold_mass(censoring, k)
        has_upper_limit |= censoring[k] == ABOVE
    for _ in range(2 + _WORK_FOR_EM // n):
        for k in range(n):
            previous[k] = mass[k]
        _reverse_kaplan_meier(censoring, weights, BELOW, mass, events)
        if not has_upper_limit:
            return
        _reverse_kaplan_meier(censoring[::-1], weights[::-1], ABOVE, mass[::-1], events)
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
    support = new_support(n_points, scratch)
    _fill_support(censoring, weights, mass, support)
    maximise_likelihood(support)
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
        if censoring[k] == ABOVE and point >= 0:  # Before any support point, it says nothing.
            support.above[point] += weights[k] / total
        if can_hold_mass(censoring, k):
            point += 1
            support.exact[point] = weights[k] / total * (censoring[k] == EXACT)
            support.mass[point] = 0.99 * mass[k] + 0.01 / n
        if censoring[k] == BELOW:
            support.below[point] += weights[k] / total
