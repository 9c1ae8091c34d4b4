"""Why a patient's prediction differs from a reference profile's, feature by feature."""

from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from app.errors import Fault, InputError
from app.models.model import Features, Model, example_features
from app.models.prediction_arrays import of_events
from app.models.predictions import PredictionWarning, Probability, Quantile, Question, as_json
from app.models.shapley import MOST_PLAYERS, Shares, shapley_values
from engine.data import CensoredValues, to_keys
from engine.kernels import Booleans, Floats, Integers
from engine.predicting import answer
from engine.warnings import ForestWarning

NOTE = (
    "This describes the model, and is no cause. It shares out the difference between two "
    "predictions, and does not show what changing a feature would do."
)
_HIDDEN = "{} cannot be shared out: {} hides it for {}."
_BETWEEN = "some profiles between the patient and the reference"
_NO_DISTANCES = "Quantiles cannot be shared out: {}. Ask for a threshold."


class Contribution(TypedDict):
    """One feature's part of the difference."""

    feature: str
    contribution: float
    standard_error: Annotated[float, Field(description="From sampling. Zero where exact.")]


class _Shared(TypedDict):
    contributions: Annotated[
        list[Contribution] | None,
        Field(description="Largest first. They add up to `patient` less `reference`."),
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
    method: Literal["exact", "sampled"]
    note: Annotated[str, Field(examples=[NOTE])]
    reference: dict[str, float | str | bool | None]
    probabilities: list[ExplainedProbability]
    quantiles: list[ExplainedQuantile]
    warnings: list[PredictionWarning]


def explain(
    model: Model, features: Features, reference: Features | None, question: Question, n_jobs: int
) -> Explanation:
    """Share out the difference from a reference; by default, the cohort's typical patient."""
    rows = np.array([_read_reference(model, reference), model.encoder.encode_patient(features)])
    keys = to_keys(rows, model.predictor.forest.features)
    differing = np.flatnonzero(keys[0] != keys[1])
    if len(differing) > MOST_PLAYERS:
        message = f"{len(differing):,} features differ from it, and the limit is {MOST_PLAYERS:,}."
        raise InputError("What is asked cannot be answered.", [Fault("reference", message)])
    shares = shapley_values(
        partial(_figures_between, model, keys, differing, question, n_jobs), len(differing)
    )
    theirs, own = model.predict_rows(rows, question)
    sharing = _Sharing(model, differing, shares)
    for warning in theirs["warnings"]:
        warning["message"] = f"In the reference: {warning['message']}"
    events = zip(theirs["probabilities"], own["probabilities"], strict=True)
    quantiles = zip(theirs["quantiles"], own["quantiles"], strict=True)
    n_events = len(question.thresholds)
    return {
        "model": model.name,
        "version": model.number,
        "unit": model.details.spec.outcome.unit,
        "method": "exact" if shares.standard_errors is None else "sampled",
        "note": NOTE,
        "reference": dict(example_features(model.details) if reference is None else reference),
        "probabilities": [sharing.probability(at, *pair) for at, pair in enumerate(events)],
        "quantiles": [sharing.quantile(at, *pair) for at, pair in enumerate(quantiles, n_events)],
        "warnings": [*own["warnings"], *theirs["warnings"], *sharing.warnings],
    }


def _read_reference(model: Model, reference: Features | None) -> list[float]:
    if reference is None:
        return [feature.typical_number() for feature in model.details.features]
    try:
        return model.encoder.encode_patient(reference)
    except InputError as error:
        raise error.within("reference", instead_of="features") from None


def _figures_between(
    model: Model,
    keys: Integers,
    differing: Integers,
    question: Question,
    n_jobs: int,
    is_the_patients: Booleans,
) -> Floats:
    """(profiles, thresholds and then levels), for mixes of the two rows. NaN is hidden."""

    def figures(rows: slice) -> Floats:
        mixed = np.tile(keys[0], (len(is_the_patients[rows]), 1))
        mixed[:, differing] = np.where(is_the_patients[rows], *keys[::-1, differing])
        answers = answer(model.predictor, mixed, question)
        least, most = of_events(answers.bounds, question).transpose(2, 0, 1)
        quantiles = CensoredValues.from_codes(answers.quantiles, answers.censoring)
        least, most = np.hstack([least, quantiles.lower]), np.hstack([most, quantiles.upper])
        return np.where(least == most, least, np.nan)

    return np.concatenate([*model.predictor.map_blocks(figures, len(is_the_patients), n_jobs)])


class _Sharing:
    """Puts Shapley values into an answer's shape, and notes those that do not exist."""

    def __init__(self, model: Model, differing: Integers, shares: Shares) -> None:
        self._names, self._outcome = list(model.details.spec.features), model.encoder.outcome
        self._values, self._errors = np.zeros((2, len(self._names), shares.values.shape[1]))
        self._values[differing] = shares.values
        if shares.standard_errors is not None:
            self._errors[differing] = shares.standard_errors
        self.warnings: list[PredictionWarning] = []

    def probability(self, at: int, theirs: Probability, own: Probability) -> ExplainedProbability:
        ends = theirs["probability"], own["probability"]
        return {
            "threshold": own["threshold"],
            "reference": ends[0],
            "patient": ends[1],
            "reference_bounds": theirs["bounds"],
            "patient_bounds": own["bounds"],
            **self._shared(at, f"P({own['threshold']})", *ends),
        }

    def quantile(self, at: int, theirs: Quantile, own: Quantile) -> ExplainedQuantile:
        ends = [
            None if one["comparator"] or isinstance(one["value"], str) else one["value"]
            for one in (theirs, own)
        ]
        subject = "The median" if own["level"] == 0.5 else f"The quantile at {own['level']}"
        why_not = self._outcome.why_no_distances
        return {
            "level": own["level"],
            "reference": ends[0],
            "patient": ends[1],
            "reference_text": theirs["text"],
            "patient_text": own["text"],
            **(
                self._none(_NO_DISTANCES.format(why_not))
                if why_not
                else self._shared(at, subject, *ends)
            ),
        }

    def _shared(self, at: int, subject: str, theirs: float | None, own: float | None) -> _Shared:
        values, errors = self._values[:, at], self._errors[:, at]
        hidden = ["the patient"] * (own is None) + ["the reference"] * (theirs is None)
        if hidden or np.isnan(values).any():
            cause = self._outcome.censored_by
            return self._none(_HIDDEN.format(subject, cause, " and ".join(hidden) or _BETWEEN))
        contributions: list[Contribution] = [
            {
                "feature": self._names[j],
                "contribution": values.item(j),
                "standard_error": errors.item(j),
            }
            for j in np.argsort(-np.abs(values), kind="stable").tolist()
        ]
        return {"contributions": contributions, "why_not": None}

    def _none(self, reason: str) -> _Shared:
        warning = as_json(ForestWarning("not_explained", reason))
        if warning not in self.warnings:
            self.warnings.append(warning)
        return {"contributions": None, "why_not": reason}
