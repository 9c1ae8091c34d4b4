"""The choice of a predictor for a stored forest. No other code tells their kinds apart."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from engine.model.stored_forest import StoredForest
from engine.predicting.cpm_leaves import CpmPredictor
from engine.predicting.guided import GuidedPredictor
from engine.predicting.mixture import MixturePredictor
from engine.predicting.predictor import Predictor
from engine.predicting.recalibrated import RecalibratedPredictor
from engine.predicting.unguided import ForestPredictor


def load_predictor(forest: StoredForest) -> Predictor:
    """Return the kind of predictor that the forest's stored parts require."""
    if forest.cdf_map:
        return RecalibratedPredictor(load_predictor(forest._replace(cdf_map=None)), forest.cdf_map)
    if forest.guide and forest.unguided and forest.blend:
        unguided = ForestPredictor(StoredForest(forest.features, forest.outcome, forest.unguided))
        guided = GuidedPredictor(forest, forest.guide)
        return MixturePredictor(guided, unguided, forest.blend.share.item())
    if forest.guide:
        return GuidedPredictor(forest, forest.guide)
    return CpmPredictor(forest, forest.cpm) if forest.cpm else ForestPredictor(forest)


def predictor_from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Predictor:
    """Check a forest's stored arrays, and return its predictor."""
    return load_predictor(StoredForest.from_arrays(arrays))
