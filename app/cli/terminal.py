"""Writing to the terminal. Results go to standard output, and all else to standard error."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import partial

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from app.progress import Progress

_WIDTH_OF_A_PIPE = 400
_SECONDS_BETWEEN_LINES = 15


def printable(text: str) -> str:
    """A user's text without the control characters that would command a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    """Write a result to standard output."""
    print(printable(text), flush=True)


def note(text: str) -> None:
    """Write a remark to standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(warning: Warning) -> None:
    """Show a warning."""
    note(f"Warning: {warning}")


def show_json(document: object) -> None:
    """Write a result as JSON."""
    print(json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False))


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Cells are text, never markup."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(Text(printable(header)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(_cell(value))) for value in row))
    Console(width=None if sys.stdout.isatty() else _WIDTH_OF_A_PIPE).print(table)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar for each stage on a terminal. Elsewhere, a line for each, and a heartbeat."""
    from engine.kernels import on_compiling

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    is_shown = sys.stderr.isatty()
    console = Console(stderr=True)
    bars = progress.Progress(*columns, console=console, disable=not is_shown, redirect_stdout=False)

    def start(stage: str, steps: int) -> Callable[[int], object]:
        if not is_shown:
            note(f"{stage}...")
        return partial(bars.advance, bars.add_task(stage, total=steps))

    notice = "Compiling the engine for this machine. This is done once, and takes up to a minute."
    with on_compiling(lambda: note(notice)), bars if is_shown else _heartbeat(bars):
        yield start


@contextmanager
def _heartbeat(bars: progress.Progress) -> Iterator[None]:
    """Write a line at intervals, so that a log shows that the work goes on, even within a step."""
    is_over = threading.Event()

    def write_lines() -> None:
        while not is_over.wait(_SECONDS_BETWEEN_LINES):
            for stage in bars.tasks[-1:]:
                percent = int(stage.percentage)
                note(f"{stage.description}: {percent}%" if 0 < percent < 100 else "Still working.")

    thread = threading.Thread(target=write_lines, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M} UTC"
    return "" if value is None else str(value)
