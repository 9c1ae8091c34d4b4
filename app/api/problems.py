"""Error responses, as RFC 9457 problem documents."""

import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from app.errors import Fault, InputError
from app.problem import problem
from models_store import ArtifactError, DiskError, NotFoundError, RegistryError, UnavailableError

MEDIA_TYPE = "application/problem+json"
RETRY_SOON = {"Retry-After": "1"}
REGISTRY_UNREACHABLE = "The registry cannot be reached."
_MEANINGS = {
    401: "The key is missing, unknown, expired or revoked.",
    403: "The key's scope does not allow this.",
    404: "There is no such model, version, alias or report, or the model is retired.",
    408: "The body took too long to arrive.",
    413: "The request, or its answer, exceeds a limit.",
    415: "The body is compressed.",
    421: "A server without API keys was reached under a name other than localhost.",
    422: "A field cannot be used; `errors` names it.",
    503: (
        "The server is busy, or the registry cannot be reached. Retry after `Retry-After` seconds."
    ),
}
log = logging.getLogger("wrf")


class RefusalError(Exception):
    """An error that carries the HTTP status to answer with."""

    def __init__(self, status: int, detail: str, faults: Sequence[Fault] = ()) -> None:
        super().__init__(detail)
        self.status, self.detail, self.faults = status, detail, faults


REFUSALS = (InputError, RefusalError, RegistryError, RequestValidationError, HTTPException)


def problem_response(
    status: int, detail: str, faults: Sequence[Fault] = (), headers: Mapping[str, str] | None = None
) -> Response:
    """A problem document as a response."""
    default_headers = {401: {"WWW-Authenticate": "Bearer"}, 503: RETRY_SOON}.get(status)
    content = json.dumps(problem(status, detail, faults))
    return Response(content, status, headers or default_headers, MEDIA_TYPE)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI description of the error responses with these statuses."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def validation_faults(errors: Sequence[Any]) -> list[Fault]:
    """pydantic's errors as faults. They are named by field, and never repeat the input."""
    return [
        Fault(
            ".".join(str(part)[:200] for part in error["loc"]) or "body",
            {
                "extra_forbidden": "there is no such field.",
                "missing": "this field is required.",
                "int_type": "this must be a whole number, with no decimal point or quotes.",
                "value_error": error["msg"].removeprefix("Value error, "),
                "model_type": "this must be a JSON object.",
            }.get(error["type"], f"{error['msg']}."),
        )
        for error in errors
    ]


def handle_errors(app: FastAPI) -> None:
    """Answer each error that is not a bug with a problem document."""
    for kind in REFUSALS:
        app.add_exception_handler(kind, respond_to)


async def respond_to(request: Request, error: Exception) -> Response:
    """The problem document for one of the `REFUSALS`."""
    match error:
        case InputError():
            return problem_response(422, error.summary, error.faults)
        case RefusalError():
            return problem_response(error.status, error.detail, error.faults)
        case RequestValidationError():
            faults = validation_faults(error.errors())
            return problem_response(422, "The request is not valid.", faults)
        case HTTPException():
            detail = _why_no_route(request, error) or f"{error.detail}."
            return problem_response(error.status_code, detail, headers=error.headers)
        case NotFoundError():
            return problem_response(404, str(error))
        case ArtifactError():
            return problem_response(503, str(error))
        case DiskError():
            return problem_response(503, "The server cannot write to its own disk. See its log.")
        case UnavailableError():  # Its message names hosts, which is for the operator alone.
            log.warning("registry_unavailable", extra={"facts": {"cause": str(error)}})
            return problem_response(503, REGISTRY_UNREACHABLE)
    return problem_response(422, str(error))


def _why_no_route(request: Request, error: HTTPException) -> str | None:
    path = request.scope["path"]
    if error.status_code == 405 and error.headers:
        return f"This path takes {error.headers.get('Allow')}, not {request.method}."
    if error.status_code != 404:
        return None
    if path.endswith("/"):
        return "There is no such route: none ends with a slash. Leave the trailing slash out."
    if "//" in path:
        return "There is no such route: the path has two slashes in a row."
    return "There is no such route. /docs lists them."
