"""Confidence intervals for an honest forest's estimates, by the bootstrap of little bags.

The trees of a bag draw from one half-sample of the patients, so the variance between bags, less
the trees' own noise, estimates the forest's sampling variance (Athey, Tibshirani and Wager 2019).
A guided forest's intervals are then widened for the guide. None is about a patient's own result.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which a server seldom comes to.

from engine.cpm.guide import with_linear_predictor
from engine.data.features import count_below
from engine.data.outcome import ABOVE, BELOW, EXACT, Results, results_up_to
from engine.data.sampling import TREES_IN_A_BAG
from engine.errors import ForestError
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers, freeze
from engine.model.stored_forest import StoredForest
from engine.predicting.distributions import Distributions
from engine.predicting.guided_intervals import GuideUncertainty
from engine.predicting.predictor import Predictor
from engine.predicting.weights import find_leaves

FEWEST_BAGS = 20
FEWEST_TREES = FEWEST_BAGS * TREES_IN_A_BAG
_NO_INTERVALS = np.empty(0)
freeze(_NO_INTERVALS)


def why_no_intervals(forest: StoredForest) -> str | None:
    """Why a forest cannot give confidence intervals, if it cannot."""
    if forest.cdf_map:
        return (
            "A recalibrated version has no confidence intervals: they would omit its map's error."
        )
    if forest.bags is None:
        return "Confidence intervals need a forest that was trained with honest = true."
    if len(forest.trees.leaf_rows) < (fewest := FEWEST_BAGS * forest.bags.size.item()):
        return f"Confidence intervals need at least {fewest} trees."
    if forest.guide and not forest.jackknife:
        return "Confidence intervals need the guide's jackknife, and this forest has none."
    if not forest.outcome.is_ranked:
        return (
            "Confidence intervals need one common limit on each side, and this outcome has several."
        )
    return None


def why_intervals_fall_short(forest: StoredForest) -> str | None:
    """Why a forest's intervals may cover the truth less often than they say, if they may."""
    if forest.bias is None:
        return (
            "These confidence intervals leave out the forest's bias. Where the outcome follows a "
            "smooth trend, they cover the truth far less often than they say."
        )
    if forest.bias.is_likely.item():
        return (
            "These confidence intervals allow for only part of the forest's bias. The guide misses "
            "some structure in these data, so they may cover the truth less often than they say."
        )
    return None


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


class LittleBags:
    """The intervals of one block of new rows."""

    def __init__(
        self, predictor: Predictor, keys: Integers, block: Distributions, confidence: float
    ) -> None:
        self._forest, self._block = predictor.forest, block
        if reason := why_no_intervals(self._forest):
            raise ForestError(reason)
        if not 0 < confidence < 1:
            raise ForestError(f"confidence must be between 0 and 1, like 0.95, not {confidence}.")
        self.confidence, self._z = confidence, -scipy.special.ndtri((1 - confidence) / 2)
        forest, self._guide = self._forest, None
        if block.corrections:
            self._guide = GuideUncertainty(forest, keys, block.corrections, confidence)
            keys = with_linear_predictor(keys, block.corrections.mu)
        self._spans = find_leaves(forest.trees, keys, predictor.scratch)

    def of_cdf(self, values: Floats, is_strict: Booleans) -> Intervals:
        """Intervals for P(Y <= value), or P(Y < value). NaN where a limit hides that.

        Each spans Wilson's and Wald's. Wald's has no width at 0 and 1; Wilson's leans towards a
        half, as a forest's smoothing already does, and so would miss a truth near either end.
        """
        least, most = self._block.cdf_bounds(values, is_strict).transpose(2, 0, 1)
        last_included = Results(values, np.where(is_strict, BELOW, EXACT).astype(np.int8))
        cuts = self._results_up_to(last_included)
        share = self._z**2 / self._effective_rows(cuts)
        centre = (least + share / 2) / (1 + share)
        half = np.sqrt(share * least * (1 - least) + share**2 / 4) / (1 + share)
        wald = np.where(least == most, np.sqrt(share * least * (1 - least)), np.nan)
        lower, upper = (
            np.minimum(centre - half, least - wald),
            np.maximum(centre + half, least + wald),
        )
        if self._guide:
            lower = self._guide.widen_probability(least, lower, BELOW, cuts)
            upper = self._guide.widen_probability(least, upper, ABOVE, cuts)
        return Intervals(lower.clip(0, 1), upper.clip(0, 1))

    def of_quantiles(self, levels: Floats) -> Intervals:
        """The quantiles at level ± z standard errors of the CDF. An open end is infinite."""
        cuts = self._results_up_to(Results(*self._block.quantiles(levels)))
        half = self._z * np.sqrt(levels * (1 - levels) / self._effective_rows(cuts))
        ends = []
        for side in (BELOW, ABOVE):
            shifted = levels + side * half
            if self._guide:
                shifted = self._guide.widen_level(levels, shifted, side, cuts)
            values, censoring = self._block.quantiles(shifted.clip(1e-300, 1))
            ends.append(
                np.where(
                    (shifted <= 0) | (shifted >= 1) | (censoring == side), side * np.inf, values
                )
            )
        return Intervals(*ends)

    def _points(self, cuts: Integers) -> Floats:
        """Cuts as `_share_up_to` takes them."""
        if self._guide:
            return self._guide.levels(cuts)
        results = self._forest.outcome.result_of_row
        return np.searchsorted(results, cuts.astype(results.dtype)).astype(np.float64)

    def _effective_rows(self, cuts: Integers) -> Floats:
        """The size of a plain sample whose share would vary as much as this CDF does."""
        assert self._forest.bags is not None
        shape, size, guide = cuts.shape, self._forest.bags.size.item(), self._forest.guide
        intervals = (guide.lower, guide.upper) if guide else (_NO_INTERVALS, _NO_INTERVALS)
        leaves = _Leaves(self._forest.trees.leaf_rows, self._spans, *intervals)
        moments = np.empty((*shape, 3))
        _bag_moments(leaves, self._points(cuts), size, moments)
        cdf, between, noise = moments.transpose(2, 0, 1)
        variance = _debias(between, noise, len(self._spans) // size)
        by_bags = np.divide(
            cdf * (1 - cdf), variance, out=np.full(shape, np.inf), where=variance > 1e-14
        )
        # The results of the neighbours vary this much even if the neighbours were known.
        return np.asarray(np.minimum(by_bags, self._block.weights.effective_neighbours[:, None]))

    def _results_up_to(self, results: Results) -> Integers:
        """(rows, questions): how many of the forest's results sort at or before each of these."""
        n_results = results_up_to(self._forest.outcome, results)
        return np.broadcast_to(n_results, (len(self._block), n_results.shape[-1]))


def _debias(between: Floats, noise: Floats, n_bags: int) -> Floats:
    """The posterior mean of between - noise under a flat prior on [0, inf), so never negative."""
    error = np.maximum(np.maximum(between, noise) * np.sqrt(2 / n_bags), 1e-300)
    ratio = (between - noise) / error
    return np.asarray(
        error * (ratio + np.sqrt(2 / np.pi) / scipy.special.erfcx(-ratio / np.sqrt(2)))
    )


@kernel
def _bag_moments(leaves: _Leaves, points: Floats, size: int, moments: Floats) -> None:
    """For the share of a leaf's rows before a cut: its mean, its variance by bag, and the noise."""
    n_bags = len(leaves.spans) // size
    for row in range(len(points)):
        for j in range(points.shape[1]):
            total = bag_squares = tree_squares = 0.0
            for bag in range(n_bags):
                bag_mean = 0.0
                for tree in range(bag * size, (bag + 1) * size):
                    share = _share_up_to(leaves, tree, row, points[row, j])
                    bag_mean += share / size
                    tree_squares += share * share / size
                total += bag_mean
                bag_squares += bag_mean * bag_mean
            mean = total / n_bags
            moments[row, j, 0] = mean
            moments[row, j, 1] = (bag_squares - n_bags * mean * mean) / (n_bags - 1)
            moments[row, j, 2] = (tree_squares - bag_squares) / n_bags / (size - 1)


@inline_kernel
def _share_up_to(leaves: _Leaves, tree: int, row: int, point: float) -> float:
    """Of a leaf's rows, up to a level of the guide; or without one, up to a training row."""
    leaf = leaves.rows[tree][leaves.spans[tree, row, 0] : leaves.spans[tree, row, 1]]
    if not len(leaves.lower):
        return count_below(leaf, point) / len(leaf)
    total = 0.0
    for member in leaf:
        lower, upper = leaves.lower[member], leaves.upper[member]
        total += min(max((point - lower) / (upper - lower), 0.0), 1.0)
    return total / len(leaf)
