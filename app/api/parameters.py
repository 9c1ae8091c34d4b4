"""The `?version=` parameter that routes on a model share."""

from functools import lru_cache
from typing import Annotated, Any

from fastapi import Depends, Request
from starlette.datastructures import QueryParams

from app.errors import Fault, InputError

VERSION_PARAMETER: dict[str, Any] = {
    "name": "version",
    "in": "query",
    "description": "A version's number, or an alias. The default is the alias `production`.",
    "schema": {"type": "string"},
}
BY_VERSION = {"parameters": [VERSION_PARAMETER]}  # as a route's `openapi_extra`


def requested_version(request: Request) -> str | None:
    """The requested version. A misspelt parameter is refused: it would get the default version."""
    query = request.scope["query_string"]
    return _version_in(query) if query else None


def only_parameters(request: Request, *names: str) -> dict[str, str]:
    """Return the query parameters, and refuse any that is repeated or not among ``names``."""
    return _only(request.query_params, *names)


@lru_cache(maxsize=64)
def _version_in(query: bytes) -> str | None:
    """Clients that pin a version repeat one query, and parsing it takes 5% of a request's time."""
    return _only(QueryParams(query), "version").get("version")


def _only(parameters: QueryParams, *names: str) -> dict[str, str]:
    given = parameters.multi_items()
    if len(found := dict(given)) < len(given) or found.keys() - names:
        allowed = " and ".join(f"`{name}`" for name in names)
        verb = "parameters are" if names[1:] else "parameter is"
        fault = Fault("query", f"the only {verb} {allowed}, given once.")
        raise InputError("The request is not valid.", [fault])
    return found


def no_parameters(request: Request) -> None:
    """Refuse query parameters on a route that would ignore them."""
    if request.scope["query_string"]:
        raise InputError("The request is not valid.", [Fault("query", "this route takes none.")])


RequestedVersion = Annotated[str | None, Depends(requested_version)]
