"""The choice of a predictor for a stored forest. No other code tells their kinds apart."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from engine.data.estimators import RESIDUALS, estimator_for
from engine.model.stored_forest import StoredForest
from engine.predicting.competing_risks import CompetingRisksPredictor
from engine.predicting.cpm_leaves import CpmPredictor
from engine.predicting.guided import GuidedPredictor, MarginalPredictor
from engine.predicting.mixture import MixturePredictor
from engine.predicting.predictor import Predictor
from engine.predicting.recalibrated import RecalibratedPredictor
from engine.predicting.truncated import TruncatedPredictor
from engine.predicting.unguided import ForestPredictor
from engine.predicting.unknown_features import UnknownFeaturePredictor


def load_predictor(forest: StoredForest) -> Predictor:
    """Return the predictor that is served, with each wrapper that the forest's parts require."""
    predictor = load_unwrapped(forest._replace(cdf_map=None))
    if forest.copula:
        predictor = UnknownFeaturePredictor(predictor, forest.copula)
    predictor = _truncated(predictor)
    return RecalibratedPredictor(predictor, forest.cdf_map) if forest.cdf_map else predictor


def load_unwrapped(forest: StoredForest) -> Predictor:
    """Return the predictor of the trees and the guide alone, as tuning scores it."""
    if forest.by_cause:
        return CompetingRisksPredictor(forest, [*map(load_unwrapped, forest.by_cause)])
    if forest.guide and forest.unguided and forest.blend:
        unguided = load_unwrapped(StoredForest(forest.features, forest.outcome, forest.unguided))
        guided = GuidedPredictor(forest, forest.guide)
        return MixturePredictor(guided, _truncated(unguided), forest.blend.share.item())
    if forest.guide:
        return GuidedPredictor(forest, forest.guide)
    if estimator_for(forest.outcome).node_scores == RESIDUALS:
        return MarginalPredictor(forest)
    return CpmPredictor(forest, forest.cpm) if forest.cpm else ForestPredictor(forest)


def predictor_from_arrays(
    arrays: Mapping[str, NDArray[Any]], load: Callable[[StoredForest], Predictor] = load_predictor
) -> Predictor:
    """Check a forest's stored arrays, and return its predictor."""
    return load(StoredForest.from_arrays(arrays))


def _truncated(predictor: Predictor) -> Predictor:
    is_needed = estimator_for(predictor.forest.outcome).redistributes_weight
    return TruncatedPredictor(predictor) if is_needed else predictor
