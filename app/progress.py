"""How long work tells its caller that it is getting on."""

from collections.abc import Callable

Progress = Callable[[str, int], Callable[[int], object]]
"""Starts a stage, given its name and its number of steps. Returns what to call as steps end."""


def silent(_stage: str, _steps: int) -> Callable[[int], object]:
    """Progress that shows nothing."""
    return lambda _finished: None
