"""A loaded version: features in, prediction out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Self

import numpy as np
from pydantic import ValidationError

from app.datasets.encoding.encoder import REFUSED_FEATURES
from app.datasets.encoding.history import encoder_for
from app.datasets.encoding.profiles import Features
from app.errors import Fault, InputError
from app.models.consistency import check_match
from app.models.details import Details
from app.models.formatting import Formatter
from app.models.margins import copula_from
from app.models.percentiles import Percentiles
from app.models.prediction_arrays import PredictionArrays, of_events, summarise
from app.models.predictions import DEFAULT_QUANTILES, Prediction, Question, as_json
from app.models.questions import parse_question, why_no_intervals, with_horizon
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
    why_not_event_free,
)
from models_store import Artifact, ArtifactError, Registry, Stored, Version

_QUESTIONS_CACHED = 32

Encoded = list[float] | InputError


class Model:
    """One version, checked and ready to predict from any number of threads."""

    def __init__(self, name: str, number: int, artifact: Artifact) -> None:
        try:
            self.details = Details.model_validate(artifact.details)
            censoring_forests, arrays = CensoringForests.split_off(artifact.arrays)
            forest = StoredForest.from_arrays(arrays)
            check_match(self.details, forest)
            if forest.features.had_missing.any() and not forest.copula:
                forest = forest._replace(copula=copula_from(self.details, forest))
            self.predictor = load_predictor(forest)
        except ForestError as error:
            raise ArtifactError(str(error)) from None
        except ValidationError:
            raise ArtifactError("its details are not valid.") from None
        self.name, self.number = name, number
        self.n_bytes = sum(a.nbytes for a in artifact.arrays.values()) + self.predictor.table_bytes
        self.encoder = encoder_for(self.details.spec, self.details.columns)
        self._n_columns = len(self.details.columns)
        percentiles = Percentiles(self.details.spec.outcome, self.details.percentiles)
        origin = time_origin(forest.outcome)
        self._formatter = Formatter(name, number, self.encoder.outcome, origin, percentiles)
        self._has_mean = self.details.outcome_type == "numeric"
        self._checks = prediction_checks(
            self.predictor,
            censoring_forests,
            self.encoder.owners,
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
        confidence = None if why_no_intervals(self.details, self.predictor) else 0.95
        question = self.question(thresholds=[f"<={first}"], cdf=True, confidence=confidence)
        typical = self.encoder.encode_patient(self.encoder.typical_patient())
        unknown = np.array(typical)
        unknown[np.flatnonzero(self.predictor.forest.features.can_be_unknown)] = np.nan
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
        horizon: float | None = None,
    ) -> Question:
        """Check what is asked. None asks for the usual quantiles, or the spec's thresholds.

        A ``horizon`` adds the risk by then, where the model predicts an event from a history.
        """
        if horizon is not None and self.predicts_event_from_history:
            thresholds = with_horizon(self.encoder, thresholds, horizon)
        levels = DEFAULT_QUANTILES * (cause is None) if quantiles is None else tuple(quantiles)
        texts = None if thresholds is None else tuple(thresholds)
        return self._question(levels, texts, cdf, confidence, cause, event_free_until)

    @property
    def predicts_event_from_history(self) -> bool:
        """Whether a horizon belongs to the question, and rows end in the gap since the landmark."""
        return self.details.spec.history is not None and self.details.spec.outcome.is_time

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

    def encode(self, features: Features) -> list[float]:
        """Encode one patient. Raises `InputError` if the model cannot answer for them."""
        row = self.encoder.encode_patient(features)
        if len(row) > self._n_columns and (reason := self.why_not_after(row[-1])):
            raise InputError(REFUSED_FEATURES, [Fault("as_of", reason)])
        return row

    def why_not_after(self, gap: float) -> str | None:
        """Why an event cannot be predicted so long after the landmark, if it cannot."""
        if gap and why_not_event_free(self.predictor.forest.outcome, gap):
            return f"the last result is {gap:.6g} before it, longer than training followed anyone."
        return None

    def encode_each(self, patients: Sequence[Features]) -> list[Encoded]:
        """Encode each patient as a row, or as the error that refuses them."""
        encoded: list[Encoded] = []
        for features in patients:
            try:
                encoded.append(self.encode(features))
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
        if X.shape[1] > self._n_columns:
            return self._predict_after_gaps(X[:, :-1], X[:, -1], question)
        keys, size = to_keys(X, self.predictor.forest.features), self.predictor.block_size
        if distinct := distinct_rows(keys):
            return self.predict_arrays(X[distinct[0]], question).take(distinct[1])
        if len(X) <= size:
            return self._predict_block(X, keys, question)
        blocks = [slice(start, start + size) for start in range(0, len(X), size)]
        parts = [self._predict_block(X[block], keys[block], question) for block in blocks]
        return PredictionArrays.join(parts)

    def _predict_after_gaps(self, X: Floats, gaps: Floats, question: Question) -> PredictionArrays:
        """Predict given no event in each row's gap, and count all times from the gap's end."""
        order = np.argsort(gaps, kind="stable")
        distinct, starts = np.unique(gaps[order], return_index=True)
        parts = [
            self.predict_arrays(X[rows], question.after(gap)).counted_from(gap)
            for gap, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)
        ]
        return PredictionArrays.join(parts).take(np.argsort(order))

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
