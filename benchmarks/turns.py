"""Measuring fairly on a shared machine, whose speed drifts and whose host may take its cores."""

import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

MAX_STOLEN = 0.02
PATIENCE_SECONDS = 240


def in_turns(
    contenders: Mapping[str, Callable[[], Any]], rounds: int
) -> dict[str, NDArray[np.float64]]:
    """Each one's figures, by round. Every other round is backwards, since going first can matter.

    A turn is taken again if the host kept the cores from it, whatever its figures were. Once that
    has cost too long, such turns stand, and a line says how many.
    """
    figures: dict[str, list[Any]] = {name: [] for name in contenders}
    lost, n_disturbed = 0.0, 0
    for number in range(rounds):
        for name, measure in list(contenders.items())[:: -1 if number % 2 else 1]:
            while True:
                started, before = time.monotonic(), stolen_seconds()
                figure = measure()
                seconds = time.monotonic() - started
                is_disturbed = stolen_seconds() - before > MAX_STOLEN * seconds
                if not is_disturbed or lost >= PATIENCE_SECONDS:
                    break
                lost += seconds
            figures[name].append(figure)
            n_disturbed += is_disturbed
    if n_disturbed:
        print(f"The host disturbed {n_disturbed} turns of {list(contenders)}.", file=sys.stderr)
    return {name: np.array(values, dtype=float) for name, values in figures.items()}


def stolen_seconds() -> float:
    """For how long the average core has waited for a virtual machine's host. Only Linux tells."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()


def spread(values: NDArray[np.float64], show: Callable[[float], str] = "{:,.1f}×".format) -> str:
    """The median of some rounds, and their range."""
    return f"{show(np.median(values))} ({show(values.min())} to {show(values.max())})"
