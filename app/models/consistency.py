"""The check that a version's details describe the forest that is stored with them."""

import numpy as np

from app.datasets.bins import Layout
from app.datasets.encoding.series import is_ordered, summaries_of
from app.datasets.summaries import Feature
from app.models.details import Details
from app.specs.spec import Spec
from engine import ForestError
from engine.model import StoredForest


def check_match(details: Details, forest: StoredForest) -> None:
    """The details must describe this forest, or its numbers would get the wrong names."""
    columns, spec = details.columns, details.spec
    counts = [len(feature.levels or ()) for feature in columns]
    names = [*spec.features, *(summary.name for summary in summaries_of(spec))]
    stored, labels = forest.features, details.spec.outcome.levels
    matches = (
        [feature.name for feature in columns] == names
        and isinstance(details.parameters.get("random_state"), int)
        and np.diff(stored.level_starts).tolist() == counts
        and stored.is_categorical.tolist() == [count > 0 for count in counts]
        and stored.levels.tolist() == [code for count in counts for code in range(count)]
        and all(map(_is_consistent, columns))
        and all(_has_its_series_model(spec, feature) for feature in details.features)
        and stored.can_be_unknown.tolist() == [feature.nullable for feature in columns]
        and stored.is_optional.tolist() == [feature.optional for feature in columns]
        and stored.is_optional[: len(spec.features)].tolist()
        == [feature.optional for feature in spec.features.values()]
        and (not labels or np.isin(forest.outcome.values, np.arange(len(labels))).all())
        and forest.outcome.n_causes == len(details.spec.outcome.causes)
        and (details.outcome_type == "censored" or forest.outcome.is_exact)
    )
    counted = details.feature_counts
    if counted is not None and (len(counted) != Layout(details.features).size or min(counted) < 0):
        matches = False
    if not matches or (details.recalibration is None) != (forest.cdf_map is None):
        raise ForestError("its details describe another forest.")


def _is_consistent(feature: Feature) -> bool:
    n_levels, n_labels = len(feature.levels or ()), len(feature.level_labels or ())
    return (feature.type == "categorical") == (n_levels > 0) and n_labels in (0, n_levels)


def _has_its_series_model(spec: Spec, feature: Feature) -> bool:
    if (model := feature.history) is None or not spec.features[feature.name].history:
        return not (model or spec.features[feature.name].history)
    return bool(model.scores) == bool(model.variances) == is_ordered(spec, feature.name)
