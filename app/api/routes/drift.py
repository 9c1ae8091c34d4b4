"""Routes for drift detection, which compare recent patients with those of training."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import HTMLResponse

from app.api.parameters import BY_VERSION, only_parameters
from app.api.problems import documented
from app.api.service import ThisService
from app.reports.monitoring import DEFAULT_DAYS, MAX_DAYS
from app.reports.monitoring.drift import Drift, find_drift, parse_ignored
from app.web.pages import render_drift
from models_store import PRODUCTION

router = APIRouter(tags=["monitoring"], responses=documented(404))


async def _drift(
    name: str,
    request: Request,
    service: ThisService,
    days: Annotated[int, Query(ge=1, le=MAX_DAYS, description="Today included.")] = DEFAULT_DAYS,
    ignore: Annotated[
        str, Query(description="Features whose drift should raise no alarm, separated by commas.")
    ] = "",
) -> Drift:
    version = only_parameters(request, "version", "days", "ignore").get("version", PRODUCTION)
    model = (await service.served(name, version)).model
    names = parse_ignored(model, ignore, "ignore")
    return await service.call_registry(lambda found: find_drift(found.database, model, days, names))


@router.get("/v1/models/{name}/drift", openapi_extra=BY_VERSION)
async def get_drift(drift: Annotated[Drift, Depends(_drift)]) -> Drift:
    """Say which features have moved since training, and how."""
    return drift


@router.get("/v1/models/{name}/drift/html", response_class=HTMLResponse, openapi_extra=BY_VERSION)
def get_drift_page(drift: Annotated[Drift, Depends(_drift)]) -> str:
    """The same as one self-contained page."""
    return render_drift(drift)
