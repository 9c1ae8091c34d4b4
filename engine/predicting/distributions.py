"""Predicted distributions: the step from forest weights to CDFs, quantiles and means."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.data.features import count_below
from engine.data.observations import ABOVE, BELOW, EXACT, CensoredValues, Observations
from engine.data.outcome import Outcome
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers, longest_span
from engine.predicting.corrections import Corrections
from engine.predicting.weights import Weights

# A running sum can fall short of a level that it equals on paper. This relative tolerance is
# far above that rounding, and far below the weight of any one row.
ROUNDING_GUARD = 1e-11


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


class StepCdf(NamedTuple):
    """One row's CDF at its exact results, and the masses that censoring leaves unplaced."""

    values: Floats
    probabilities: Floats
    below: tuple[float, float] | None = None  # the lowest limit, and the mass under it
    above: tuple[float, float] | None = None
    gaps: Sequence[tuple[float, float, float]] = ()  # two limits, and the mass between them


class Distributions:
    """The predicted distributions of a block of rows."""

    __slots__ = (
        "_neighbours",
        "causes",
        "corrections",
        "steps",
        "supported_range",
        "survival",
        "weights",
    )

    def __init__(self, outcome: Outcome, weights: Weights, masses: Floats) -> None:
        """``masses`` are the probabilities of the results that ``weights`` lists."""
        self.weights, self.causes = weights, outcome.causes
        self.survival: Floats | None = None  # of the time on which they are conditional, if any
        self.set_neighbours(weights)
        self.corrections: Corrections | None = None  # set by a guided forest
        self.supported_range: tuple[float, float] | None = None  # set where they are truncated
        cumulative = np.empty(weights.starts[-1])
        self.steps = Steps(weights.starts, weights.labels, cumulative, *outcome[:2])
        _accumulate(masses, self.steps)

    def __len__(self) -> int:
        return len(self.steps.starts) - 1

    @property
    def neighbours(self) -> Weights:
        """The forest weights, even where a model replaces `weights`."""
        weights, result_of_row = self._neighbours
        return weights if result_of_row is None else weights.by_result(result_of_row)

    def set_neighbours(self, weights: Weights, result_of_row: Indices | None = None) -> None:
        """Keep the forest weights. Any relabelling waits, since only warnings need it."""
        self._neighbours = weights, result_of_row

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

    def step_cdf(self, row: int, cause: int = 0) -> StepCdf:
        """One row's whole CDF, or one cause's cumulative incidence at the same times."""
        values, censoring, cdf = self.row(row)
        if not (censoring.any() or len(self.causes)):
            return StepCdf(values, cdf)
        masses, is_exact = np.diff(cdf, prepend=0), censoring == EXACT
        if cause:
            results = self.steps.results[self.steps.starts[row] :][: len(cdf)]
            cdf = np.cumsum(masses * (self.causes.take(results, mode="clip") == cause))
        is_exact[:-1] &= ~is_exact[1:] | (values[1:] > values[:-1])  # Causes may share a time.
        gaps = np.flatnonzero((censoring[1:] == BELOW) & (masses[1:] > 0)).tolist()
        return StepCdf(
            values[is_exact],
            cdf[is_exact],
            (values.item(0), masses.item(0)) if censoring[0] == BELOW else None,
            (values.item(-1), masses.item(-1)) if censoring[-1] == ABOVE else None,
            [(values.item(k), values.item(k + 1), masses.item(k + 1)) for k in gaps],
        )

    def quantiles(self, levels: Floats) -> tuple[Floats, Censoring]:
        """The smallest result with F >= level, as (rows, levels) values and their censoring.

        ``levels`` is the same for every row, or has a row for each.
        """
        shape = (len(self), levels.shape[-1])
        values, censoring = np.empty(shape), np.empty(shape, np.int8)
        if shape[1]:
            _quantiles(self.steps, levels if levels.ndim == 2 else levels[None], values, censoring)
        return values, censoring

    def cdf_bounds(self, values: Floats, strict: Booleans) -> Floats:
        """(rows, values, 2): the lower and upper bounds of P(Y <= value), or of P(Y < value).

        ``values`` is the same for every row, or has a row for each.
        """
        bounds = np.empty((len(self), values.shape[-1], 2))
        if bounds.size:
            _cdf_bounds(self.steps, values if values.ndim == 2 else values[None], strict, bounds)
            if self.supported_range:
                self._keep_open(values, bounds, *self.supported_range)
        return bounds

    def incidence_bounds(self, cause: int, values: Floats, strict: Booleans) -> Floats:
        """(rows, values, 2): as `cdf_bounds`, for a cause's cumulative incidence; 0 is any cause.

        Past the end of follow-up, all who are still free of an event may go on to have this one.
        """
        bounds = self.cdf_bounds(values, strict)
        if cause and bounds.size:
            known, sums = np.empty(bounds.shape[:2]), np.empty(longest_span(self.steps.starts) + 1)
            _incidences(self.steps, self.causes, cause, values, strict, sums, known)
            most = np.minimum(known + (bounds[..., 1] - bounds[..., 0]), 1)
            return np.stack([np.minimum(known, bounds[..., 0]), most], axis=-1)
        return bounds

    def _keep_open(self, values: Floats, bounds: Floats, lowest: float, highest: float) -> None:
        """Outside the supported range nothing is certain, so leave room for one more neighbour."""
        if np.count_nonzero((values < lowest) | (values > highest)):
            room = 1 / (1 + self.weights.effective_neighbours[:, None])
            np.minimum(bounds[..., 0], 1 - room, out=bounds[..., 0], where=values > highest)
            np.maximum(bounds[..., 1], room, out=bounds[..., 1], where=values < lowest)

    def pit(self, observed: Observations) -> Floats:
        """(rows, 2): the probability integral transform (PIT): F before each result, and at it."""
        pit = np.empty((len(self), 2))
        if not observed.is_interval_censored:
            _pit(self.steps, observed.values, observed.censoring, pit)
            return pit
        _pit(self.steps, observed.values, observed.censoring.clip(min=EXACT), pit)
        is_open, before = ~observed.is_exact, np.empty_like(pit)
        _pit(self.steps, observed.lower, np.full(len(self), ABOVE, np.int8), before)
        pit[is_open, 0] = before[is_open, 0]
        return pit

    def locate(self, levels: Floats) -> tuple[CensoredValues, Floats]:
        """The step at one level for each row, as an interval, and how far up it the level is."""
        starts, results, cumulative, values, censoring = self.steps
        cumulative = cumulative[: starts[-1]]
        rows, first = np.arange(len(self)), starts[:-1].clip(max=len(cumulative) - 1)
        at = np.searchsorted(cumulative + 2 * rows.repeat(np.diff(starts)), levels + 2 * rows)
        at = np.maximum(np.minimum(at, starts[1:] - 1), first)
        step = CensoredValues.from_codes(values[results[at]], censoring[results[at]])
        previous = np.maximum(at - 1, first)
        lower = np.where(np.isinf(step.lower) & (at > first), values[results[previous]], step.lower)
        before = np.where(at > first, cumulative[previous], 0)
        fractions = (levels - before) / (cumulative[at] - before).clip(min=1e-300)
        return CensoredValues(lower, step.upper), fractions.clip(0, 1)

    def means(self) -> Floats:
        """(rows,): the means, which exist only if every result is exact."""
        means = np.empty(len(self))
        _means(self.steps, self.weights.values, means)
        return means


@kernel
def _accumulate(mass: Floats, steps: Steps) -> None:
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
def _quantiles(steps: Steps, levels: Floats, values: Floats, censoring: Censoring) -> None:
    for row in range(len(values)):
        start, stop = steps.starts[row], steps.starts[row + 1]
        if stop == start:
            values[row], censoring[row] = np.nan, EXACT
            continue
        cdf, row_levels = steps.cumulative[start : stop - 1], levels[min(row, len(levels) - 1)]
        for j in range(len(row_levels)):
            result = steps.results[start + count_below(cdf, row_levels[j] * (1 - ROUNDING_GUARD))]
            values[row, j], censoring[row, j] = steps.values[result], steps.censoring[result]


@inline_kernel
def first_step_past(steps: Steps, row: int, value: float, strict: bool) -> int:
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
    """The lower and upper bounds of one row's P(Y <= value), or P(Y < value)."""
    start, stop = steps.starts[row], steps.starts[row + 1]
    k = first_step_past(steps, row, value, strict)
    lower = upper = steps.cumulative[k - 1] if k > start else 0.0
    if k > start and steps.censoring[steps.results[k - 1]] == ABOVE:
        lower = steps.cumulative[k - 2] if k - 1 > start else 0.0
    reaches_down_to_value = k == start or steps.values[steps.results[k - 1]] < value
    if k < stop and steps.censoring[steps.results[k]] == BELOW and reaches_down_to_value:
        upper = steps.cumulative[k]
    return lower, upper


@kernel
def _cdf_bounds(steps: Steps, values: Floats, strict: Booleans, bounds: Floats) -> None:
    for row in range(len(bounds)):
        points = values[min(row, len(values) - 1)]
        for j in range(len(points)):
            bounds[row, j, 0], bounds[row, j, 1] = cdf_bounds_at(steps, row, points[j], strict[j])


@kernel
def _incidences(
    steps: Steps,
    causes: Integers,
    cause: int,
    values: Floats,
    strict: Booleans,
    sums: Floats,
    out: Floats,
) -> None:
    for row in range(len(out)):
        start, before, sums[0] = steps.starts[row], 0.0, 0.0
        for k in range(steps.starts[row + 1] - start):
            result, through = steps.results[start + k], steps.cumulative[start + k]
            is_counted = steps.censoring[result] == EXACT and causes[result] == cause
            sums[k + 1], before = sums[k] + (through - before) * is_counted, through
        for j in range(len(values)):
            out[row, j] = sums[first_step_past(steps, row, values[j], strict[j]) - start]


@kernel
def _pit(steps: Steps, values: Floats, censoring: Censoring, pit: Floats) -> None:
    for row in range(len(pit)):
        side = censoring[row]
        before = 0.0 if side == BELOW else cdf_bounds_at(steps, row, values[row], side != ABOVE)[0]
        through = 1.0 if side == ABOVE else cdf_bounds_at(steps, row, values[row], side == BELOW)[1]
        pit[row, 0], pit[row, 1] = before, through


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
