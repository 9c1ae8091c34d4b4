"""Predicted distributions held against observed results, row by row.

Only the range that every result identifies is scored: from the highest lower limit to the lowest
upper one. Whatever lies beyond it is one tied result, in predictions and observations alike.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from engine.data.outcome import ABOVE, BELOW, EXACT, Outcome, Results
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Booleans, Censoring, Floats, Integers
from engine.predicting.distributions import Distributions, Steps, cdf_bounds_at

LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])


class Scale(NamedTuple):
    """The range that is scored, and whether distances are in logarithms."""

    lower: float = -np.inf
    upper: float = np.inf
    is_log10: bool = False

    @classmethod
    def identified_by(cls, samples: Iterable[Results | Outcome], *, is_log10: bool = False) -> Self:
        """The widest range in which no limit of any sample hides anything."""
        lower, upper = -np.inf, np.inf
        for sample in samples:
            lower = sample.values.max(initial=lower, where=sample.censoring == BELOW)
            upper = sample.values.min(initial=upper, where=sample.censoring == ABOVE)
        return cls(float(lower), float(upper), is_log10)

    @property
    def is_empty(self) -> bool:
        """Whether the limits cross, and leave nothing to score."""
        return self.lower >= self.upper

    def coarsen(self, results: Results | Outcome) -> Results:
        """Tie together whatever lies beyond the range."""
        is_below = (results.values < self.lower) | (results.censoring == BELOW)
        is_above = (results.values > self.upper) | (results.censoring == ABOVE)
        censoring = np.where(is_below, BELOW, np.where(is_above, ABOVE, EXACT)).astype(np.int8)
        return Results(np.clip(results.values, self.lower, self.upper), censoring)

    def positions(self, results: Results | Outcome) -> Floats:
        """Where results lie on the axis along which scores integrate."""
        clipped = np.clip(results.values, self.lower, self.upper)
        return np.log10(clipped) if self.is_log10 else clipped


class Questions(NamedTuple):
    """What rows are scored on."""

    scale: Scale
    threshold_values: Floats
    is_strict: Booleans  # for each threshold


class RowScores(NamedTuple):
    """What is kept of each row's prediction."""

    is_predicted: Booleans  # false where every tree grew on the row
    crps: Floats
    pit: Floats  # (rows, 2) F just before the result, and at it
    quantiles: Floats  # (rows, LEVELS)
    quantile_censoring: Censoring  # (rows, LEVELS)
    probabilities: Floats  # (rows, thresholds) the CDF there; NaN where it is only bounded

    @classmethod
    def join(cls, blocks: Iterable["RowScores"]) -> "RowScores":
        """Blocks of rows, end to end."""
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    def take(self, index: Integers | Booleans) -> "RowScores":
        """Some of the rows."""
        parts: list[Any] = [part[index] for part in self]
        return RowScores(*parts)


def observed_results(outcome: Outcome) -> Results:
    """The result of each training row."""
    return Results(outcome.values[outcome.result_of_row], outcome.censoring[outcome.result_of_row])


def score_rows(
    block: Distributions, positions: Floats, observed: Results, questions: Questions
) -> RowScores:
    """Score a block. ``positions`` are those of the forest's results on the questions' scale."""
    scale = questions.scale
    pit = np.empty((len(block), 2))
    _pit(block.steps, *scale.coarsen(observed), pit)
    bounds = block.cdf_bounds(questions.threshold_values, questions.is_strict)
    return RowScores(
        ~block.is_empty,
        crps(block, positions, scale.positions(observed)),
        pit,
        *scale.coarsen(Results(*block.quantiles(LEVELS))),
        np.where(bounds[..., 0] == bounds[..., 1], bounds[..., 0], np.nan),
    )


def crps(block: Distributions, positions: Floats, observed: Floats) -> Floats:
    """(rows,): the integral of (F(c) - [observed <= c])^2, with the results at ``positions``."""
    scores = np.empty(len(block))
    _crps(block.steps, positions, observed, scores)
    return scores


def crps_ignoring_features(observed: Floats) -> Floats:
    """(rows,): the CRPS of predicting every row by the distribution of all of them."""
    points, point_of_row, counts = np.unique(observed, return_inverse=True, return_counts=True)
    cdf, widths = np.cumsum(counts)[:-1] / len(observed), np.diff(points)
    before = np.append(0, np.cumsum(cdf**2 * widths))
    after = np.append(np.cumsum(((1 - cdf) ** 2 * widths)[::-1])[::-1], 0)
    return np.asarray((before + after)[point_of_row])


@kernel
def _crps(steps: Steps, positions: Floats, observed: Floats, scores: Floats) -> None:
    for row in range(len(scores)):
        results = steps.results[steps.starts[row] : steps.starts[row + 1]]
        cumulative, y = steps.cumulative[steps.starts[row] : steps.starts[row + 1]], observed[row]
        if len(results) == 0:
            scores[row] = np.nan
            continue
        total = max(positions[results[0]] - y, 0.0) + max(y - positions[results[-1]], 0.0)
        for k in range(len(results) - 1):
            start, stop, cdf = positions[results[k]], positions[results[k + 1]], cumulative[k]
            turn = min(max(y, start), stop)
            total += (turn - start) * cdf * cdf + (stop - turn) * (1 - cdf) * (1 - cdf)
        scores[row] = total


@kernel
def _pit(steps: Steps, values: Floats, censoring: Censoring, pit: Floats) -> None:
    for row in range(len(pit)):
        before = cdf_bounds_at(steps, row, values[row], True)[0]
        through = cdf_bounds_at(steps, row, values[row], False)[0]
        if censoring[row] == BELOW:
            before, through = 0.0, before
        elif censoring[row] == ABOVE:
            before, through = through, 1.0
        pit[row, 0], pit[row, 1] = before, through
