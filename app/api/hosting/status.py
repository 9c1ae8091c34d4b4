"""What workers and their supervisor tell each other. Each pipe carries one request at a time."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

_ANSWER_SECONDS = 3

Series = tuple[Any, ...]
"""A metric's name, and then the values of its labels."""


class Readings(NamedTuple):
    """The metrics of one worker."""

    counts: dict[Series, float]
    gauges: dict[Series, float]


class Totals(NamedTuple):
    """The metrics of all workers. Counts include those of workers that have ended."""

    counts: dict[Series, float]
    gauges_by_pid: dict[int, dict[Series, float]]

    def add(self, counts: dict[Series, float]) -> None:
        """Add some counts to these."""
        for series, count in counts.items():
            self.counts[series] = self.counts.get(series, 0) + count


class Status(NamedTuple):
    """A worker's answer to a health check."""

    idle_seconds: float | None  # since its event loop last turned; None until it is serving
    readings: Readings


class SupervisorLink:
    """A worker's ends of its two pipes: one for health checks, and one to ask for the totals."""

    def __init__(self, checks: Connection, queries: Connection) -> None:
        self._checks, self._queries = checks, queries
        self._asker = ThreadPoolExecutor(1, "totals")
        self._turned_at: float | None = None
        self.read_metrics: Callable[[], Readings] = lambda: Readings({}, {})
        threading.Thread(target=self._answer_checks, name="health", daemon=True).start()

    def note_turn(self) -> None:
        """Record that the event loop is running."""
        self._turned_at = time.monotonic()

    def totals(self) -> Totals | None:
        """The present metrics of all workers, or None if the supervisor does not answer."""
        answer = self._asker.submit(self._ask)
        try:
            return answer.result(_ANSWER_SECONDS)
        except (EOFError, OSError):  # `TimeoutError` is an `OSError`.
            answer.cancel()
            return None

    def _ask(self) -> Totals:
        self._queries.send(None)
        totals: Totals = self._queries.recv()
        return totals

    def _answer_checks(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._checks.recv()
                idle = None if self._turned_at is None else time.monotonic() - self._turned_at
                self._checks.send(Status(idle, self.read_metrics()))
        os.kill(os.getpid(), signal.SIGTERM)  # The supervisor is gone, so give up its port.
