"""Load shedding and the bounded executor: a worker that is at capacity answers 503 at once."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.access import PROBES
from app.api.metrics import Metrics
from app.api.problems import RefusalError, problem_response
from app.api.sending import LargeAnswers
from app.api.settings import ServerSettings

SMALL_BODY = 1 << 16

Result = TypeVar("Result")


class BoundedExecutor:
    """A thread pool with a bounded queue, for one kind of work. Use it only on the event loop."""

    def __init__(self, work: str, n_slots: int, n_threads: int = 1) -> None:
        self.free_slots, self._refusal = n_slots, f"Too many {work} are waiting."
        self.threads = ThreadPoolExecutor(n_threads, work)

    async def run(self, work: Callable[[], Result]) -> Result:
        """Run a function on the pool, or raise a 503 if the queue is full."""
        with self.slot():
            return await asyncio.wrap_future(self.threads.submit(work))

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Hold one of the queue's slots, or raise a 503 if none is free."""
        if not self.free_slots:
            raise RefusalError(503, self._refusal)
        self.free_slots -= 1
        try:
            yield
        finally:
            self.free_slots += 1


class LoadSheddingMiddleware:
    """Answers 503 when too many requests or bytes are in flight. Health probes are exempt.

    A request gives up its slot when its answer is ready, so a client that does not read holds none.
    """

    def __init__(self, app: ASGIApp, settings: ServerSettings, metrics: Metrics) -> None:
        self._app, self._free_slots = app, settings.max_concurrent_requests
        self._free_bytes = (settings.max_concurrent_batches + 1) * settings.max_body_bytes
        self._large_answers = LargeAnswers(2 * settings.max_response_bytes, metrics)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass a request on, or answer 503."""
        if scope["type"] != "http" or scope["path"] in PROBES:
            await self._app(scope, receive, send)
            return
        if not self._free_slots:
            await problem_response(503, "The server is overloaded.")(scope, receive, send)
            return
        n_bytes, n_slots = 0, 1
        start: Message | None = None

        def release() -> None:
            nonlocal n_bytes, n_slots
            self._free_slots += n_slots
            self._free_bytes += n_bytes
            n_bytes = n_slots = 0

        async def receive_and_count() -> Message:
            nonlocal n_bytes
            message = await receive()
            n_bytes += (size := len(message.get("body", b"")))
            self._free_bytes -= size
            if self._free_bytes < 0 and n_bytes > SMALL_BODY:
                raise RefusalError(503, "Too many large bodies are waiting.")
            return message

        async def send_within_budget(message: Message) -> None:
            nonlocal start
            if message["type"] == "http.response.start":
                start = message  # It waits for the body, whose size may turn it into a refusal.
                release()
                return
            head, start = start, None
            if head and len(message.get("body", b"")) > SMALL_BODY and not message.get("more_body"):
                await self._large_answers.send(scope, send, head, message)
                return
            if head:
                await send(head)
            await send(message)

        self._free_slots -= 1
        try:
            await self._app(scope, receive_and_count, send_within_budget)
        finally:
            release()
