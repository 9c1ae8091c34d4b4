"""Who may call what. A path needs a key unless it is listed here as public."""

import asyncio
import ipaddress
import time
from contextlib import suppress
from functools import lru_cache

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api.problems import RefusalError, problem_response
from app.api.settings import ServerSettings
from app.errors import InputError
from models_store import Database, UnavailableError
from models_store.keys import hash_key, list_keys
from models_store.schema import Key

PROBES = frozenset({"/healthz", "/readyz"})
_PUBLIC = PROBES | {"/", "/docs", "/openapi.json"}
_NEEDS_A_KEY = "Send a live API key as `Authorization: Bearer KEY`."


class Keyring:
    """The keys, as the database last gave them. They still serve while it is away."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._live: dict[str, Key] = {}
        self._as_of = 0.0
        self._looking = asyncio.Lock()
        self.any_created = True  # until the database says otherwise
        self.is_current = False

    def refresh(self) -> None:
        """Read the keys again. This blocks."""
        asked_at = time.monotonic()
        try:
            keys = list_keys(self._database)
        except UnavailableError:
            self.is_current = False
            raise
        if asked_at > self._as_of:  # A slow answer must not bring a revoked key back.
            self._live = {key.sha256: key for key in keys if key.revoked_at is None}
            self._as_of, self.any_created, self.is_current = asked_at, bool(keys), True

    async def identify(self, headers: Headers) -> Key | None:
        """The live key that a request bears."""
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            return None
        digest, arrived_at = hash_key(secret.strip()), time.monotonic()
        if digest not in self._live:  # It may be brand new. All who wait here share one query.
            async with self._looking:
                if self.is_current and self._as_of < arrived_at:
                    with suppress(UnavailableError):
                        await asyncio.to_thread(self.refresh)
        return self._live.get(digest)

    async def require_admin(self, headers: Headers) -> Key:
        """The admin key that a request bears. No setting waives it."""
        key = await self.identify(headers)
        if key is None:
            raise RefusalError(401, f"This needs an admin key. {_NEEDS_A_KEY}")
        if key.scope != "admin":
            raise RefusalError(
                403, "This needs an admin key: `wrf keys create LABEL --scope admin`."
            )
        return key


class AccessMiddleware:
    """Refuses a request before its body is read."""

    def __init__(self, app: ASGIApp, settings: ServerSettings, keyring: Keyring) -> None:
        self._app, self._keyring = app, keyring
        self._is_behind_gateway = settings.auth == "gateway"
        self._is_on_loopback = is_loopback(settings.host)
        self._public = _PUBLIC | ({"/metrics"} if settings.public_metrics else set())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass a request on, or refuse it."""
        refusal = await self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    async def _refusal(self, scope: Scope) -> Response | None:
        if self._is_behind_gateway or scope["path"] in PROBES:
            return None
        headers = Headers(scope=scope)
        if self._is_on_loopback and not self._keyring.any_created and _came_to_loopback(scope):
            # A web page can point its own name at 127.0.0.1, but it cannot forge this header.
            if is_loopback(_host_name(headers.get("host", ""))):
                return None
            return problem_response(421, "Without API keys, this server answers only as localhost.")
        if scope["path"] in self._public or scope["path"].startswith("/static/"):
            return None
        key = await self._keyring.identify(headers)
        if key is None:
            return problem_response(401, _NEEDS_A_KEY)
        scope["state"]["facts"]["key_id"] = key.id
        return None


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    """Whether a name or an address means this machine alone."""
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


def _came_to_loopback(scope: Scope) -> bool:
    return is_loopback((scope.get("server") or ("",))[0])


def _host_name(header: str) -> str:
    return header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
