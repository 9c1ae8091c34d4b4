"""Authentication and authorization. A path needs an API key unless it is listed as public."""

import ipaddress
import re
from functools import lru_cache

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api.problems import RefusalError, problem_response
from app.api.registry_cache.keyring import Keyring
from app.api.settings import ServerSettings
from app.errors import InputError
from models_store.schema import Key

PROBES = frozenset({"/healthz", "/readyz"})
_PUBLIC = PROBES | {"/", "/docs", "/openapi.json"}
_ACTIONS_BY_SCOPE = {
    "metrics": {"metrics"},
    "predict": {"metrics", "predict"},
    "report": {"metrics", "predict", "report"},
    "admin": {"metrics", "predict", "report", "admin"},
}
_SCOPE_HINTS = {
    "admin": "This needs an admin key. ",
    "report": "This needs a key with the scope report. ",
}
_FORWARDED_FOR = re.compile(r'for="?([^";,]*)', re.IGNORECASE)


async def require_key(keyring: Keyring, headers: Headers, action: str) -> Key:
    """The request's live API key, if its scope allows the action. No setting waives this check."""
    scheme, _, secret = headers.get("authorization", "").partition(" ")
    key = await keyring.identify(secret.strip()) if scheme.lower() == "bearer" else None
    if key is None:
        hint = _SCOPE_HINTS.get(action, "")
        raise RefusalError(401, f"{hint}Send a live API key as `Authorization: Bearer KEY`.")
    if action not in _ACTIONS_BY_SCOPE.get(key.scope, ()):
        advice = f"`wrf keys create LABEL --scope {action}`"
        message = f"This key's scope is {key.scope}, and this needs {action}: {advice}."
        raise RefusalError(403, message)
    return key


class AccessMiddleware:
    """Checks a request's API key before its body is read."""

    def __init__(self, app: ASGIApp, settings: ServerSettings, keyring: Keyring) -> None:
        self._app, self._keyring = app, keyring
        self._is_behind_gateway = settings.auth == "gateway"
        self._is_on_loopback = is_loopback(settings.host)
        self._public = _PUBLIC | ({"/metrics"} if settings.public_metrics else set())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass a request on, or refuse it."""
        try:
            if scope["type"] == "http":
                await self._check(scope)
        except RefusalError as refusal:
            await problem_response(refusal.status, refusal.detail)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    async def _check(self, scope: Scope) -> None:
        path = scope["path"]
        if self._is_behind_gateway or path in PROBES:
            return
        headers = Headers(scope=scope)
        if self._is_on_loopback and not self._keyring.any_created and _came_to_loopback(scope):
            _require_local_caller(headers)
        elif not (path in self._public or path.startswith("/static/")):
            action = "metrics" if path == "/metrics" else "predict"
            key = await require_key(self._keyring, headers, action)
            scope["state"]["facts"]["key_id"] = key.id


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    """Whether a host name or an IP address is a loopback one."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def require_protection(settings: ServerSettings, any_key_created: bool) -> None:
    """Refuse to serve a network without keys, unless the operator vouches for a gateway."""
    if not (any_key_created or is_loopback(settings.host) or settings.auth == "gateway"):
        raise InputError(
            f"Refusing to serve {settings.host} with no API key. Create one with `wrf keys create "
            "LABEL`, or set WRF_AUTH=gateway if a gateway in front checks every request."
        )


def _require_local_caller(headers: Headers) -> None:
    # DNS rebinding lets a web page point its name at 127.0.0.1, but not forge the Host header.
    if not is_loopback(_host_name(headers.get("host", ""))):
        raise RefusalError(421, "Without API keys, this server answers only as localhost.")
    chain = ",".join(headers.getlist("x-forwarded-for") + headers.getlist("x-real-ip")).split(",")
    chain += _FORWARDED_FOR.findall(",".join(headers.getlist("forwarded")))
    callers = filter(None, map(str.strip, chain))
    if not all(is_loopback(caller) or is_loopback(_host_name(caller)) for caller in callers):
        raise RefusalError(
            401,
            "Without API keys, this server answers only this machine, and a proxy says that the "
            "request came from another. Run `wrf keys create LABEL`, or set WRF_AUTH=gateway.",
        )


def _came_to_loopback(scope: Scope) -> bool:
    return is_loopback((scope.get("server") or ("",))[0])


def _host_name(header: str) -> str:
    return header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
