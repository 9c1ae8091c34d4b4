"""Sending large answers with backpressure, within a budget of bytes that wait to be read."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from starlette.types import Message, Scope, Send

from app.api.metrics import Metrics
from app.api.problems import problem_response

_PIECE_BYTES = 64 << 10
_STALLED_SECONDS = 1
log = logging.getLogger("wrf")


@dataclass(eq=False)
class _Answer:
    n_bytes: int
    abort: Callable[[], None] | None  # Only `wrf serve` offers this, and other ASGI servers do not.
    progress_at: float


class LargeAnswers:
    """The answers that a worker is sending. Those that nobody reads make room for new ones."""

    def __init__(self, max_bytes: int, metrics: Metrics) -> None:
        self._max_bytes, self._metrics = max_bytes, metrics
        self._answers: set[_Answer] = set()

    async def send(self, scope: Scope, send: Send, start: Message, body: Message) -> None:
        """Send a response piece by piece, or a 503 if clients that do read use the whole budget."""
        content = memoryview(body["body"])
        # Any status but 200 may report a change, so it must not be replaced by a refusal.
        if not self._make_room(len(content)) and start["status"] == 200:
            refusal = problem_response(503, "Too many large answers are waiting to be read.")
            await send({**start, "status": 503, "headers": refusal.raw_headers})
            await send({**body, "body": refusal.body})
            return
        answer = _Answer(len(content), scope["state"].get("abort"), time.monotonic())
        self._answers.add(answer)
        try:
            await send(start)
            for at in range(0, len(content), _PIECE_BYTES):
                piece = bytes(content[at : at + _PIECE_BYTES])  # A view would keep the whole alive.
                await send({**body, "body": piece, "more_body": at + len(piece) < len(content)})
                answer.progress_at = time.monotonic()
        finally:
            self._answers.discard(answer)

    def _make_room(self, n_bytes: int) -> bool:
        excess = n_bytes + sum(answer.n_bytes for answer in self._answers) - self._max_bytes
        for answer in sorted(self._answers, key=lambda answer: answer.progress_at):
            if (
                excess > 0
                and answer.abort
                and time.monotonic() > answer.progress_at + _STALLED_SECONDS
            ):
                answer.abort()
                self._answers.remove(answer)
                excess -= answer.n_bytes
                self._metrics.count("wrf_answers_abandoned")
                log.info("answer_abandoned", extra={"facts": {"bytes": answer.n_bytes}})
        return excess <= 0 or not self._answers
