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

from engine.data.outcome import ABOVE, BELOW, EXACT, Outcome
from engine.data.turnbull_newton import SCRATCH_FOR_A_RESULT, can_hold_mass, maximise
from engine.kernels.compiling import inner_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats

_WORK_FOR_EM = 40_000
_OVERALL_TOLERANCE = 1e-9


def new_scratch(n_results: int) -> Floats:
    """Room for `estimate_mass`."""
    return np.empty(SCRATCH_FOR_A_RESULT * n_results)


def overall_masses(outcome: Outcome) -> Floats:
    """(results,): the distribution of all training rows. It is zero where no mass is needed."""
    counts = np.bincount(outcome.result_of_row, minlength=len(outcome.values)).astype(np.float64)
    if outcome.is_ranked:
        return np.asarray(counts / counts.sum())
    mass, scratch = np.empty(len(counts)), new_scratch(len(counts))
    estimate_mass(outcome.censoring.copy(), counts, _OVERALL_TOLERANCE, mass, scratch)
    mass[(outcome.censoring != EXACT) & (mass < 0.01 / counts.sum())] = 0.0
    return np.asarray(mass / mass.sum())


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
