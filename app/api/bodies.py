"""Reading a JSON body within limits.

FastAPI's own reader would parse a batch on the event loop, take any depth of nesting, and let a
repeated key overwrite the first without a word.
"""

import asyncio
import json
import re
from typing import Any, TypeVar

import numpy as np
from fastapi import Request
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from app.api.problems import RefusalError, validation_faults
from app.api.settings import ServerSettings
from app.errors import Fault, InputError, quoted

Body = TypeVar("Body", bound=BaseModel)

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1
_NOT_BRACKETS = bytes(np.flatnonzero(_DEPTH_CHANGE == 0).tolist())


async def read_body(request: Request, settings: ServerSettings) -> bytes:
    """The body's bytes, refused as soon as they are known to be too many."""
    most, chunks, size = settings.max_body_bytes, [], 0
    declared = request.headers.get("content-length", "")
    if not declared.isdecimal() or int(declared) <= most:
        try:
            async with asyncio.timeout(settings.body_timeout_seconds):
                while size <= most:
                    message = await request.receive()
                    if message["type"] == "http.disconnect":
                        raise ClientDisconnect
                    chunks.append(message.get("body", b""))
                    size += len(chunks[-1])
                    if size <= most and not message.get("more_body"):
                        return b"".join(chunks)
        except (TimeoutError, ClientDisconnect):
            raise RefusalError(408, "The body did not arrive whole, or in time.") from None
    raise RefusalError(413, f"The body may have at most {most:,} bytes.")


def parse_body(raw: bytes, schema: type[Body], settings: ServerSettings) -> Body:
    """The body as its schema, or an `InputError` that names the fields at fault."""
    if _is_deeper_than(raw, settings.max_json_depth):
        raise _malformed(f"it is nested more than {settings.max_json_depth} deep.")
    try:
        document = _DECODER.decode(raw.decode().removeprefix("\ufeff"))
        if _SURROGATE.search(raw):
            json.dumps(document, ensure_ascii=False).encode()  # Half a pair cannot be sent back.
    except json.JSONDecodeError as error:
        raise _malformed(f"it is not JSON: {error}.") from None
    except UnicodeError:
        raise _malformed("it is not valid UTF-8.") from None
    except ValueError:
        raise _malformed("a number has too many digits.") from None
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        faults = validation_faults(error.errors(include_url=False, include_input=False)[:100])
        raise InputError("The request is not valid.", faults) from None


def documented_body(schema: type[BaseModel]) -> dict[str, Any]:
    """The OpenAPI description of a body that `parse_body` reads."""
    reference = {"$ref": f"#/components/schemas/{schema.__name__}"}
    return {
        "requestBody": {"required": True, "content": {"application/json": {"schema": reference}}}
    }


def _is_deeper_than(raw: bytes, depth: int) -> bool:
    if raw.count(b"{") + raw.count(b"[") <= depth:
        return False
    brackets = np.frombuffer(_STRING.sub(b"", raw).translate(None, _NOT_BRACKETS), np.uint8)
    return bool(_DEPTH_CHANGE[brackets].cumsum(dtype=np.int32).max(initial=0) > depth)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise _malformed(f"the key {quoted(key)} is given twice.")
            seen.add(key)
    return members


def _malformed(reason: str) -> InputError:
    return InputError("The request is not valid.", [Fault("body", reason)])


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)
