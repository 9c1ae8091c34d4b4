"""What a new model learns of its features and their summaries, from the landmarks that it uses."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from app.datasets.bins import Bins
from app.datasets.cells import Cells
from app.datasets.encoding.series import AGE, SeriesEncoder, is_ordered, summaries_of
from app.datasets.summaries import Feature, SeriesModel, describe_feature
from app.specs.spec import FeatureSpec, Spec
from app.tables.names import level_key
from engine.data import Landmarks, MixedModel, Series
from engine.kernels import Floats

_NEVER_KNOWN = (
    "no value of it is known at any landmark. Check its rows, or leave it out of the spec."
)


def learn_columns(
    spec: Spec,
    series: Mapping[str, Series],
    levels: Mapping[str, Sequence[str]],
    landmarks: Landmarks,
    horizons: Floats,
    cells: Cells,
) -> tuple[list[Feature], dict[str, Series]]:
    """Describe every column. The series are returned too, coded by the levels that are kept."""
    features, recoded = [], {}
    for name, declared in spec.features.items():
        recoded[name], seen = _with_seen_levels(series[name], levels.get(name), landmarks)
        last = recoded[name].last_known(landmarks)[0]
        if np.isnan(last).all():
            cells.refuse_column(name, _NEVER_KNOWN)
            continue
        feature = describe_feature(name, declared, last, seen)
        if declared.history:
            feature = _with_series_model(spec, feature, recoded[name], landmarks, last)
        features.append(feature)
    cells.raise_faults()
    X = np.full((len(horizons), len(features) + len(summaries_of(spec))), np.nan)
    X[:, -1] = horizons  # For a time to an event, these are zeros that a summary overwrites.
    for feature in (feature for feature in features if feature.history):
        SeriesEncoder(spec, feature).fill(X, recoded[feature.name], landmarks, horizons)
    for j, summary in enumerate(summaries_of(spec), len(features)):
        owner = spec.features.get(summary.owner)
        label = {AGE: f"The time since the last {summary.owner}", "": "The horizon"}.get(
            summary.kind
        )
        declared = FeatureSpec(type="numeric", optional=bool(owner and owner.optional))
        column = describe_feature(summary.name, declared, X[:, j], None)
        features.append(column.model_copy(update={"label": label or summary.name}))
    return features, recoded


def _with_seen_levels(
    series: Series, levels: Sequence[str] | None, landmarks: Landmarks
) -> tuple[Series, list[str] | None]:
    """Keep the levels that are the last known at some landmark. Any other counts as a new one."""
    if not levels:
        return series, None
    last = series.last_known(landmarks)[0]
    seen = np.unique(last[~np.isnan(last)]).astype(np.int64)
    codes = np.full(len(levels) + 1, float(len(seen)))
    codes[seen] = np.arange(len(seen))
    return series._replace(values=codes[series.values.astype(np.int64)]), [levels[k] for k in seen]


def _with_series_model(
    spec: Spec, feature: Feature, series: Series, landmarks: Landmarks, last: Floats
) -> Feature:
    """Learn the normal scores of a feature's values, and the mixed model of their series."""
    model = SeriesModel(scores=[], variances=None)
    if is_ordered(spec, feature.name):
        points, last = Bins(feature).edges, last[~np.isnan(last)]
        positions = points
        if feature.levels:
            order = {level_key(text): at for at, text in enumerate(spec.outcome.levels or ())}
            positions = np.array([order.get(level_key(text), -1) for text in feature.levels])
            points, last = np.arange(float(len(positions))), positions[last.astype(np.int64)]
        last = np.sort(last)
        midranks = (last.searchsorted(positions) + last.searchsorted(positions, "right") + 1) / 2
        scores = (round(NormalDist().inv_cdf(rank / (len(last) + 1)), 3) for rank in midranks)
        model = SeriesModel(scores=list(zip(points.tolist(), scores, strict=True)), variances=None)
        scored = SeriesEncoder(spec, feature.model_copy(update={"history": model})).scored(series)
        model = SeriesModel(scores=model.scores, variances=MixedModel.fit(scored, landmarks))
    return feature.model_copy(update={"history": model})
