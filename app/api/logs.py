"""Logs as JSON lines on standard error. Nothing that a client sent as data goes into them."""

import logging
import sys
import traceback
from datetime import UTC, datetime
from typing import Any

from pydantic_core import to_json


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
        return log_line(record.levelname.lower(), record.getMessage(), facts)


def log_line(level: str, event: str, facts: dict[str, Any]) -> str:
    """Format one event as a line of JSON."""
    line = {"time": datetime.now(UTC), "level": level, "event": event, **facts}
    return to_json(line, ensure_ascii=True).decode()


def log_request(facts: dict[str, Any]) -> None:
    """Log a request. A `LogRecord` would cost a tenth of a whole prediction."""
    sys.stderr.write(log_line("info", "request", facts) + "\n")


def logging_config(level: str) -> dict[str, Any]:
    """The configuration that sends the service's and uvicorn's logs through `JsonFormatter`."""
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": JsonFormatter}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {name: {"level": level.upper()} for name in ("wrf", "uvicorn.error")},
    }
