"""Why a patient's prediction differs from a reference profile's, feature by feature."""

from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from app.datasets.encoding.profiles import Features
from app.errors import Fault, InputError
from app.models.model import Model, example_features
from app.models.prediction_arrays import of_events
from app.models.predictions import PredictionWarning, Probability, Quantile, Question, as_json
from app.models.shapley import MAX_PLAYERS, ShapleyValues, shapley_values
from engine.data import CensoredValues, to_keys
from engine.kernels import Booleans, Floats, Integers
from engine.predicting import answer
from engine.warnings import ForestWarning

NOTE = (
    "This describes the model. It does not show cause and effect. It divides the difference "
    "between two predictions among the features."
)
_HIDDEN = "{} cannot be explained, because {} hides it for {}."
_BETWEEN = "some profiles between the patient and the reference"
_NO_DISTANCES = "Quantiles cannot be explained, because {}. Ask for a threshold."


class Contribution(TypedDict):
    """One feature's part of the difference."""

    feature: str
    contribution: float
    standard_error: Annotated[
        float,
        Field(description="The error that comes from sampling. It is zero for the exact method."),
    ]


class _Shared(TypedDict):
    contributions: Annotated[
        list[Contribution] | None,
        Field(
            description="The contributions, largest first. They add up to `patient` minus "
            "`reference`."
        ),
    ]
    why_not: Annotated[str | None, Field(description="Why `contributions` is null.")]


class ExplainedProbability(_Shared):
    """A threshold's probability. Where a limit hides one, it is null and has bounds."""

    threshold: str
    reference: float | None
    patient: float | None
    reference_bounds: tuple[float, float] | None
    patient_bounds: tuple[float, float] | None


class ExplainedQuantile(_Shared):
    """A quantile. One that is beyond a limit, or is an ordinal label, is null and has its text."""

    level: float
    reference: float | None
    patient: float | None
    reference_text: str
    patient_text: str


class Explanation(TypedDict):
    """Shapley values of the model's own predictions."""

    model: str
    version: int
    unit: str | None
    cause: Annotated[
        str | None, Field(description="The competing risk that the probabilities are about.")
    ]
    method: Literal["exact", "sampled"]
    note: Annotated[str, Field(examples=[NOTE])]
    reference: dict[str, float | str | bool | None]
    probabilities: list[ExplainedProbability]
    quantiles: list[ExplainedQuantile]
    warnings: list[PredictionWarning]


def explain(
    model: Model, features: Features, reference: Features | None, question: Question, n_jobs: int
) -> Explanation:
    """Attribute the difference from a reference (by default, the typical patient) to features."""
    encoded = model.encode(features)
    rows, owners = (
        np.array([_read_reference(model, features, reference), encoded]),
        model.encoder.owners,
    )
    keys = to_keys(rows[:, : len(owners)], model.predictor.forest.features)
    # A feature joins with all of its summaries at once.
    number_of = {name: j for j, name in enumerate(dict.fromkeys(owners))}
    players = np.array([number_of[owner] for owner in owners])
    differing = np.unique(players[keys[0] != keys[1]])
    if len(differing) > MAX_PLAYERS:
        message = f"{len(differing):,} features differ from it, and the limit is {MAX_PLAYERS:,}."
        raise InputError("The request cannot be answered.", [Fault("reference", message)])
    columns = np.flatnonzero(np.isin(players, differing))
    asked = question.after(sum(encoded[len(owners) :]))
    predict = partial(_predict_coalitions, model, keys, columns, asked, n_jobs)
    joins_with = differing.searchsorted(players[columns])
    shapley = shapley_values(lambda joined: predict(joined[:, joins_with]), len(differing))
    base, patient = model.predict_rows(rows, question)
    attribution = _Attribution(model, differing, shapley)
    for warning in base["warnings"]:
        warning["message"] = f"In the reference: {warning['message']}"
    events = zip(base["probabilities"], patient["probabilities"], strict=True)
    pairs = zip(base["quantiles"], patient["quantiles"], strict=True)
    quantiles = enumerate(pairs, len(question.thresholds))
    return {
        "model": model.name,
        "version": model.number,
        "unit": model.details.spec.outcome.unit,
        "cause": model.cause_of(question),
        "method": "exact" if shapley.standard_errors is None else "sampled",
        "note": NOTE,
        "reference": dict(example_features(model.details) if reference is None else reference),
        "probabilities": [attribution.probability(at, *pair) for at, pair in enumerate(events)],
        "quantiles": [attribution.quantile(at, *pair) for at, pair in quantiles],
        "warnings": [*patient["warnings"], *base["warnings"], *attribution.warnings],
    }


def _read_reference(model: Model, patient: Features, reference: Features | None) -> list[float]:
    try:
        return model.encoder.encode_reference(patient, reference)
    except InputError as error:
        raise error.within("reference", instead_of="features") from None


def _predict_coalitions(
    model: Model,
    keys: Integers,
    differing: Integers,
    question: Question,
    n_jobs: int,
    coalitions: Booleans,
) -> Floats:
    """(coalitions, thresholds then levels): predictions for mixes of two rows. NaN is censored."""

    def predict(rows: slice) -> Floats:
        mixed = np.tile(keys[0], (len(coalitions[rows]), 1))
        mixed[:, differing] = np.where(coalitions[rows], *keys[::-1, differing])
        answers = answer(model.predictor, mixed, question)
        least, most = of_events(answers.bounds, question).transpose(2, 0, 1)
        quantiles = CensoredValues.from_codes(answers.quantiles, answers.censoring)
        least, most = np.hstack([least, quantiles.lower]), np.hstack([most, quantiles.upper])
        return np.where(least == most, least, np.nan)

    return np.concatenate([*model.predictor.map_blocks(predict, len(coalitions), n_jobs)])


class _Attribution:
    """Formats Shapley values for the answer, and warns of those that censoring leaves undefined."""

    def __init__(self, model: Model, differing: Integers, shapley: ShapleyValues) -> None:
        self._names, self._outcome = list(model.details.spec.features), model.encoder.outcome
        self._values, self._errors = np.zeros((2, len(self._names), shapley.values.shape[1]))
        self._values[differing] = shapley.values
        if shapley.standard_errors is not None:
            self._errors[differing] = shapley.standard_errors
        self.warnings: list[PredictionWarning] = []

    def probability(self, j: int, base: Probability, patient: Probability) -> ExplainedProbability:
        ends = base["probability"], patient["probability"]
        return {
            "threshold": patient["threshold"],
            "reference": ends[0],
            "patient": ends[1],
            "reference_bounds": base["bounds"],
            "patient_bounds": patient["bounds"],
            **self._shared(j, f"P({patient['threshold']})", *ends),
        }

    def quantile(self, at: int, base: Quantile, patient: Quantile) -> ExplainedQuantile:
        ends = [
            None if one["comparator"] or isinstance(one["value"], str) else one["value"]
            for one in (base, patient)
        ]
        subject = "The median" if patient["level"] == 0.5 else f"The quantile at {patient['level']}"
        why_not = self._outcome.why_no_distances
        refusal = self._unexplained(_NO_DISTANCES.format(why_not)) if why_not else None
        return {
            "level": patient["level"],
            "reference": ends[0],
            "patient": ends[1],
            "reference_text": base["text"],
            "patient_text": patient["text"],
            **(refusal or self._shared(at, subject, *ends)),
        }

    def _shared(self, at: int, subject: str, base: float | None, patient: float | None) -> _Shared:
        values, errors = self._values[:, at].tolist(), self._errors[:, at].tolist()
        hidden = ["the patient"] * (patient is None) + ["the reference"] * (base is None)
        if hidden or np.isnan(values).any():
            cause, whom = self._outcome.censored_by, " and ".join(hidden) or _BETWEEN
            return self._unexplained(_HIDDEN.format(subject, cause, whom))
        contributions: list[Contribution] = [
            {"feature": self._names[j], "contribution": values[j], "standard_error": errors[j]}
            for j in np.argsort(-np.abs(values), kind="stable").tolist()
        ]
        return {"contributions": contributions, "why_not": None}

    def _unexplained(self, reason: str) -> _Shared:
        warning = as_json(ForestWarning("not_explained", reason))
        if warning not in self.warnings:
            self.warnings.append(warning)
        return {"contributions": None, "why_not": reason}
