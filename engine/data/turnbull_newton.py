"""Turnbull's estimate by Newton's method, for interleaved limits, under which EM crawls.

With F the CDF at the cuts between the results that can hold mass, the log-likelihood is

    sum of exact_k * log(F_k - F_k-1) + below_k * log(F_k) + above_k * log(1 - F_k),

whose Hessian is tridiagonal. Only a gap between limits can have no mass. Each gap gets a small
weight, as if it were an exact result, and that weight is taken to zero (a logarithmic barrier).
"""

from typing import NamedTuple

from engine.data.outcome import ABOVE, BELOW, EXACT
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats

SCRATCH_FOR_A_RESULT = 6
_FIRST_BARRIER, _LAST_BARRIER = 1e-4, 1e-16
_EMPTY = 1e-7
_MOST_STEPS = 1000


class _Places(NamedTuple):
    """By place, and for the limits by the cut after it. The weights sum to one."""

    exact: Floats
    below: Floats
    above: Floats
    mass: Floats
    pivots: Floats
    steps: Floats


@inline_kernel
def can_hold_mass(censoring: Censoring, k: int) -> bool:
    """See `engine.data.turnbull`."""
    if censoring[k] == BELOW:
        return bool(k == 0 or censoring[k - 1] == ABOVE)
    return bool(censoring[k] == EXACT or k == len(censoring) - 1)


@kernel
def maximise(censoring: Censoring, weights: Floats, mass: Floats, scratch: Floats) -> None:
    """Improve ``mass`` in place, to the maximum."""
    n = 0
    for k in range(len(weights)):
        n += can_hold_mass(censoring, k)
    places = _Places(
        scratch[:n],
        scratch[n : 2 * n],
        scratch[2 * n : 3 * n],
        scratch[3 * n : 4 * n],
        scratch[4 * n : 5 * n],
        scratch[5 * n : 6 * n],
    )
    _lay_out(censoring, weights, mass, places)
    barrier = _FIRST_BARRIER
    for _ in range(_MOST_STEPS):
        _solve(places, barrier)
        change = _advance(places)
        if barrier <= _LAST_BARRIER and change < 1e-6:
            break
        if barrier > _LAST_BARRIER and change < 0.5:
            barrier /= 10
    place = 0
    for k in range(len(weights)):
        if can_hold_mass(censoring, k):
            is_empty = 0 < place < n - 1 and not places.exact[place] and places.mass[place] < _EMPTY
            mass[k], place = places.mass[place] * (not is_empty), place + 1


@inline_kernel
def _lay_out(censoring: Censoring, weights: Floats, mass: Floats, places: _Places) -> None:
    places.exact[:], places.below[:], places.above[:] = 0.0, 0.0, 0.0
    total, place, n = 0.0, -1, len(places.mass)
    for weight in weights:
        total += weight
    for k in range(len(weights)):
        if censoring[k] == ABOVE and place >= 0:  # Before any place, it says nothing.
            places.above[place] += weights[k] / total
        if can_hold_mass(censoring, k):
            place += 1
            places.exact[place] = weights[k] / total * (censoring[k] == EXACT)
            places.mass[place] = 0.99 * mass[k] + 0.01 / n
        if censoring[k] == BELOW:
            places.below[place] += weights[k] / total


@inline_kernel
def _solve(places: _Places, barrier: float) -> None:
    """Write Newton's step for F at each cut. No pivot is found by subtracting."""
    exact, below, above, mass, pivots, steps = places
    n, beyond = len(mass), 0.0
    for k in range(n - 1, -1, -1):
        steps[k] = beyond  # 1 - F, without its rounding
        beyond += mass[k]
    cdf = carried = own = 0.0
    for k in range(n - 1):
        cdf, beyond = cdf + mass[k], steps[k]
        before, after = (exact[k] or barrier) / mass[k], (exact[k + 1] or barrier) / mass[k + 1]
        coupling = before / mass[k]
        share = coupling / (coupling + own) if k else 0.0
        own = below[k] / cdf**2 + above[k] / beyond**2 + (share * own if k else coupling)
        carried = before - after + below[k] / cdf - above[k] / beyond + share * carried
        pivots[k], steps[k] = own + after / mass[k + 1], carried
    steps[n - 1] = 0.0
    for k in range(n - 2, -1, -1):
        coupling = (exact[k + 1] or barrier) / mass[k + 1] ** 2
        steps[k] = (steps[k] + coupling * steps[k + 1]) / pivots[k]


@inline_kernel
def _advance(places: _Places) -> float:
    """Take as much of the step as keeps each mass positive. Return its largest relative change."""
    mass, steps, fall, change = places.mass, places.steps, 0.0, 0.0
    for k in range(len(mass) - 1, 0, -1):
        steps[k] -= steps[k - 1]
    for k in range(len(mass)):
        fall = max(fall, -steps[k] / mass[k])
        change = max(change, abs(steps[k]) / max(mass[k], _EMPTY))
    length = min(1.0, 0.9 / fall) if fall > 0 else 1.0
    for k in range(len(mass)):
        mass[k] += length * steps[k]
    return max(change, fall if length < 1 else 0.0)
