"""One request for predictions, from its bytes to its answer's."""

import asyncio
from collections.abc import Callable
from typing import Any, Self

from fastapi import Request, Response
from pydantic import ValidationError
from pydantic_core import to_json

from app.api.bodies import parse_body, read_body
from app.api.parameters import requested_version
from app.api.problems import RefusalError, problem, validation_faults
from app.api.schemas import BatchRequest, Options, Patient, PredictRequest, WhatIfRequest
from app.api.served import Served
from app.api.service import Service
from app.errors import Fault, InputError
from app.models.inputs import PredictionWarning
from app.models.predictions import Prediction, Question
from app.models.what_if import default_values, what_if
from models_store import PRODUCTION

_SMALL_BODY = 1 << 16


class Call:
    """One request to one loaded version."""

    def __init__(self, service: Service, served: Served, raw: bytes, stuck_at: int | None) -> None:
        self._service, self._settings, self._raw = service, service.settings, raw
        self._model, self._is_quick = served.model, served.is_quick and len(raw) < _SMALL_BODY
        self._warnings: list[PredictionWarning] = []
        if stuck_at is not None:
            message = f"Version {stuck_at} was promoted but failed to load, so this is the old one."
            self._warnings.append({"code": "stale_version", "feature": None, "message": message})

    @classmethod
    async def begin(cls, request: Request) -> Self:
        """Find the version, and read the body."""
        service: Service = request.app.state.service
        name, reference = request.path_params["name"], requested_version(request)
        reference = PRODUCTION if reference is None else reference
        served = service.models.find(name, reference)
        served = served or await asyncio.to_thread(service.models.fetch, name, reference)
        request.scope["state"]["facts"].update(model=name, version=served.model.number)
        raw = await read_body(request, service.settings)
        return cls(service, served, raw, service.models.stuck.get((name, reference)))

    async def run(self, answer: Callable[[], Response]) -> Response:
        """Answer at once if that is quicker than handing over to a thread."""
        return answer() if self._is_quick else await asyncio.to_thread(answer)

    def one(self) -> Response:
        """Answer a `PredictRequest`."""
        body = parse_body(self._raw, PredictRequest, self._settings)
        prediction = self._model.predict(body.features, self._question(body, cdf=body.cdf))
        return self._respond(to_json(self._noted(prediction)))

    def batch(self) -> Response:
        """Answer a `BatchRequest`."""
        body = parse_body(self._raw, BatchRequest, self._settings)
        _limit("patients", len(body.patients), self._settings.max_batch_rows, 413)
        question = self._question(body, cdf=body.cdf)
        patients = [_patient(given) for given in body.patients]
        answers = self._model.predict_each(
            [p.features for _, p in patients if isinstance(p, Patient)], question
        )
        entries, size = [], 0
        for patient_id, patient in patients:
            answer = next(answers) if isinstance(patient, Patient) else patient
            if isinstance(answer, InputError):
                entry: Any = {"error": problem(422, answer.summary, answer.faults)}
            else:
                entry = self._noted(answer)
            entries.append(to_json({"id": patient_id, **entry}))
            size += len(entries[-1])
            self._check_size(size)
        head = to_json({"model": self._model.name, "version": self._model.number})
        return self._respond(b'%b,"predictions":[%b]}' % (head[:-1], b",".join(entries)))

    def what_if(self) -> Response:
        """Answer a `WhatIfRequest`."""
        body = parse_body(self._raw, WhatIfRequest, self._settings)
        values = body.values or default_values(self._model, body.feature)
        _limit("values", len(values), self._settings.max_what_if_values)
        answer = what_if(
            self._model, body.features, body.feature, values, self._question(body, cdf=False)
        )
        answer["warnings"] += self._warnings
        return self._respond(to_json(answer))

    def _question(self, options: Options, *, cdf: bool) -> Question:
        _limit("quantiles", len(options.quantiles or ()), self._settings.max_quantiles)
        _limit("thresholds", len(options.thresholds or ()), self._settings.max_thresholds)
        return self._model.question(
            options.quantiles, options.thresholds, cdf=cdf, confidence=options.confidence
        )

    def _noted(self, prediction: Prediction) -> Prediction:
        """Count a prediction, and add what the server has to say of it."""
        metrics, labels = self._service.metrics, (self._model.name, self._model.number)
        metrics.predictions(*labels).inc()
        for warning in prediction["warnings"]:
            if warning["code"] == "outside_training_range":
                metrics.out_of_range(*labels, warning["feature"]).inc()
        prediction["warnings"] += self._warnings
        return prediction

    def _check_size(self, size: int) -> None:
        if size > (most := self._settings.max_response_bytes):
            advice = 'Send fewer patients, or "cdf": false.'
            raise RefusalError(413, f"The answer would have more than {most:,} bytes. {advice}")

    def _respond(self, content: bytes) -> Response:
        self._check_size(len(content))
        return Response(content, media_type="application/json")


def _patient(given: Any) -> tuple[str | int | None, Patient | InputError]:
    """A batch's entry with its id, if it has one that can be returned."""
    try:
        patient = Patient.model_validate(given)
    except ValidationError as error:
        faults = validation_faults(error.errors(include_url=False, include_input=False)[:20])
        given_id = given.get("id") if isinstance(given, dict) else None
        return given_id if type(given_id) in (str, int) else None, InputError(
            "This patient is not valid.", faults
        )
    return patient.id, patient


def _limit(field: str, count: int, most: int, status: int = 422) -> None:
    if count > most:
        fault = Fault(field, f"there are {count:,}, and the limit is {most:,}.")
        raise RefusalError(status, "The request is past a limit.", [fault])
