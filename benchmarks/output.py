"""What the benchmarks share: the tables that they print, and the machine that they ran on."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    cells = [list(headers), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def print_machine() -> None:
    """Print the processor and the platform."""
    facts = Path("/proc/cpuinfo")
    lines = facts.read_text().splitlines() if facts.exists() else []
    name = next(
        (line.partition(": ")[2] for line in lines if "model name" in line), platform.processor()
    )
    print(
        f"{name}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}\n"
    )
