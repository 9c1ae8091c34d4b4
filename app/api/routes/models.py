"""Routes that describe models and move their aliases."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Request

from app.api.access import require_key
from app.api.bodies import BodyLimits, documented_body, parse_body, read_body
from app.api.parameters import BY_VERSION, VERSION_PARAMETER, RequestedVersion, no_parameters
from app.api.problems import documented
from app.api.schemas import AliasRequest, AliasResponse, ModelList, VersionList
from app.api.service import ThisService
from app.errors import Fault, InputError
from app.models import catalog
from app.models.catalog import VersionInfo
from app.models.promotion import promote
from models_store import PRODUCTION, ArtifactError, Registry
from models_store.aliases import ALIAS_NAME

router = APIRouter(tags=["models"])


@router.get("/v1/models", dependencies=[Depends(no_parameters)])
async def list_models(service: ThisService) -> ModelList:
    """List the models that are not retired, with their versions and aliases."""
    models = await service.call_registry(catalog.list_models)
    return ModelList(models=[model for model in models if not model.retired])


@router.get("/v1/models/{name}", responses=documented(404), openapi_extra=BY_VERSION)
async def get_model(name: str, version: RequestedVersion, service: ThisService) -> VersionInfo:
    """Describe a version: its features, outcome, parameters and lineage, and an example request."""
    reference = PRODUCTION if version is None else version
    return await service.call_registry(
        lambda registry: catalog.describe_versions(registry, [registry.resolve(name, reference)])[0]
    )


@router.get(
    "/v1/models/{name}/versions",
    responses=documented(404),
    openapi_extra={"parameters": [{**VERSION_PARAMETER, "description": "List only this version."}]},
)
async def list_versions(name: str, version: RequestedVersion, service: ThisService) -> VersionList:
    """Describe every version of a model, and the history of its aliases."""

    def describe(registry: Registry) -> VersionList:
        if version is None:
            found = catalog.describe_all_versions(registry, name)
        else:
            found = catalog.describe_versions(registry, [registry.resolve(name, version)])
        return VersionList(
            model=name,
            versions=found,
            history=[catalog.describe_move(move) for move in registry.history(name)],
        )

    return await service.call_registry(describe)


@router.put(
    "/v1/models/{name}/aliases/{alias}",
    responses=documented(404, 408, 413, 415),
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
    key = await require_key(service.keyring, request.headers, "admin")
    raw = await read_body(request, service.settings)
    number = parse_body(raw, AliasRequest, service.settings, BodyLimits()).version
    in_memory = {version.artifact_id for version in list(service.models.versions.cached)}
    actor = f"key {key.id} ({key.label})"
    try:
        _, move = await service.call_registry(
            lambda registry: promote(registry, name, number, alias, actor, in_memory)
        )
    except ArtifactError as error:
        raise InputError("Nothing was promoted.", [Fault("version", str(error))]) from None
    previous = move.previous if move else number
    return AliasResponse(model=name, alias=alias, version=number, previous=previous)
