"""Turnbull's estimate by Newton's method, for interleaved limits, under which EM crawls.

With F the CDF at the cuts between the results that can hold mass, the log-likelihood is

    sum of exact_k * log(F_k - F_k-1) + below_k * log(F_k) + above_k * log(1 - F_k),

whose Hessian is tridiagonal. Only a gap between limits can have no mass. Each gap gets a small
weight, as if it were an exact result, and that weight is taken to zero (a logarithmic barrier).
"""

from typing import NamedTuple

from engine.kernels.compiling import inline_kernel
from engine.kernels.dtypes import Floats

SCRATCH_FOR_A_RESULT = 6
_FIRST_BARRIER, _LAST_BARRIER = 1e-4, 1e-16
_EMPTY = 1e-7
_MOST_STEPS = 1000


class Support(NamedTuple):
    """By support point, and for the limits by the cut after it. The weights sum to one."""

    exact: Floats
    below: Floats
    above: Floats
    mass: Floats
    pivots: Floats
    steps: Floats


@inline_kernel
def new_support(n: int, scratch: Floats) -> Support:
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
def maximise_likelihood(support: Support) -> None:
    """Improve the masses in place, to the maximum."""
    barrier = _FIRST_BARRIER
    for _ in range(_MOST_STEPS):
        _solve(support, barrier)
        change = _advance(support)
        if barrier <= _LAST_BARRIER and change < 1e-6:
            break
        if barrier > _LAST_BARRIER and change < 0.5:
            barrier /= 10
    for point in range(1, len(support.mass) - 1):
        if not support.exact[point] and support.mass[point] < _EMPTY:
            support.mass[point] = 0.0


@inline_kernel
def _solve(support: Support, barrier: float) -> None:
    """Write Newton's step for F at each cut. No pivot is found by subtracting."""
    exact, below, above, mass, pivots, steps = support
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
