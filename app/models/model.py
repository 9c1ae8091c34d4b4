"""A loaded version: features in, prediction out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from pydantic import ValidationError

from app.datasets.bins import Layout
from app.datasets.encoding.encoder import Encoder
from app.datasets.summaries import Feature
from app.errors import InputError
from app.models.details import Details
from app.models.formatting import Formatter
from app.models.margins import copula_from
from app.models.prediction_arrays import PredictionArrays, of_events, summarise
from app.models.predictions import DEFAULT_QUANTILES, Prediction, Question, as_json
from app.models.questions import parse_question
from engine import ForestError
from engine.data import distinct_rows, to_keys
from engine.kernels import Floats, Integers
from engine.model import StoredForest
from engine.predicting import (
    CensoringForests,
    answer,
    checks_for,
    flag_all,
    load_predictor,
    prediction_checks,
    time_origin,
)
from models_store import Artifact, ArtifactError, Registry, Stored, Version

_QUESTIONS_CACHED = 32

Features = Mapping[str, Any]
Encoded = list[float] | InputError


class Model:
    """One version, checked and ready to predict from any number of threads."""

    def __init__(self, name: str, number: int, artifact: Artifact) -> None:
        try:
            self.details = Details.model_validate(artifact.details)
            censoring_forests, arrays = CensoringForests.split_off(artifact.arrays)
            forest = StoredForest.from_arrays(arrays)
            _check_match(self.details, forest)
            if forest.features.had_missing.any() and not forest.copula:
                forest = forest._replace(copula=copula_from(self.details, forest))
            self.predictor = load_predictor(forest)
        except ForestError as error:
            raise ArtifactError(str(error)) from None
        except ValidationError:
            raise ArtifactError("its details are not valid.") from None
        self.name, self.number = name, number
        self.n_bytes = sum(a.nbytes for a in artifact.arrays.values()) + self.predictor.table_bytes
        self.encoder = Encoder(self.details.spec, self.details.features)
        self._formatter = Formatter(name, number, self.encoder.outcome, time_origin(forest.outcome))
        self._has_mean = self.details.outcome_type == "numeric"
        self._checks = prediction_checks(
            self.predictor,
            censoring_forests,
            list(self.details.spec.features),
            self.details.data.n_patients,
            caveats=self.details.answer_warnings(),
            is_bounded=self.details.outcome_type == "ordinal",
        )
        parse = partial(parse_question, self.details, self.predictor)
        self._question = lru_cache(_QUESTIONS_CACHED)(parse)

    @classmethod
    def load(cls, registry: Registry, version: Version | Stored) -> Self:
        """Load a version from the registry."""
        artifact = registry.load(version)
        try:
            return cls(version.model, version.number, artifact)
        except ArtifactError as error:
            raise ArtifactError(f"The artifact of {version} is refused: {error}") from None

    def warm_up(self) -> None:
        """Compile or load every kernel for these very arrays, so that no request waits for it."""
        first = (self.details.spec.outcome.levels or ["0"])[0]
        confidence = None if self.predictor.why_no_intervals else 0.95
        question = self.question(thresholds=[f"<={first}"], cdf=True, confidence=confidence)
        typical = self.encoder.encode_patient(example_features(self.details))
        unknown = np.where(self.predictor.forest.features.can_be_unknown, np.nan, typical)
        for row in (typical, unknown.tolist()):
            self.predict_rows([row], question)
        if self.details.spec.outcome.is_time:
            self.predict_rows([typical], replace(question, confidence=None, event_free_until=0.0))

    def question(
        self,
        quantiles: Sequence[float] | None = None,
        thresholds: Sequence[str] | None = None,
        *,
        cdf: bool = False,
        confidence: float | None = None,
        cause: str | None = None,
        event_free_until: float | None = None,
    ) -> Question:
        """Check what is asked. None asks for the usual quantiles, or the spec's thresholds."""
        levels = DEFAULT_QUANTILES * (cause is None) if quantiles is None else tuple(quantiles)
        texts = None if thresholds is None else tuple(thresholds)
        return self._question(levels, texts, cdf, confidence, cause, event_free_until)

    def cause_of(self, question: Question) -> str | None:
        """The name of the competing risk that a question is about, if it is about one."""
        return self.details.spec.outcome.causes[question.cause - 1] if question.cause else None

    def predict_each(
        self, patients: Sequence[Features], question: Question
    ) -> Iterator[Prediction | InputError]:
        """Predict patients in order, a block at a time. A refused one gives its error."""
        size = self.predictor.block_size
        for start in range(0, len(patients), size):
            encoded = self.encode_each(patients[start : start + size])
            yield from self.predict_encoded(encoded, question)

    def encode_each(self, patients: Sequence[Features]) -> list[Encoded]:
        """Encode each patient as a row, or as the error that refuses them."""
        encoded: list[Encoded] = []
        for features in patients:
            try:
                encoded.append(self.encoder.encode_patient(features))
            except InputError as error:
                encoded.append(error.with_traceback(None))
        return encoded

    def predict_encoded(
        self, encoded: Sequence[Encoded], question: Question
    ) -> Iterator[Prediction | InputError]:
        """Like `predict_each`, for patients that `encode_each` has encoded."""
        size = self.predictor.block_size
        for block in (encoded[at : at + size] for at in range(0, len(encoded), size)):
            rows = [row for row in block if isinstance(row, list)]
            predictions = iter(self.predict_rows(rows, question) if rows else ())
            yield from (next(predictions) if isinstance(row, list) else row for row in block)

    def predict_rows(
        self, rows: Sequence[Sequence[float]] | Floats, question: Question
    ) -> list[Prediction]:
        """Predict the rows that `encoder` gives."""
        arrays = self.predict_arrays(np.asarray(rows), question)
        warning = question.confidence and self.predictor.interval_warning
        return self._formatter.predictions(arrays, question, warning.message if warning else None)

    def predict_arrays(self, X: Floats, question: Question) -> PredictionArrays:
        """Predict encoded rows as arrays. Duplicate rows are predicted once."""
        keys, size = to_keys(X, self.predictor.forest.features), self.predictor.block_size
        if distinct := distinct_rows(keys):
            return self.predict_arrays(X[distinct[0]], question).take(distinct[1])
        if len(X) <= size:
            return self._predict_block(X, keys, question)
        blocks = [slice(start, start + size) for start in range(0, len(X), size)]
        parts = [self._predict_block(X[block], keys[block], question) for block in blocks]
        return PredictionArrays.join(parts)

    def _predict_block(self, X: Floats, keys: Integers, question: Question) -> PredictionArrays:
        answers = answer(self.predictor, keys, question)
        flags = [check(answers) for check in checks_for(question, self._checks)]
        arrays = summarise(answers, flags, question, self.details.spec.outcome, self._has_mean)
        if question.confidence is not None:
            bags = self.predictor.little_bags(keys, answers.distributions, question.confidence)
            of_cdf = np.stack(bags.of_cdf(question.values, question.is_strict), axis=-1)
            arrays = arrays._replace(
                quantile_intervals=np.stack(bags.of_quantiles(question.levels), axis=-1),
                probability_intervals=of_events(of_cdf, question),
            )
            if warning := self.predictor.interval_warning:
                flags.insert(0, flag_all(warning, answers))
        for is_flagged, warnings_of, _ in (self.encoder.check_range(X), *flags):
            for row in is_flagged.nonzero()[0].tolist():
                arrays.warnings[row] += map(as_json, warnings_of(row))
        return arrays


def example_features(details: Details) -> dict[str, float | str]:
    """The cohort's medians and commonest levels."""
    return {feature.name: feature.typical for feature in details.features}


def _check_match(details: Details, forest: StoredForest) -> None:
    """The details must describe this forest, or its numbers would get the wrong names."""
    counts = [len(feature.levels or ()) for feature in details.features]
    stored, labels = forest.features, details.spec.outcome.levels
    matches = (
        [feature.name for feature in details.features] == list(details.spec.features)
        and isinstance(details.parameters.get("random_state"), int)
        and np.diff(stored.level_starts).tolist() == counts
        and stored.is_categorical.tolist() == [count > 0 for count in counts]
        and stored.levels.tolist() == [code for count in counts for code in range(count)]
        and all(map(_is_consistent, details.features))
        and stored.can_be_unknown.tolist() == [feature.nullable for feature in details.features]
        and stored.is_optional.tolist() == [feature.optional for feature in details.features]
        and stored.is_optional.tolist()
        == [spec.optional for spec in details.spec.features.values()]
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
