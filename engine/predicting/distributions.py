"""Predicted distributions: the step from forest weights to CDFs, quantiles and means."""

from typing import NamedTuple

import numpy as np

from engine.data.outcome import ABOVE, BELOW, EXACT, Outcome
from engine.data.turnbull import estimate_mass, new_scratch
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers
from engine.predicting.guided import Corrections
from engine.predicting.weights import Weights

# A running sum can fall short of a level that it equals on paper. This relative allowance is
# far above that rounding, and far below the weight of any one row.
ROUNDING_GUARD = 1e-11
_TURNBULL_TOLERANCE = 1e-13


class Steps(NamedTuple):
    """Step CDFs, end to end: row r has the steps starts[r] <= k < starts[r + 1].

    A step at an exact result is a point mass. One at a result beyond a limit is mass that lies
    somewhere beyond it (see `engine.data.turnbull`), and may be of height zero.
    """

    starts: Integers
    results: Indices  # increasing within a row
    cumulative: Floats
    values: Floats  # by result
    censoring: Censoring  # by result


class Distributions:
    """The predicted distributions of a block of rows."""

    __slots__ = ("corrections", "neighbours", "steps", "weights")

    def __init__(self, weights: Weights, outcome: Outcome, *, is_ranked: bool) -> None:
        self.weights = weights
        self.neighbours = weights
        """The forest's weights on its neighbours' results, as against a model's masses."""
        self.corrections: Corrections | None = None
        """Set by a guided forest."""
        self.steps = Steps(
            weights.starts,
            weights.labels,
            np.empty(weights.starts[-1]),
            outcome.values,
            outcome.censoring,
        )
        if is_ranked:
            _add_up(weights.values, self.steps)
        else:
            longest = int(np.diff(weights.starts).max(initial=0))
            _estimate(weights.values, self.steps, np.empty(longest, np.int8), new_scratch(longest))

    def __len__(self) -> int:
        return len(self.steps.starts) - 1

    @property
    def is_empty(self) -> Booleans:
        """(rows,): true for a row that no tree left out of its bag. Its answers mean nothing."""
        return np.asarray(self.weights.effective_neighbours == 0)

    def row(self, row: int) -> tuple[Floats, Censoring, Floats]:
        """One row's steps: their values, their censoring and the CDF."""
        steps = self.steps
        span = slice(steps.starts[row], steps.starts[row + 1])
        results = steps.results[span]
        return steps.values.take(results), steps.censoring.take(results), steps.cumulative[span]

    def quantiles(self, levels: Floats) -> tuple[Floats, Censoring]:
        """The smallest result with F >= level, as (rows, levels) values and their censoring.

        ``levels`` is the same for every row, or has a row for each.
        """
        shape = (len(self), levels.shape[-1])
        values, censoring = np.empty(shape), np.empty(shape, np.int8)
        _quantiles(self.steps, levels if levels.ndim == 2 else levels[None], values, censoring)
        return values, censoring

    def cdf_bounds(self, values: Floats, strict: Booleans) -> Floats:
        """(rows, values, 2): the least and the most that P(Y <= value), or P(Y < value), can be.

        ``values`` is the same for every row, or has a row for each.
        """
        bounds = np.empty((len(self), values.shape[-1], 2))
        _cdf_bounds(self.steps, values if values.ndim == 2 else values[None], strict, bounds)
        return bounds

    def undecided_share(self, values: Floats, strict: bool) -> Floats:
        """(rows,): how much of P(Y <= value), or P(Y < value), is inferred, at each row's value.

        Among the results that lie within the reach of limits which straddle the value, it is the
        share of the weight that is on those limits themselves.
        """
        shares = np.empty(len(self))
        starts, results, weights, _ = self.neighbours
        steps = self.steps._replace(starts=starts, results=results)
        _undecided_share(steps, weights, values, strict, shares)
        return shares

    def means(self) -> Floats:
        """(rows,): the means, which exist only if every result is exact."""
        means = np.empty(len(self))
        _means(self.steps, self.weights.values, means)
        return means


@kernel
def _add_up(mass: Floats, steps: Steps) -> None:
    for row in range(len(steps.starts) - 1):
        start, stop = steps.starts[row], steps.starts[row + 1]
        source, cumulative = mass[start:stop], steps.cumulative[start:stop]
        total = 0.0
        for k in range(len(source)):
            total += source[k]
            cumulative[k] = total
        for k in range(len(source)):  # The last step is then exactly one.
            cumulative[k] /= total


@kernel
def _estimate(weights: Floats, steps: Steps, censoring: Censoring, scratch: Floats) -> None:
    for row in range(len(steps.starts) - 1):
        start, stop = steps.starts[row], steps.starts[row + 1]
        if stop == start:
            continue
        for k in range(start, stop):
            censoring[k - start] = steps.censoring[steps.results[k]]
        sides, mass = censoring[: stop - start], steps.cumulative[start:stop]
        estimate_mass(sides, weights[start:stop], _TURNBULL_TOLERANCE, mass, scratch)
    _add_up(steps.cumulative, steps)


@kernel
def _quantiles(steps: Steps, levels: Floats, values: Floats, censoring: Censoring) -> None:
    for row in range(len(values)):
        own_levels = levels[min(row, len(levels) - 1)]
        for j in range(len(own_levels)):
            low, high = steps.starts[row], steps.starts[row + 1] - 1
            if high < low:
                values[row, j], censoring[row, j] = np.nan, EXACT
                continue
            while low < high:
                middle = (low + high) >> 1
                if steps.cumulative[middle] < own_levels[j] * (1 - ROUNDING_GUARD):
                    low = middle + 1
                else:
                    high = middle
            result = steps.results[low]
            values[row, j], censoring[row, j] = steps.values[result], steps.censoring[result]


@inline_kernel
def _first_step_past(steps: Steps, row: int, value: float, strict: bool) -> int:
    """The row's first step that sorts after the event Y <= value, or Y < value."""
    last_side = BELOW if strict else EXACT
    low, high = steps.starts[row], steps.starts[row + 1]
    while low < high:
        middle = (low + high) >> 1
        result = steps.results[middle]
        at = steps.values[result]
        if at < value or (at == value and steps.censoring[result] <= last_side):
            low = middle + 1
        else:
            high = middle
    return int(low)


@inline_kernel
def cdf_bounds_at(steps: Steps, row: int, value: float, strict: bool) -> tuple[float, float]:
    """The least and the most that one row's P(Y <= value), or P(Y < value), can be."""
    start, stop = steps.starts[row], steps.starts[row + 1]
    k = _first_step_past(steps, row, value, strict)
    least = most = steps.cumulative[k - 1] if k > start else 0.0
    if k > start and steps.censoring[steps.results[k - 1]] == ABOVE:
        least = steps.cumulative[k - 2] if k - 1 > start else 0.0
    reaches_down_to_value = k == start or steps.values[steps.results[k - 1]] < value
    if k < stop and steps.censoring[steps.results[k]] == BELOW and reaches_down_to_value:
        most = steps.cumulative[k]
    return least, most


@kernel
def _cdf_bounds(steps: Steps, values: Floats, strict: Booleans, bounds: Floats) -> None:
    for row in range(len(bounds)):
        own = values[min(row, len(values) - 1)]
        for j in range(len(own)):
            bounds[row, j, 0], bounds[row, j, 1] = cdf_bounds_at(steps, row, own[j], strict[j])


@kernel
def _undecided_share(
    steps: Steps, weights: Floats, values: Floats, strict: bool, shares: Floats
) -> None:
    for row in range(len(shares)):
        start, stop = steps.starts[row], steps.starts[row + 1]
        past = _first_step_past(steps, row, values[row], strict)
        undecided, first, last = 0.0, stop, start
        for k in range(start, stop):
            if steps.censoring[steps.results[k]] == (ABOVE if k < past else BELOW):
                undecided += weights[k]
                first, last = (min(first, k), stop) if k < past else (start, max(last, k + 1))
        within_reach = 0.0
        for k in range(first, last):
            within_reach += weights[k]
        shares[row] = undecided / within_reach if undecided else 0.0


@kernel
def _means(steps: Steps, weights: Floats, means: Floats) -> None:
    for row in range(len(means)):
        start, stop = steps.starts[row], steps.starts[row + 1]
        if stop == start:
            means[row] = np.nan
            continue
        results, shares = steps.results[start:stop], weights[start:stop]
        mean = 0.0
        for k in range(len(results)):
            mean += shares[k] * steps.values[results[k]]
        # Rounding must not carry a mean past the results that it averages.
        means[row] = min(max(mean, steps.values[results[0]]), steps.values[results[-1]])
