"""What a guide adds to a confidence interval: its own error, and the forest's measured bias."""

import numpy as np
import scipy  # Its submodules load on first use, which a server seldom comes to.

from engine.cpm.guide import linear_predictor, slots_of, with_linear_predictor
from engine.cpm.links import apply_link, inverse_links
from engine.kernels.dtypes import Floats, Integers
from engine.model.stored_forest import StoredForest
from engine.predicting.confidence import LittleBags, why_no_little_bags
from engine.predicting.distributions import Distributions
from engine.predicting.weights import Scratch
from engine.warnings import ForestWarning

_NEAREST_LEVEL = 1e-12
_BIAS_PARTLY_LEFT_OUT = ForestWarning(
    "intervals_too_narrow",
    "These confidence intervals allow for only part of the forest's bias. The guide misses "
    "some structure in these data, so they may cover the truth less often than they say.",
)


def why_no_intervals(forest: StoredForest) -> str | None:
    """Why a guided forest cannot give confidence intervals, if it cannot."""
    lacking = "Confidence intervals need the guide's jackknife, and this forest has none."
    return why_no_little_bags(forest) or (None if forest.jackknife else lacking)


def interval_warning(forest: StoredForest) -> ForestWarning | None:
    """The warning for a guided forest's intervals, if training found signs of bias."""
    return _BIAS_PARTLY_LEFT_OUT if forest.bias and forest.bias.is_likely.item() else None


class GuidedLittleBags(LittleBags):
    """The intervals of one block of new rows, widened by the guide's jackknife."""

    def __init__(
        self,
        forest: StoredForest,
        keys: Integers,
        scratch: Scratch,
        block: Distributions,
        confidence: float,
    ) -> None:
        assert forest.guide and forest.jackknife and forest.bias and block.corrections  # noqa: PT018
        self._guide, self._jackknife = forest.guide, forest.jackknife
        self._corrections, self._shortfall = block.corrections, forest.bias.shortfall.item()
        self._residuals = (forest.guide.lower, forest.guide.upper)
        extended = with_linear_predictor(keys, block.corrections.mu)
        super().__init__(forest, extended, scratch, block, confidence)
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
        bias = np.maximum(sign * self._missed(self._points(cuts)), 0)
        return np.asarray(cdf + sign * (np.hypot(end - cdf, by_guide - cdf) + bias))

    def _widen_level(self, level: Floats, end: Floats, sign: int, cuts: Integers) -> Floats:
        """The same for the level at which an end of a quantile's interval lies."""
        own, other = self._latent(np.broadcast_to(level, end.shape)), self._latent(end)
        link, moved = self._guide.link[0], own + sign * np.hypot(other - own, self._margins(cuts))
        reach = np.maximum(sign * (self._corrections.at(inverse_links(link, moved)) - end), 0)
        bias = np.maximum(-sign * self._missed(inverse_links(link, own)), 0)
        return np.asarray(end + sign * (reach + bias))

    def _points_before(self, cuts: Integers) -> Integers:
        return np.searchsorted(self._guide.support, cuts)

    def _margins(self, cuts: Integers) -> Floats:
        """Half the width of the delete-a-group jackknife's interval for alpha(y) - mu(x)."""
        at = (self._points_before(cuts) - 1).clip(0, len(self._guide.intercepts) - 1)
        changes = self._jackknife.intercepts.T[at] - self._mu_changes[:, None]
        return np.asarray(self._t * np.sqrt(changes.var(axis=-1) * (changes.shape[-1] - 1)))

    def _missed(self, levels: Floats) -> Floats:
        """How much further the forest's correction would go if it did not smooth."""
        usual = np.interp(levels, self._corrections.edges, self._corrections.usual)
        return np.asarray(self._shortfall * (self._corrections.at(levels) - usual))

    def _latent(self, probabilities: Floats) -> Floats:
        """Where on the latent scale the corrected CDF reaches some probabilities."""
        edges, cdfs = self._corrections.edges, self._corrections.cdfs
        rows = [np.interp(own, cdf, edges) for own, cdf in zip(probabilities, cdfs, strict=True)]
        levels = np.reshape(rows, probabilities.shape).clip(_NEAREST_LEVEL, 1 - _NEAREST_LEVEL)
        return apply_link(self._guide.link[0], levels)
