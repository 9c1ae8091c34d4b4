"""Routes that predict. They read their own parameters and body, to stay quick."""

from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api import schemas
from app.api.answering.calls import Call
from app.api.bodies import Body, documented_body
from app.api.parameters import VERSION_PARAMETER
from app.api.problems import REFUSALS, documented, respond_to
from app.api.schemas import BatchRequest, ExplainRequest, PredictRequest, WhatIfRequest
from app.api.service import Service
from app.models.explanations import Explanation
from app.models.predictions import Prediction
from app.models.what_if import WhatIf


class DirectRoutes:
    """Calls these endpoints directly, as FastAPI's routing costs a seventh of a prediction."""

    def __init__(self, app: ASGIApp) -> None:
        self._app, self._routes = app, [r for r in router.routes if isinstance(r, APIRoute)]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer a request for a prediction route, and pass on any other."""
        for route in self._routes if scope.get("method") == "POST" else ():
            if match := route.path_regex.match(scope["path"]):
                scope["route"], scope["path_params"] = route, match.groupdict()
                request = Request(scope, receive)
                try:
                    response = await route.endpoint(request)
                except REFUSALS as error:
                    response = await respond_to(request, error)
                await response(scope, receive, send)
                return
        await self._app(scope, receive, send)


router = APIRouter(
    tags=["predictions"],
    generate_unique_id_function=lambda route: route.name,
    responses=documented(401, 403, 404, 408, 413, 415, 421, 422, 503),
)


def _openapi(schema: type[Body]) -> dict[str, Any]:
    name = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
    parameters = [name | {"example": "vl-6m"}, VERSION_PARAMETER]
    return {"parameters": parameters, **documented_body(schema)}


@router.post(
    "/v1/models/{name}/predict", response_model=Prediction, openapi_extra=_openapi(PredictRequest)
)
async def predict(request: Request) -> Response:
    """Predict one patient's distribution: quantiles, threshold probabilities and the CDF."""
    call = await Call.begin(request)
    return await call.single()


@router.post(
    "/v1/models/{name}/predict/batch",
    response_model=schemas.BatchResponse,
    openapi_extra=_openapi(BatchRequest),
)
async def predict_batch(request: Request) -> Response:
    """Predict many patients, in order. One who cannot be predicted has an `error` instead."""
    service: Service = request.app.state.service
    call = await Call.begin(request)
    return await service.batches.run(call.batch)


@router.post(
    "/v1/models/{name}/what-if", response_model=WhatIf, openapi_extra=_openapi(WhatIfRequest)
)
async def what_if(request: Request) -> Response:
    """Vary one feature of one patient. This describes the model, and not a treatment's effect."""
    call = await Call.begin(request)
    return await call.in_thread(call.what_if)


@router.post(
    "/v1/models/{name}/explain", response_model=Explanation, openapi_extra=_openapi(ExplainRequest)
)
async def explain(request: Request) -> Response:
    """Attribute a patient's difference from a reference to the features, by Shapley values."""
    service: Service = request.app.state.service
    call = await Call.begin(request)
    return await service.explanations.run(call.explanation)
