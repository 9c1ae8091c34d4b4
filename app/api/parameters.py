"""The `?version=` parameter that routes on a model share."""

from typing import Annotated, Any

from fastapi import Depends, Request

from app.errors import Fault, InputError

VERSION_PARAMETER: dict[str, Any] = {
    "name": "version",
    "in": "query",
    "description": "A version's number, or an alias. Left out: the alias `production`.",
    "schema": {"type": "string"},
}
BY_VERSION = {"parameters": [VERSION_PARAMETER]}  # as a route's `openapi_extra`


def requested_version(request: Request) -> str | None:
    """The requested version. A misspelt parameter is refused: it would get the default version."""
    if not request.scope["query_string"]:
        return None
    return only_parameters(request, "version").get("version")


def only_parameters(request: Request, *names: str) -> dict[str, str]:
    """Return the query parameters, and refuse any that is repeated or not among ``names``."""
    given = request.query_params.multi_items()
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
