"""An error as an RFC 9457 problem document, in an answer or in a line of a file."""

from collections.abc import Sequence
from http import HTTPStatus
from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from app.errors import Fault


class FieldError(TypedDict):
    """What is wrong with one field."""

    field: Annotated[str, Field(examples=["features.site"])]
    message: str


class Problem(TypedDict):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    detail: str
    errors: list[FieldError]


def problem(status: int, detail: str, faults: Sequence[Fault] = ()) -> Problem:
    """A problem document. Its detail repeats the faults, for clients that show only that."""
    return {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": " ".join([detail, *map(str, faults[:3])]),
        "errors": [{"field": fault.where, "message": fault.message} for fault in faults],
    }
