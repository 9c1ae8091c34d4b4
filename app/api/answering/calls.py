"""The handling of one prediction request, from the bytes of its body to those of its response."""

import asyncio
import hashlib
from collections.abc import Callable
from typing import Any, Self

from fastapi import Request, Response
from pydantic_core import to_json

from app.api import schemas
from app.api.answering.counting import FeatureCounter, Totals
from app.api.bodies import Body, BodyLimits, limit_error, parse_body, read_body, validated
from app.api.capacity import SMALL_BODY
from app.api.parameters import requested_version
from app.api.problems import RefusalError
from app.api.registry_cache.loaded import Served
from app.api.schemas import Patient
from app.api.service import Service
from app.datasets.encoding.posted_records import Posted
from app.datasets.encoding.profiles import Features, Profile
from app.errors import Fault, InputError
from app.models.explanations import explain
from app.models.predictions import Prediction, PredictionWarning, Question, as_json
from app.models.what_if import default_values, what_if
from app.problem import problem
from app.reports.schema import ReportContent
from engine.kernels import n_threads
from engine.warnings import ForestWarning
from models_store import PRODUCTION

_CHUNK = 512
_MAX_THREADS_TO_EXPLAIN = 4
_BYTES_OF_A_CONTRIBUTION = 250  # in memory, which is more than as JSON


class Call:
    """One request to one loaded version."""

    def __init__(self, service: Service, served: Served, raw: bytes, stale: str | None) -> None:
        self._service, self._settings, self._raw = service, service.settings, raw
        self._served, self._model = served, served.model
        self.version = served.version
        self._warnings: list[PredictionWarning] = []
        if stale:
            warning = ForestWarning("stale_version", f"{stale}, so the previous version answered.")
            self._warnings.append(as_json(warning))

    @classmethod
    async def begin(cls, request: Request) -> Self:
        """Read the body before resolving the version, so a slow upload gets no outdated one."""
        service: Service = request.app.state.service
        name, reference = request.path_params["name"], requested_version(request)
        reference = PRODUCTION if reference is None else reference
        raw = await read_body(request, service.settings)
        served = await service.served(name, reference)
        request.scope["state"]["facts"].update(model=name, version=served.model.number)
        return cls(service, served, raw, service.models.staleness_reason(name, reference))

    async def single(self) -> Response:
        """Answer a `PredictRequest`; on the event loop, if that is quicker than a thread."""
        if not (self._served.runs_on_event_loop and len(self._raw) < SMALL_BODY):
            return await self.in_thread(self._single)
        row, question = self._read_single()
        prediction = await self._service.micro_batcher.predict(self._model, row, question)
        return self._respond(to_json(self._record(prediction)))

    async def in_thread(self, answer: Callable[[], Response]) -> Response:
        """Answer on a thread. Large bodies take turns, so that one at a time is parsed."""
        is_large = len(self._raw) >= SMALL_BODY
        threads = self._service.batches.threads if is_large else self._service.prediction_threads
        return await asyncio.wrap_future(threads.submit(answer))

    def _single(self) -> Response:
        row, question = self._read_single()
        return self._respond(to_json(self._record(self._model.predict_rows([row], question)[0])))

    def _read_single(self) -> tuple[list[float], Question]:
        body = self._parse(schemas.PredictRequest)
        question = self._question(body, cdf=body.cdf)
        counter = self._counter(body)
        try:
            row = self._model.encode(self._profile(body, body))
        except InputError as error:
            if counter:  # Its message quotes values, and its traceback holds the body.
                counter.hold(InputError("", [Fault(where, "") for where, _ in error.faults]))
            raise
        if counter:
            counter.hold(row)
        return row, question

    def _counter(self, body: schemas.Counted) -> FeatureCounter | None:
        return self._service.drift.counter_for(self._served) if body.count_drift else None

    def batch(self) -> Response:
        """Answer a `BatchRequest`."""
        body = self._parse(schemas.BatchRequest, self._settings.max_batch_rows)
        question = self._question(body, cdf=body.cdf)
        head = to_json({"model": self._model.name, "version": self._model.number})
        content = bytearray(head[:-1] + b',"predictions":[')  # It grows in place, with no copy.
        counter, counts = self._counter(body), Totals()
        for start in range(0, len(body.patients), _CHUNK):  # Refusals take memory too.
            patients = [_validate_patient(given) for given in body.patients[start : start + _CHUNK]]
            valid = [self._profile(each, body) for _, each in patients if isinstance(each, Patient)]
            encoded = self._model.encode_each(valid)
            answers = self._model.predict_encoded(encoded, question)
            counts = counts.plus(counter.count(encoded)) if counter else counts
            for patient_id, patient in patients:
                answer = next(answers) if isinstance(patient, Patient) else patient
                if isinstance(answer, InputError):
                    entry: Any = {"error": problem(422, answer.summary, answer.faults)}
                else:
                    entry = self._record(answer)
                content += to_json({"id": patient_id, **entry}) + b","
                self._check_size(len(content))
        content[len(content) - content.endswith(b",") :] = b"]}"
        response = self._respond(memoryview(content))
        if counter:  # Only now, since a batch whose answer is too large comes again in parts.
            counter.add(counts)
        return response

    def what_if(self) -> Response:
        """Answer a `WhatIfRequest`."""
        body = self._parse(schemas.WhatIfRequest)
        patient = self._profile(body, body)
        values = body.values or default_values(self._model, body.feature, patient)
        if len(values) > (most := self._settings.max_what_if_values):
            raise limit_error("values", f"{len(values):,}", most)
        question = self._question(body, cdf=False, cause=body.cause)
        answer = what_if(self._model, patient, body.feature, values, question)
        answer["warnings"] += self._warnings
        return self._respond(to_json(answer))

    def explanation(self) -> Response:
        """Answer an `ExplainRequest`."""
        body = self._parse(schemas.ExplainRequest, n_patients=2)
        levels = [0.5] * (body.cause is None) if body.quantiles is None else body.quantiles
        given = body.event_free_until
        question = self._model.question(
            levels, body.thresholds, cause=body.cause, event_free_until=given, horizon=body.horizon
        )
        n_estimates = len(question.levels) + len(question.thresholds)
        self._check_size(n_estimates * len(self._model.details.features) * _BYTES_OF_A_CONTRIBUTION)
        n_jobs = min(n_threads(self._settings.threads or -1), _MAX_THREADS_TO_EXPLAIN)
        answer = explain(self._model, self._profile(body, body), body.reference, question, n_jobs)
        answer["warnings"] += self._warnings
        return self._respond(to_json(answer))

    def assessment(self) -> ReportContent:
        """The report that a `ReportRequest` asks for."""
        from app.reports.monitoring.posted import assess_posted  # Slow to import, and rarely used.

        body = self._parse(schemas.ReportRequest, self._settings.max_batch_rows)
        patients = []
        for at, given in enumerate(body.patients):
            try:
                patient = validated(given, schemas.KnownPatient, "The request is not valid.")
            except InputError as error:
                raise error.within(f"patients.{at}") from None
            others = patient.model_dump(
                include={"cause", "upper", "entry", "weight"}, exclude_unset=True
            )
            patients.append(
                Posted(patient.id, self._profile(patient, None), patient.outcome, others)
            )
        return assess_posted(self._model, patients, hashlib.sha256(self._raw).hexdigest())

    def _parse(self, schema: type[Body], n_patients: int = 1) -> Body:
        features = self._model.details.features
        limits = BodyLimits(n_patients, len(features), self._model.details.n_series)
        return parse_body(self._raw, schema, self._settings, limits)

    def _profile(self, patient: schemas.Described, request: schemas.Timed | None) -> Features:
        """A patient's features, with their history and times if they or the request have any."""
        horizon, as_of = patient.horizon, patient.as_of
        if request is not None:
            as_of = request.as_of if as_of is None else as_of
            if self._model.predicts_event_from_history:  # The request's horizon is a threshold.
                horizon = None if patient is request else horizon
            elif horizon is None:
                horizon = request.horizon
        if patient.history is None and horizon is None and as_of is None:
            return patient.features
        return Profile(patient.features, patient.history, horizon, as_of)

    def _question(
        self,
        options: schemas.PredictRequest | schemas.BatchRequest | schemas.WhatIfRequest,
        *,
        cdf: bool,
        cause: str | None = None,
    ) -> Question:
        return self._model.question(
            options.quantiles,
            options.thresholds,
            cdf=cdf,
            confidence=options.confidence,
            cause=cause,
            event_free_until=options.event_free_until,
            horizon=options.horizon,
        )

    def _record(self, prediction: Prediction) -> Prediction:
        """Count a prediction in the metrics, and add the server's warnings to it."""
        metrics, labels = self._service.metrics, (self._model.name, self._model.number)
        metrics.count("wrf_predictions", *labels)
        for warning in prediction["warnings"]:
            if warning["code"] == "outside_training_range":
                metrics.count("wrf_out_of_range_inputs", *labels, warning["feature"])
        prediction["warnings"] += self._warnings
        return prediction

    def _check_size(self, size: int) -> None:
        if size > (most := self._settings.max_response_bytes):
            advice = 'Send fewer patients or thresholds, or "cdf": false.'
            raise RefusalError(413, f"The answer would have more than {most:,} bytes. {advice}")

    def _respond(self, content: bytes | memoryview) -> Response:
        self._check_size(len(content))
        return Response(content, media_type="application/json")


def _validate_patient(given: Any) -> tuple[str | int | None, Patient | InputError]:
    """Validate a batch's entry. Return its id, if that is usable, and the patient or the error."""
    try:
        patient = validated(given, Patient, "This patient is not valid.")
    except InputError as error:
        given_id = given.get("id") if isinstance(given, dict) else None
        return given_id if type(given_id) in (str, int) else None, error.with_traceback(None)
    return patient.id, patient
