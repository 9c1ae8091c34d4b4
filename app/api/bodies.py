"""Reading a JSON body within limits.

FastAPI's own reader would parse a batch on the event loop, take any depth of nesting, and let a
repeated key overwrite the first without a word. Parsed, three bytes of JSON can take seventy of
memory, so a body's shape is measured before any of it is built.
"""

import asyncio
import re
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from fastapi import Request
from jiter import from_json
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from app.api.problems import RefusalError, validation_faults
from app.api.settings import ServerSettings
from app.datasets.encoding.profiles import MAX_HISTORY
from app.errors import Fault, InputError

Body = TypeVar("Body", bound=BaseModel)

_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{},"'))
_SLACK = 5000  # values allowed past the limits, so that validation can name a small excess exactly
_LONGEST_HISTORIES = 20
_SIGNATURES = {b"\x1f\x8b": "compressed with gzip", b"\xff\xfe": "UTF-16", b"\xfe\xff": "UTF-16"}


class BodyLimits(NamedTuple):
    """The most patients and features that a route's body may hold."""

    patients: int = 1
    features: int = 0
    series: int = 0  # the features that have a history

    @property
    def entries(self) -> int:
        """The most entries that all of the histories together may have."""
        return MAX_HISTORY * min(self.patients, _LONGEST_HISTORIES) * bool(self.series)


async def read_body(request: Request, settings: ServerSettings) -> bytes:
    """Read the body, and refuse it as soon as it is known to exceed the size limit."""
    limit, body, headers = settings.max_body_bytes, bytearray(), dict(request.scope["headers"])
    if headers.get(b"content-encoding", b"").lower() not in (b"identity", b"utf-8", b""):
        advice = "Send the body uncompressed: no Content-Encoding, such as gzip, is read here."
        raise RefusalError(415, advice)
    declared = headers.get(b"content-length", b"")
    if not declared.isdigit() or int(declared) <= limit:
        try:
            async with asyncio.timeout(settings.body_timeout_seconds):
                while len(body) <= limit:
                    message = await request.receive()
                    if message["type"] == "http.disconnect":
                        raise ClientDisconnect
                    body += message.get("body", b"")
                    if len(body) <= limit and not message.get("more_body"):
                        return bytes(body)
        except (TimeoutError, ClientDisconnect):
            raise RefusalError(408, "The body did not arrive whole, or in time.") from None
    raise RefusalError(413, f"The body may have at most {limit:,} bytes.")


def parse_body(
    raw: bytes, schema: type[Body], settings: ServerSettings, limits: BodyLimits
) -> Body:
    """Parse and validate a body, or raise an error that names the fields at fault."""
    raw = raw.removeprefix(b"\xef\xbb\xbf")
    if kind := _SIGNATURES.get(raw[:2]):
        raise _malformed(f"it is {kind}, not valid UTF-8.")
    _check_shape(raw, settings, limits)
    try:
        document = from_json(raw, cache_mode="keys", catch_duplicate_keys=True)
    except ValueError as error:
        raise _malformed(_why_not_json(str(error))) from None
    if isinstance(document, dict) and list in map(type, document.values()):
        for field, (limit, status) in _list_limits(settings).items():
            given = document.get(field)
            if isinstance(given, list) and len(given) > limit and field in schema.model_fields:
                raise limit_error(field, f"{len(given):,}", limit, status)
    return validated(document, schema, "The request is not valid.")


def validated(document: Any, schema: type[Body], refusal: str) -> Body:
    """Validate a parsed document against its schema, or raise `InputError`."""
    if isinstance(document, dict) and not document.keys() <= _fields_of(schema):
        # pydantic builds an error for each unknown field, with several copies of its name.
        document = {name[:200]: value for name, value in islice(document.items(), 100)}
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        faults = validation_faults(error.errors(include_url=False, include_input=False))
        raise InputError(refusal, faults) from None


@cache
def _fields_of(schema: type[BaseModel]) -> frozenset[str]:
    return frozenset(schema.model_fields)


def limit_error(field: str, count: str, limit: int, status: int = 422) -> RefusalError:
    """The error for a list that is longer than its limit."""
    fault = Fault(field, f"there are {count}, and the limit is {limit:,}.")
    return RefusalError(status, "The request exceeds a limit.", [fault])


def documented_body(schema: type[BaseModel]) -> dict[str, Any]:
    """The OpenAPI description of a body that `parse_body` reads."""
    reference = {"$ref": f"#/components/schemas/{schema.__name__}"}
    content = {"application/json": {"schema": reference}}
    return {"requestBody": {"required": True, "content": content}}


def _list_limits(settings: ServerSettings) -> dict[str, tuple[int, int]]:
    """Each list's greatest length, and the status that refuses a longer one."""
    return {
        "patients": (settings.max_batch_rows, 413),
        "quantiles": (settings.max_quantiles, 422),
        "thresholds": (settings.max_thresholds, 422),
        "values": (settings.max_what_if_values, 422),
    }


def _check_shape(raw: bytes, settings: ServerSettings, limits: BodyLimits) -> None:
    if len(raw) < _SLACK and raw.count(b"{") + raw.count(b"[") <= settings.max_json_depth:
        return
    unescaped = raw.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    structure = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)].tobytes()
    del marks, is_quote
    brackets = structure.translate(bytes(_DEPTH_CHANGE), b",")
    # Eight bits are enough: the depth passes any allowed one before it overflows.
    depths = np.frombuffer(brackets, np.int8).cumsum(dtype=np.int8)
    if depths.max(initial=0) > settings.max_json_depth:
        raise _malformed(f"it is nested more than {settings.max_json_depth} deep.")
    options = settings.max_quantiles + settings.max_thresholds + settings.max_what_if_values
    max_values = limits.patients * (limits.features + 8) + options + _SLACK
    max_values += limits.entries * (limits.series + 1) + 3 * limits.patients * bool(limits.series)
    n_containers = len(brackets) - brackets.count(255)
    longest_run = b"," * (limits.features + options + _SLACK)
    if (
        len(structure) - len(brackets) > max_values
        or longest_run in structure
        or n_containers > 3 * limits.patients + limits.entries + _SLACK
    ):
        raise _too_many_values(raw, settings, limits)


def _too_many_values(raw: bytes, settings: ServerSettings, limits: BodyLimits) -> RefusalError:
    """Name the field at fault, if the body's beginning shows it."""
    field, given = "body", None
    with suppress(ValueError, AttributeError, KeyError):
        field, given = from_json(raw[: 1 << 16], partial_mode=True).popitem()
    limit, status = _list_limits(settings).get(field, (None, 422))
    if limit and isinstance(given, list) and len(given) > limit:
        return limit_error(field, f"at least {len(given):,}", limit, status)
    allowed = f"{limits.patients:,} patients" if limits.patients > 1 else "one patient"
    message = f"it has more values than the limit of {allowed} with {limits.features} features."
    if limits.series:
        message = f"{message[:-1]}, and {limits.entries:,} entries of history."
    fault = Fault(field[:200], message if limits.features else "it has too many values.")
    status = 413 if limits.patients > 1 else 422
    return RefusalError(status, "The request exceeds a limit.", [fault])


def _why_not_json(message: str) -> str:
    if repeated := re.match(r'Detected duplicate key "(.{0,60})', message[:100], re.DOTALL):
        return f"the key {repeated[1].partition(chr(34))[0]!r} is given twice."
    if re.search("unicode|surrogate|hex escape", message):
        return "it is not valid UTF-8."
    if message.startswith("number out of range"):
        return "a number has too many digits."
    return f"it is not JSON: {message}."


def _malformed(reason: str) -> InputError:
    return InputError("The request is not valid.", [Fault("body", reason)])
