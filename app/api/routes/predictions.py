"""Routes that predict. They read their own parameters and body, to stay quick."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from app.api.bodies import Body, documented_body
from app.api.calls import Call
from app.api.parameters import VERSION_PARAMETER
from app.api.problems import documented
from app.api.schemas import BatchRequest, BatchResponse, PredictRequest, WhatIfRequest
from app.api.service import Service
from app.models.predictions import Prediction
from app.models.what_if import WhatIf


class DirectRoute(APIRoute):
    """Hands its endpoint the request, and spends no time looking for dependencies."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        """The endpoint itself."""
        return self.endpoint


router = APIRouter(
    tags=["predictions"],
    route_class=DirectRoute,
    generate_unique_id_function=lambda route: route.name,
    responses=documented(401, 403, 404, 408, 413, 415, 421, 422, 503),
)

_NAME_PARAMETER = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}


def _reading(schema: type[Body]) -> dict[str, Any]:
    name = {**_NAME_PARAMETER, "example": "vl-6m"}
    return {"parameters": [name, VERSION_PARAMETER], **documented_body(schema)}


@router.post(
    "/v1/models/{name}/predict", response_model=Prediction, openapi_extra=_reading(PredictRequest)
)
async def predict(request: Request) -> Response:
    """Predict one patient's distribution: quantiles, threshold probabilities and the CDF."""
    call = await Call.begin(request)
    return await call.at_once(call.one)


@router.post(
    "/v1/models/{name}/predict/batch",
    response_model=BatchResponse,
    openapi_extra=_reading(BatchRequest),
)
async def predict_batch(request: Request) -> Response:
    """Predict many patients, in order. One who cannot be predicted has an `error` instead."""
    service: Service = request.app.state.service
    call = await Call.begin(request)
    with service.batch_room.taken():
        return await call.in_turn(call.batch)


@router.post(
    "/v1/models/{name}/what-if", response_model=WhatIf, openapi_extra=_reading(WhatIfRequest)
)
async def what_if(request: Request) -> Response:
    """Vary one feature of one patient. This describes the model, and is no treatment effect."""
    call = await Call.begin(request)
    return await call.in_thread(call.what_if)
