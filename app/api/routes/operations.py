"""Routes for the liveness and readiness probes, and for Prometheus metrics."""

from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from app.api.problems import documented
from app.api.schemas import Health, Readiness
from app.api.service import ThisService

router = APIRouter(tags=["operations"])


@router.get("/healthz", openapi_extra={"security": []})
async def health() -> Health:
    """Answers as long as the process is alive."""
    return Health(status="ok")


@router.get(
    "/readyz",
    responses={503: {"model": Readiness, "description": "No model can be served."}},
    openapi_extra={"security": []},
)
async def readiness(service: ThisService, response: Response) -> Readiness:
    """Whether to send traffic. A worker that still has loaded models is `degraded`, and ready."""
    n_loaded, n_failing = len(service.models.versions.cached), service.models.n_stale
    has_database = service.database_is_reachable
    has_store = service.models.store_poller.is_current
    status: Literal["ready", "degraded", "unavailable"] = "ready"
    if n_failing or not (has_database and has_store):
        status, response.status_code = ("degraded", 200) if n_loaded else ("unavailable", 503)
    if service.keyring.is_emptied and service.settings.auth == "keys":  # Nobody can get in.
        status, response.status_code = "unavailable", 503
    return Readiness(
        status=status,
        database_reachable=has_database,
        store_reachable=has_store,
        keys_age_seconds=round(service.keyring.poller.age, 1),
        versions_loaded=n_loaded,
        versions_failing=n_failing,
    )


@router.get("/metrics", response_class=PlainTextResponse, responses=documented(401, 421, 503))
def metrics(service: ThisService) -> Response:
    """Prometheus metrics, over all workers."""
    service.publish_state()
    return Response(service.metrics.exposition(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
