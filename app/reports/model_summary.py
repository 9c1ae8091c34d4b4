"""What a report says of how its model was made: the tuning, and the guide's effects."""

from collections.abc import Sequence

import numpy as np

from app.datasets.summaries import Feature
from app.privacy import SMALLEST_GROUP
from app.reports import schema
from engine.assessment import Tuning
from engine.data import Cohort, to_keys
from engine.predicting import Predictor

_MAX_FEATURES = 50
_MAX_LEVELS = 30


def tuning_table(tuning: Tuning, cause: str | None = None) -> list[schema.TuningCandidate]:
    """Every setting that was tried, and then the blend of two of them, if that was chosen."""
    chosen, blend = tuning.chosen, tuning.parameters.blend
    best = None if blend else chosen
    table = [
        schema.TuningCandidate(**tried._asdict(), cause=cause, score=score, chosen=tried == best)
        for tried, score in tuning.scores.items()
    ]
    if blend and chosen and tuning.chosen_score is not None:
        settings = {**chosen._asdict(), "blend": dict(blend), "cause": cause}
        table.append(schema.TuningCandidate(**settings, score=tuning.chosen_score, chosen=True))
    return table


def tuning_summary(tuning: Tuning) -> schema.TuningSummary | None:
    """What the guide alone, the forest alone and the choice each scored."""
    if tuning.chosen_score is None:
        return None
    plain = [score for setting, score in tuning.scores.items() if setting.guide == "none"]
    return schema.TuningSummary(
        guide_alone=tuning.guide_alone,
        forest_alone=min(plain, default=None),
        chosen=tuning.chosen_score,
    )


def guide_effects(
    predictor: Predictor, cohort: Cohort, features: Sequence[Feature], order: Sequence[int]
) -> schema.GuideFigures | None:
    """The terms of the guide's linear predictor, for the first columns in ``order``."""
    if (model := predictor.additive_model) is None:
        return None
    typical_row = [0.0 if f.levels else f.number(f.typical) for f in features]

    def effect(j: int, feature: Feature) -> schema.Effect:
        codes = _common_codes(cohort, j, len(feature.levels)) if feature.levels else []
        points = codes if feature.levels else list(map(feature.number, feature.grid or []))
        had_missing = bool(cohort.features.had_missing[j])
        rows = np.tile(typical_row, (len(points) + had_missing, 1))
        rows[:, j] = [*points, *[np.nan] * had_missing]
        found = model.effects_at(j, to_keys(rows, cohort.features)[:, j]).tolist()
        labels = feature.level_labels or feature.levels or []
        return schema.Effect(
            feature=feature.name,
            values=[labels[code] for code in codes] if feature.levels else feature.grid or [],
            effects=found[: len(points)],
            if_missing=found[-1] if had_missing else None,
        )

    columns = order[:_MAX_FEATURES]
    return schema.GuideFigures(link=model.link, effects=[effect(j, features[j]) for j in columns])


def _common_codes(cohort: Cohort, j: int, n_levels: int) -> list[int]:
    """The codes of the largest levels. A rare level's effect would disclose its few patients."""
    pairs = np.unique(cohort.keys[:, j] * cohort.n_patients + cohort.patient_of_row)
    counts = np.bincount(pairs // cohort.n_patients, minlength=n_levels)[:n_levels]
    largest = np.argsort(-counts, kind="stable")[:_MAX_LEVELS]
    return sorted(largest[counts[largest] >= SMALLEST_GROUP].tolist())
