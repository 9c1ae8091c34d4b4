"""Confidence intervals for an honest forest's estimates, by the bootstrap of little bags.

The trees of a bag draw from one half-sample of the patients, so the variance between bags, less
the trees' own noise, estimates the forest's sampling variance (Athey, Tibshirani and Wager 2019).
A guided forest's intervals are then widened for the guide. They are not prediction intervals.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, and a server seldom uses them.

from engine.data.estimators import estimator_for
from engine.data.features import count_below
from engine.data.observations import CensoredValues
from engine.data.sampling import TREES_IN_A_BAG
from engine.errors import ForestError
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import NO_FLOATS, Booleans, Floats, Indices, Integers
from engine.model.stored_forest import StoredForest
from engine.predicting.distributions import Distributions
from engine.warnings import ForestWarning

MIN_BAGS = 20
MIN_TREES_FOR_INTERVALS = MIN_BAGS * TREES_IN_A_BAG
NEEDS_HONESTY = "Confidence intervals need a forest that was trained with honest = true."
BIAS_LEFT_OUT = ForestWarning(
    "intervals_too_narrow",
    "These confidence intervals leave out the forest's bias. Where the outcome follows a smooth "
    "trend, they cover the truth far less often than their stated level.",
)


def why_no_little_bags(forest: StoredForest) -> str | None:
    """Why the bootstrap of little bags cannot be used on a forest, if it cannot."""
    if forest.bags is None:
        return NEEDS_HONESTY
    if len(forest.trees.leaf_rows) < (fewest := MIN_BAGS * forest.bags.size.item()):
        return f"Confidence intervals need at least {fewest} trees."
    return estimator_for(forest.outcome).why_not("confidence_intervals")


class Intervals(NamedTuple):
    """The ends of intervals, each (rows, questions)."""

    lower: Floats
    upper: Floats


class _Leaves(NamedTuple):
    """The leaves that a block's rows reach."""

    rows: Indices
    spans: Indices  # see `find_leaves`
    lower: Floats  # the training rows' intervals in the guide; empty without one
    upper: Floats
    weights: Floats  # their case weights, if any


class LittleBags:
    """The confidence intervals of one block of new rows."""

    _residuals = (NO_FLOATS, NO_FLOATS)

    def __init__(
        self, forest: StoredForest, spans: Indices, block: Distributions, confidence: float
    ) -> None:
        if not 0 < confidence < 1:
            raise ForestError(f"confidence must be between 0 and 1, like 0.95, not {confidence}.")
        self._forest, self._spans, self._block = forest, spans, block
        self._z = -scipy.special.ndtri((1 - confidence) / 2)

    def of_cdf(self, values: Floats, is_strict: Booleans) -> Intervals:
        """Intervals for P(Y <= value), or P(Y < value). NaN where censoring leaves that unknown.

        Each is the union of the Wilson and Wald intervals. Wald's has no width at 0 and 1. Wilson's
        shrinks towards a half, as a forest already does, and so would miss a truth near either end.
        """
        least, most = self._block.cdf_bounds(values, is_strict).transpose(2, 0, 1)
        cuts = np.broadcast_to(self._forest.outcome.cuts_at(values, is_strict), least.shape)
        share = self._z**2 / self._effective_rows(cuts)
        centre = (least + share / 2) / (1 + share)
        half = np.sqrt(share * least * (1 - least) + share**2 / 4) / (1 + share)
        wald = np.where(least == most, np.sqrt(share * least * (1 - least)), np.nan)
        lower = self._widen_probability(least, np.minimum(centre - half, least - wald), -1, cuts)
        upper = self._widen_probability(least, np.maximum(centre + half, least + wald), 1, cuts)
        return Intervals(lower.clip(0, 1), upper.clip(0, 1))

    def of_quantiles(self, levels: Floats) -> Intervals:
        """The quantiles at level ± z standard errors of the CDF. An open end is infinite."""
        cuts = self._forest.outcome.cuts_after(self._quantiles(levels))
        half = self._z * np.sqrt(levels * (1 - levels) / self._effective_rows(cuts))
        low, high = (self._widen_level(levels, levels + s * half, s, cuts) for s in (-1, 1))
        return Intervals(self._end(low, -1), self._end(high, 1))

    def _widen_probability(self, cdf: Floats, end: Floats, sign: int, cuts: Integers) -> Floats:
        """Allow for any error besides the forest's. ``sign`` is -1 for the lower end."""
        return end

    def _widen_level(self, level: Floats, end: Floats, sign: int, cuts: Integers) -> Floats:
        """Widen likewise the level at which an end of a quantile's interval lies."""
        return end

    def _quantiles(self, levels: Floats) -> CensoredValues:
        return CensoredValues.from_codes(*self._block.quantiles(levels))

    def _end(self, levels: Floats, sign: int) -> Floats:
        found = self._quantiles(levels.clip(1e-300, 1))
        is_open = (levels <= 0) | (levels >= 1) | np.isinf(found.upper if sign > 0 else found.lower)
        return np.where(is_open, sign * np.inf, found.values)

    def _points(self, cuts: Integers) -> Floats:
        """Convert cuts to the points that `_share_up_to` takes."""
        results = self._forest.outcome.result_of_row
        return np.searchsorted(results, cuts.astype(results.dtype)).astype(np.float64)

    def _effective_rows(self, cuts: Integers) -> Floats:
        """The effective sample size: that of a simple random sample with this CDF's variance."""
        assert self._forest.bags is not None
        shape, size = cuts.shape, self._forest.bags.size.item()
        rows, weights = self._forest.trees.leaf_rows, self._forest.outcome.weights
        leaves = _Leaves(rows, self._spans, *self._residuals, weights)
        moments = np.empty((*shape, 3))
        _bag_moments(leaves, self._points(cuts), size, moments)
        cdf, between, noise = moments.transpose(2, 0, 1)
        variance = _debias(between, noise, len(self._spans) // size)
        by_bags = np.full(shape, np.inf)
        np.divide(cdf * (1 - cdf), variance, out=by_bags, where=variance > 1e-14)
        # The results of the neighbours vary this much even if the neighbours were known.
        return np.asarray(np.minimum(by_bags, self._block.weights.effective_neighbours[:, None]))


def _debias(between: Floats, noise: Floats, n_bags: int) -> Floats:
    """The posterior mean of between - noise under a flat prior on [0, inf), so never negative."""
    error = np.maximum(np.maximum(between, noise) * np.sqrt(2 / n_bags), 1e-300)
    ratio = (between - noise) / error
    inverse_mills = np.sqrt(2 / np.pi) / scipy.special.erfcx(-ratio / np.sqrt(2))
    return np.asarray(error * (ratio + inverse_mills))


@kernel
def _bag_moments(leaves: _Leaves, points: Floats, size: int, moments: Floats) -> None:
    """Write the leaf CDFs' mean, their between-bag variance, and its Monte Carlo noise."""
    n_bags = len(leaves.spans) // size
    for row in range(len(points)):
        for j in range(points.shape[1]):
            total = bag_squares = tree_squares = 0.0
            cdf, scale = _weighted_cdf(leaves, row, points[row, j])
            for bag in range(n_bags):
                bag_mean = 0.0
                for tree in range(bag * size, (bag + 1) * size):
                    share, weight = _share_up_to(leaves, tree, row, points[row, j])
                    share = cdf + (share - cdf * weight) / scale  # The ratio is linearised.
                    bag_mean += share / size
                    tree_squares += share * share / size
                total += bag_mean
                bag_squares += bag_mean * bag_mean
            mean = total / n_bags
            moments[row, j, 0] = mean
            moments[row, j, 1] = (bag_squares - n_bags * mean * mean) / (n_bags - 1)
            moments[row, j, 2] = (tree_squares - bag_squares) / n_bags / (size - 1)


@inline_kernel
def _weighted_cdf(leaves: _Leaves, row: int, point: float) -> tuple[float, float]:
    """The forest's CDF as a ratio of sums over trees, and its leaves' mean case weight."""
    if not len(leaves.weights):
        return 0.0, 1.0
    under = total = 0.0
    for tree in range(len(leaves.spans)):
        share, weight = _share_up_to(leaves, tree, row, point)
        under, total = under + share, total + weight
    return under / total, total / len(leaves.spans)


@inline_kernel
def _share_up_to(leaves: _Leaves, tree: int, row: int, point: float) -> tuple[float, float]:
    """A leaf's mean weight up to a level of the guide or a training row; and its mean weight."""
    leaf = leaves.rows[tree][leaves.spans[tree, row, 0] : leaves.spans[tree, row, 1]]
    if not len(leaves.lower) and not len(leaves.weights):
        return count_below(leaf, point) / len(leaf), 1.0
    under = total = 0.0
    for member in leaf:
        weight, share = (
            leaves.weights[member] if len(leaves.weights) else 1.0,
            1.0 * (member < point),
        )
        if len(leaves.lower):
            lower, upper = leaves.lower[member], leaves.upper[member]
            share = min(max((point - lower) / (upper - lower), 0.0), 1.0)
        under, total = under + weight * share, total + weight
    return under / len(leaf), total / len(leaf)
