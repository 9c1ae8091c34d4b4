"""Routes that describe models and move their aliases."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Request

from app.api.bodies import documented_body, parse_body, read_body
from app.api.parameters import VERSION_PARAMETER, RequestedVersion, no_parameters
from app.api.problems import documented
from app.api.schemas import AliasRequest, AliasResponse, ModelList, VersionList
from app.api.service import ThisService
from app.models import catalog
from app.models.catalog import VersionInfo
from models_store import PRODUCTION
from models_store.registry import ALIAS_NAME

router = APIRouter(tags=["models"])


@router.get("/v1/models", dependencies=[Depends(no_parameters)])
def list_models(service: ThisService) -> ModelList:
    """List the models, with their versions and aliases."""
    return ModelList(models=catalog.list_models(service.registry))


@router.get(
    "/v1/models/{name}",
    responses=documented(404),
    openapi_extra={"parameters": [VERSION_PARAMETER]},
)
def get_model(name: str, version: RequestedVersion, service: ThisService) -> VersionInfo:
    """Describe a version: its features, outcome, parameters and lineage, and an example request."""
    found = service.registry.resolve(name, PRODUCTION if version is None else version)
    return catalog.describe_versions(service.registry, [found])[0]


@router.get(
    "/v1/models/{name}/versions",
    responses=documented(404),
    openapi_extra={"parameters": [{**VERSION_PARAMETER, "description": "List only this one."}]},
)
def list_versions(name: str, version: RequestedVersion, service: ThisService) -> VersionList:
    """Describe every version of a model, and the history of its aliases."""
    registry = service.registry
    found = registry.versions(name) if version is None else [registry.resolve(name, version)]
    return VersionList(
        model=name,
        versions=catalog.describe_versions(registry, found),
        history=[catalog.describe_move(move) for move in registry.history(name)],
    )


@router.put(
    "/v1/models/{name}/aliases/{alias}",
    responses=documented(403, 404, 408, 413),
    openapi_extra=documented_body(AliasRequest),
    dependencies=[Depends(no_parameters)],
)
async def set_alias(
    name: str,
    alias: Annotated[str, Path(pattern=f"^{ALIAS_NAME.pattern}$", examples=[PRODUCTION])],
    request: Request,
    service: ThisService,
) -> AliasResponse:
    """Point an alias at a version. This needs an admin key, and the history records which."""
    key = await service.keyring.require_admin(request.headers)
    body = parse_body(await read_body(request, service.settings), AliasRequest, service.settings)
    move = await asyncio.to_thread(
        service.registry.promote,
        name,
        body.version,
        alias=alias,
        actor=f"key {key.id} ({key.label})",
    )
    previous = move.previous if move else body.version
    return AliasResponse(model=name, alias=alias, version=body.version, previous=previous)
