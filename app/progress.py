"""Progress reporting for long work."""

from collections.abc import Callable

Progress = Callable[[str, int], Callable[[int], object]]
"""Starts a stage, given its name and its number of steps. Returns what to call as steps end."""


def silent(_stage: str, _steps: int) -> Callable[[int], object]:
    """A progress callback that shows nothing."""
    return lambda _finished: None
