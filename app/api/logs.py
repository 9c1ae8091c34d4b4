"""Logs as JSON lines on standard error. Nothing that a client sent as data goes into them."""

import logging
import traceback
from datetime import UTC, datetime
from functools import cache
from typing import Any

from pydantic_core import to_json

from app.api.hosting.log_queue import LogQueue
from app.api.hosting.status import Readings


class JsonFormatter(logging.Formatter):
    """One object for each record, with the record's `facts` as further keys."""

    def format(self, record: logging.LogRecord) -> str:
        """The record as one line."""
        facts = getattr(record, "facts", {})
        if record.exc_info and record.exc_info[1]:
            # An exception's message can quote a patient's values, so only its stack is kept.
            frames = traceback.extract_tb(record.exc_info[2])
            stack = [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
            facts = {**facts, "exception": type(record.exc_info[1]).__name__, "stack": stack}
        return _line(record.levelname.lower(), record.getMessage(), facts).decode()


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            log_queue().put(self.format(record).encode())
        except Exception:  # Logging must not raise in its caller.
            self.handleError(record)


@cache
def log_queue() -> LogQueue:
    """This process's queue in front of standard error."""
    return LogQueue(2, lambda count: _line("warning", "log_lines_dropped", {"count": count}))


def dropped_lines() -> Readings:
    """The metric of the lines that this process could not write."""
    return Readings({("wrf_log_lines_dropped",): log_queue().n_dropped}, {})


def log_request(facts: dict[str, Any]) -> None:
    """Log a request. A `LogRecord` would cost a tenth of a whole prediction."""
    log_queue().put(_line("info", "request", facts))


def start_logging(level: str) -> None:
    """Send all of this process's logs and Python's warnings through the queue."""
    handler = _Handler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for name in ("wrf", "uvicorn.error"):
        logging.getLogger(name).setLevel(level.upper())


def _line(level: str, event: str, facts: dict[str, Any]) -> bytes:
    line = {"time": datetime.now(UTC), "level": level, "event": event, **facts}
    return to_json(line, ensure_ascii=True)
