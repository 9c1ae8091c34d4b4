"""Bounds on what a worker has in hand. Past one, it answers 503 at once."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.access import PROBES
from app.api.problems import RefusalError, problem_response
from app.api.settings import ServerSettings

SMALL_BODY = 1 << 16

Result = TypeVar("Result")


class BoundedExecutor:
    """Threads for one kind of work, and places to wait for them. Use it on the event loop alone."""

    def __init__(self, work: str, places: int, n_threads: int = 1) -> None:
        self.free, self._refusal = places, f"Too many {work} are waiting."
        self.threads = ThreadPoolExecutor(n_threads, work)

    async def run(self, work: Callable[[], Result]) -> Result:
        """Do some work in its turn, or refuse."""
        with self.taken():
            return await asyncio.wrap_future(self.threads.submit(work))

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Hold a place, or refuse."""
        if not self.free:
            raise RefusalError(503, self._refusal)
        self.free -= 1
        try:
            yield
        finally:
            self.free += 1


class SheddingMiddleware:
    """Turns requests away once too many, or too many bytes, wait. Probes are always answered."""

    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        self._app, self._room = app, settings.max_concurrent_requests
        self._free_bytes = (settings.max_concurrent_batches + 1) * settings.max_body_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass a request on, or answer 503."""
        if scope["type"] != "http" or scope["path"] in PROBES:
            await self._app(scope, receive, send)
            return
        if not self._room:
            await problem_response(503, "The server is overloaded.")(scope, receive, send)
            return
        n_bytes = 0

        async def receive_and_count() -> Message:
            nonlocal n_bytes
            message = await receive()
            n_bytes += (size := len(message.get("body", b"")))
            self._free_bytes -= size
            if self._free_bytes < 0 and n_bytes > SMALL_BODY:
                raise RefusalError(503, "Too many large bodies are waiting.")
            return message

        self._room -= 1
        try:
            await self._app(scope, receive_and_count, send)
        finally:
            self._room += 1
            self._free_bytes += n_bytes
