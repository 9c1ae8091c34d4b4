"""How a prediction moves as one feature varies."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field
from typing_extensions import TypedDict

from app.datasets.encoding.profiles import Features
from app.datasets.summaries import Feature
from app.errors import Fault, InputError, suggestion
from app.models import predictions
from app.models.model import Model

NOTE = (
    "This describes the model. It shows how predictions differ between patients who differ in "
    "this feature. It does not show the effect of a treatment, or of changing the feature."
)


class WhatIfPoint(TypedDict):
    """The prediction at one value of the feature."""

    value: float | str | bool | None
    quantiles: list[predictions.Quantile]
    probabilities: list[predictions.Probability]
    mean: float | None
    levels: list[predictions.LevelProbability] | None
    causes: list[predictions.CauseIncidence] | None
    effective_neighbours: float
    warnings: list[predictions.PredictionWarning]


class WhatIf(TypedDict):
    """Predictions along one feature."""

    model: str
    version: int
    unit: str | None
    feature: str
    cause: Annotated[
        str | None, Field(description="The competing risk that the probabilities are about.")
    ]
    note: Annotated[str, Field(examples=[NOTE])]
    points: list[WhatIfPoint]
    warnings: list[predictions.PredictionWarning]


def default_values(model: Model, name: str, patient: Features) -> Sequence[float | str]:
    """The values to try if none are given: a feature's levels, or its grid of percentiles."""
    feature = _feature(model, name)
    values = feature.levels or feature.grid or [feature.typical]
    if name in model.details.spec.features:
        return values
    # The time since the last result adds to a horizon, which rules the longest ones out.
    encoded = model.encode_each([model.encoder.with_value(patient, name, v) for v in values])
    return [v for v, row in zip(values, encoded, strict=True) if isinstance(row, list)] or values


def what_if(
    model: Model,
    features: Features,
    name: str,
    values: Sequence[Any],
    question: predictions.Question,
) -> WhatIf:
    """Predict one patient at each of some values of one feature."""
    with_value, typical = model.encoder.with_value, _feature(model, name).typical
    try:
        model.encode(with_value(features, name, typical))
    except InputError as error:
        if any(fault.where != name for fault in error.faults):  # A typical horizon may not suit.
            raise
    points: list[WhatIfPoint] = []
    answers = model.predict_each([with_value(features, name, value) for value in values], question)
    for at, (value, answer) in enumerate(zip(values, answers, strict=True)):
        if isinstance(answer, InputError):
            fault = Fault(f"values.{at}", answer.faults[0].message)
            raise InputError("A value cannot be used.", [fault])
        points.append(
            {
                "value": value,
                "quantiles": answer["quantiles"],
                "probabilities": answer["probabilities"],
                "mean": answer["mean"],
                "levels": answer["levels"],
                "causes": answer["causes"],
                "effective_neighbours": answer["effective_neighbours"],
                "warnings": answer["warnings"],
            }
        )
    return {
        "model": model.name,
        "version": model.number,
        "unit": model.details.spec.outcome.unit,
        "feature": name,
        "cause": model.cause_of(question),
        "note": NOTE,
        "points": points,
        "warnings": [],
    }


def _feature(model: Model, name: str) -> Feature:
    columns = zip(model.encoder.owners, model.details.columns, strict=True)
    by_name = {owner: column for owner, column in columns if owner == column.name}
    if name not in by_name:
        fault = Fault("feature", f"the model has no such feature.{suggestion(name, by_name)}")
        raise InputError("The request cannot be answered.", [fault])
    return by_name[name]
