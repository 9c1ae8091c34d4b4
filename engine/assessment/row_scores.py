"""Scores of predicted distributions against observed results, row by row: CRPS and PIT."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.assessment.imputation import impute
from engine.assessment.scored_range import NO_GRID, Grid, ScoredRange
from engine.data.observations import CensoredValues, Observations
from engine.data.outcome import Outcome, sort_outcome
from engine.errors import ForestError
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Booleans, Censoring, Floats, Integers
from engine.predicting.conditioning import given_entry
from engine.predicting.distributions import Distributions, Steps

LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
INTERVALS = {0.5: (0.25, 0.75), 0.8: (0.1, 0.9), 0.9: (0.05, 0.95), 0.95: (0.025, 0.975)}


class ScoringOptions(NamedTuple):
    """The range, the thresholds and the grid on which rows are scored."""

    scored_range: ScoredRange
    threshold_values: Floats
    is_strict: Booleans  # for each threshold
    grid: Grid = NO_GRID  # where limits hide results inside the scored range
    threshold_causes: tuple[int, ...] = ()  # for each threshold, if any is of one cause; 0 is any
    n_causes: int = 0

    @property
    def thresholds(self) -> tuple[Floats, Booleans, tuple[int, ...]]:
        """The thresholds' values, strictness and causes."""
        return self.threshold_values, self.is_strict, self.threshold_causes

    def threshold_bounds(self, block: Distributions) -> Floats:
        """(rows, thresholds, 2): the bounds of each threshold's CDF or cumulative incidence."""
        values, is_strict = self.threshold_values, self.is_strict
        bounds = block.cdf_bounds(values, is_strict)
        for cause in set(self.threshold_causes) - {0}:
            at = np.equal(self.threshold_causes, cause)
            bounds[:, at] = block.incidence_bounds(cause, values[at], is_strict[at])
        return bounds

    @classmethod
    def on(
        cls,
        samples: Sequence[Observations],
        forests: Sequence[Outcome] = (),
        *,
        is_log10: bool = False,
        is_time: bool = False,
    ) -> "ScoringOptions":
        """Choose the range and grid for scoring the samples. ``forests`` are training outcomes,
        and without any the samples themselves are.
        """
        trained_on = forests or [sort_outcome(sample)[0] for sample in samples]
        scored_range = ScoredRange.identified_by(samples, trained_on, is_log10=is_log10)
        n_causes = max(outcome.n_causes for outcome in trained_on)
        options = cls(scored_range, np.empty(0), np.empty(0, dtype=bool), n_causes=n_causes)
        is_time |= n_causes > 0 or any(
            s.is_interval_censored or s.entries is not None for s in samples
        )
        needs_grid = is_time or any(scored_range.hides(sample).any() for sample in samples)
        if scored_range.is_empty or not needs_grid:
            return options
        # A limit inside the range is no result, so it needs no cell.
        values = [sample.values[~scored_range.hides(sample) | is_time] for sample in samples]
        ends = [end for end in (scored_range.lower, scored_range.upper) if np.isfinite(end)]
        exact = (forest.values[forest.distinct.is_exact] for forest in forests)
        values += [results[[0, -1]] for results in exact if len(results)]
        return options._replace(grid=scored_range.grid(np.concatenate([*values, ends])))

    @classmethod
    def for_crps(cls, observed: Observations, *forests: Outcome) -> "ScoringOptions":
        """As `on`, for one sample, and raising an error if the scored range is empty."""
        options = cls.on([observed], forests)
        if options.scored_range.is_empty:
            raise ForestError("The limits leave no range of results on which to score.")
        return options


class RowScores(NamedTuple):
    """The scores of each row, and the parts of its prediction that reports need."""

    is_predicted: Booleans  # false where every tree grew on the row
    crps: Floats  # with limits taken for values, so to be replaced if the scored range hides any
    pit: Floats  # (rows, 2) F just before the result, and at it
    quantiles: Floats  # (rows, LEVELS)
    quantile_censoring: Censoring  # (rows, LEVELS)
    probabilities: Floats  # (rows, thresholds) the CDF there; NaN where it is only bounded
    cdf: NDArray[np.float32]  # (rows, cells of the grid)
    incidences: NDArray[np.float32]  # (rows, causes, cells)
    risks: Floats  # (rows,) the restricted mean time lost, as a share, whatever the row's entry
    imputed: Floats  # (rows, 2) the ends of results drawn inside intervals; or else (rows, 0)
    from_the_start: Floats  # under late entry, `probabilities` from time 0; or else (rows, 0)

    @classmethod
    def join(cls, blocks: Iterable["RowScores"]) -> "RowScores":
        """Concatenate blocks of rows."""
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    def take(self, index: Integers | Booleans) -> "RowScores":
        """Select rows."""
        return RowScores._make(part[index] for part in self)

    @property
    def served(self) -> Floats:
        """(rows, thresholds): `probabilities` as they are served, whatever the row's entry."""
        return self.from_the_start if self.from_the_start.size else self.probabilities

    def quantile(self, level: float) -> CensoredValues:
        """(rows,): the quantiles at one of `LEVELS`, censored at the ends of the scored range."""
        j = LEVELS.tolist().index(level)
        return CensoredValues.from_codes(self.quantiles[:, j], self.quantile_censoring[:, j])


def score_rows(
    block: Distributions, positions: Floats, observed: Observations, options: ScoringOptions
) -> RowScores:
    """Score a block. ``positions`` are those of the forest's results in the scored range.

    Under late entry, each row's prediction is first made conditional on its entry.
    """
    scored_range, grid = options.scored_range, options.grid
    cdf = cdf_on(grid, block).astype(np.float32)
    risks = np.sum(cdf * grid.shares, axis=1)
    probabilities, from_the_start = _probabilities(block, options), np.empty((len(block), 0))
    if observed.entries is not None:
        block, from_the_start = given_entry(block, observed.entries), probabilities
        cdf, probabilities = cdf_on(grid, block).astype(np.float32), _probabilities(block, options)
    incidences = np.empty((len(block), options.n_causes, len(grid.midpoints)), np.float32)
    for cause in range(options.n_causes):
        incidences[:, cause] = cdf_on(grid, block, cause + 1)
    quantiles = scored_range.coarsen(CensoredValues.from_codes(*block.quantiles(LEVELS)))
    return RowScores(
        ~block.is_empty,
        crps(block, positions, scored_range.positions(observed)),
        block.pit(observed),
        quantiles.values,
        quantiles.censoring,
        probabilities,
        cdf,
        incidences,
        risks,
        impute(block, observed) if observed.is_interval_censored else np.empty((len(block), 0)),
        from_the_start,
    )


def _probabilities(block: Distributions, options: ScoringOptions) -> Floats:
    bounds = options.threshold_bounds(block)
    return np.where(bounds[..., 0] == bounds[..., 1], bounds[..., 0], np.nan)


def cdf_on(grid: Grid, block: Distributions, cause: int = 0) -> Floats:
    """(rows, cells): the CDF at each cell's midpoint, or the mean of its bounds there."""
    bounds = block.incidence_bounds(cause, grid.midpoints, np.zeros(len(grid.midpoints), bool))
    return np.asarray(bounds.mean(axis=-1))


def crps(block: Distributions, positions: Floats, observed: Floats) -> Floats:
    """(rows,): the CRPS, the integral of (F(c) - [observed <= c])^2, over ``positions``."""
    scores = np.empty(len(block))
    _crps(block.steps, positions, observed, scores)
    return scores


def marginal_crps(observed: Floats, weights: Floats | None = None) -> Floats:
    """(rows,): the CRPS of predicting every row by the distribution of all of them."""
    points, point_of_row = np.unique(observed, return_inverse=True)
    counts = np.bincount(point_of_row, weights)
    cdf, widths = np.cumsum(counts)[:-1] / counts.sum(), np.diff(points)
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
