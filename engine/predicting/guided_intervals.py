"""Confidence intervals of a guided forest, widened for the guide's error and the forest's bias."""

import numpy as np
import scipy  # Its submodules load on first use, and a server seldom uses them.

from engine.cpm.guide import linear_predictor, slots_of, with_linear_predictor
from engine.cpm.links import apply_link, inverse_links
from engine.kernels.dtypes import Floats, Integers
from engine.predicting.confidence import LittleBags
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor
from engine.predicting.weights import find_leaves
from engine.warnings import ForestWarning

_MIN_LEVEL = 1e-12
NO_JACKKNIFE = "Confidence intervals need the guide's jackknife, and this forest has none."
BIAS_PARTLY_LEFT_OUT = ForestWarning(
    "intervals_too_narrow",
    "These confidence intervals allow for only part of the forest's bias. The guide misses some "
    "structure in these data, so they may cover the truth less often than their stated level.",
)


class GuidedLittleBags(LittleBags):
    """The intervals of one block of new rows, widened by the guide's jackknife."""

    def __init__(
        self, predictor: Predictor, keys: Integers, block: Distributions, confidence: float
    ) -> None:
        forest = predictor.forest
        assert forest.guide and forest.jackknife and forest.bias and block.corrections  # noqa: PT018
        self._guide, self._jackknife = forest.guide, forest.jackknife
        self._corrections, self._shortfall = block.corrections, forest.bias.shortfall.item()
        self._residuals = (forest.guide.lower, forest.guide.upper)
        extended = with_linear_predictor(keys, block.corrections.mu)
        spans = find_leaves(forest.trees, extended, predictor.scratch)
        super().__init__(forest, spans, block, confidence)
        slots, folds = slots_of(forest.guide, forest.features), forest.jackknife.effects
        self._mu_changes = np.column_stack([linear_predictor(slots, fold, keys) for fold in folds])
        self._t = -scipy.special.stdtrit(len(folds) - 1, (1 - confidence) / 2)

    def _points(self, cuts: Integers, offsets: Floats | float = 0.0) -> Floats:
        """The guide's CDF at each cut, moved along the latent scale."""
        intercepts = np.concatenate([[-np.inf], self._guide.intercepts, [np.inf]])
        latent = intercepts[self._points_before(cuts)] - self._corrections.mu[:, None]
        return inverse_links(self._guide.link[0], latent + offsets)

    def _widen_probability(self, cdf: Floats, end: Floats, sign: int, cuts: Integers) -> Floats:
        """Move an end of the forest's interval out. Errors add as squares (Zou and Donner 2008)."""
        by_guide = self._corrections.at(self._points(cuts, sign * self._margins(cuts)))
        bias = np.maximum(sign * self._smoothing_bias(self._points(cuts)), 0)
        return np.asarray(cdf + sign * (np.hypot(end - cdf, by_guide - cdf) + bias))

    def _widen_level(self, level: Floats, end: Floats, sign: int, cuts: Integers) -> Floats:
        """Widen likewise the level at which an end of a quantile's interval lies."""
        link, centre = self._guide.link[0], self._latent(np.broadcast_to(level, end.shape))
        moved = centre + sign * np.hypot(self._latent(end) - centre, self._margins(cuts))
        reach = np.maximum(sign * (self._corrections.at(inverse_links(link, moved)) - end), 0)
        bias = np.maximum(-sign * self._smoothing_bias(inverse_links(link, centre)), 0)
        return np.asarray(end + sign * (reach + bias))

    def _points_before(self, cuts: Integers) -> Integers:
        return np.searchsorted(self._guide.support, cuts)

    def _margins(self, cuts: Integers) -> Floats:
        """Half the width of the delete-a-group jackknife's interval for alpha(y) - mu(x)."""
        at = (self._points_before(cuts) - 1).clip(0, len(self._guide.intercepts) - 1)
        changes = self._jackknife.intercepts.T[at] - self._mu_changes[:, None]
        return np.asarray(self._t * np.sqrt(changes.var(axis=-1) * (changes.shape[-1] - 1)))

    def _smoothing_bias(self, levels: Floats) -> Floats:
        """The smoothing bias: how much further the correction would go without smoothing."""
        marginal = np.interp(levels, self._corrections.edges, self._corrections.marginal)
        return np.asarray(self._shortfall * (self._corrections.at(levels) - marginal))

    def _latent(self, probabilities: Floats) -> Floats:
        """The points of the latent scale at which the corrected CDF reaches the probabilities."""
        edges, cdfs = self._corrections.edges, self._corrections.cdfs
        rows = [np.interp(p, cdf, edges) for p, cdf in zip(probabilities, cdfs, strict=True)]
        levels = np.reshape(rows, probabilities.shape).clip(_MIN_LEVEL, 1 - _MIN_LEVEL)
        return apply_link(self._guide.link[0], levels)
