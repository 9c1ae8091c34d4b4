"""Middleware that gives every request an id, an access log line and metrics."""

import logging
import os
import re
import time
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.access import PROBES
from app.api.logs import log_request
from app.api.metrics import Metrics
from app.api.problems import problem_response

_REQUEST_ID = re.compile(rb"[A-Za-z0-9._-]{1,64}")
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")
log = logging.getLogger("wrf")


class ObservabilityMiddleware:
    """Logs and counts each request by its route's pattern, since a real path is client data."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer a request, and record it. Routes add to ``request.state.facts``."""
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, request_id = time.perf_counter(), _request_id(scope)
        facts: dict[str, Any] = {"request_id": request_id.decode()}
        scope.setdefault("state", {})["facts"] = facts
        method = scope["method"] if scope["method"] in _METHODS else "OTHER"
        if method == "HEAD":  # Route it as GET. uvicorn still sees HEAD, and sends no body.
            scope = {**scope, "method": "GET"}
        if root := scope.get("root_path"):  # Pages use relative URLs, so nothing needs the prefix.
            scope = {**scope, "root_path": "", "path": _without_prefix(scope["path"], root)}

        # Browsers may cache static files if they revalidate them, but never an API response.
        caching = b"no-cache" if scope["path"].startswith("/static/") else b"no-store"
        added = [(b"x-request-id", request_id), (b"cache-control", caching), _NO_SNIFFING]

        async def send_and_record(message: Message) -> None:
            if message["type"] == "http.response.start":
                facts["status"] = message["status"]
                message["headers"] = [*message["headers"], *added]
            await send(message)

        try:
            await self._app(scope, receive, send_and_record)
        except Exception:
            log.exception("request_failed", extra={"facts": facts})
            if "status" not in facts:
                detail = f"The server failed. Its log has the request id {facts['request_id']}."
                await problem_response(500, detail)(scope, receive, send_and_record)
        self._record(scope, method, facts, time.perf_counter() - started)

    def _record(self, scope: Scope, method: str, facts: dict[str, Any], seconds: float) -> None:
        route = getattr(scope.get("route"), "path", "other")
        labels = (route, facts.get("model", ""), facts.get("version", ""))
        self._metrics.count_request(labels, facts.get("status", 0), seconds)
        if log.isEnabledFor(logging.DEBUG if route in PROBES else logging.INFO):
            log_request({"method": method, "route": route, "ms": round(seconds * 1000, 2), **facts})


def _without_prefix(path: str, root: str) -> str:
    rest = path.removeprefix(root.rstrip("/"))
    if root.endswith("/") and rest.startswith("//"):  # uvicorn joins the two as they are.
        return rest[1:]
    return (rest or "/") if rest[:1] in ("", "/") else path


def _request_id(scope: Scope) -> bytes:
    for name, value in scope["headers"]:
        if name == b"x-request-id" and _REQUEST_ID.fullmatch(value):
            return bytes(value)
    return os.urandom(8).hex().encode()
