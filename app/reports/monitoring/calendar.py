"""Dividing dated rows into months, quarters or years."""

from typing import NamedTuple

import numpy as np

from app.datasets.contents import Dates
from app.privacy import SMALLEST_GROUP
from engine.assessment import count_patients
from engine.kernels import Booleans, Floats, Indices

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MAX_PERIODS, _ENOUGH_PATIENTS = 36, 100


class Span(NamedTuple):
    """A period from the start of one month to the start of a later one."""

    label: str
    start: np.datetime64
    stop: np.datetime64

    def holds(self, days: Floats) -> Booleans:
        """Whether each day, counted from 1970, is in the period."""
        start, stop = (end.astype("M8[D]").astype(np.int64) for end in self[1:])
        return np.asarray((start <= days) & (days < stop))


def divide(dates: Dates, patients: Indices) -> list[Span]:
    """Choose the shortest periods that are few and large enough, or else the longest of several."""
    is_dated = ~np.isnan(dates.of_rows)
    days, patients = dates.of_rows[is_dated], patients[is_dated]
    months = days.astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)
    spans: list[Span] = []
    for length in (n for n in _MONTHS_IN.values() if n >= dates.precision):
        longer = _spans(months // length, length, patients)
        spans = longer if len(longer) > 1 or not spans else spans
        sizes = [count_patients(patients[span.holds(days)]) for span in spans]
        if 0 < len(spans) <= _MAX_PERIODS and np.median(sizes) >= _ENOUGH_PATIENTS:
            break
    return spans


def pending(dates: Dates) -> dict[str, int]:
    """Count the rows of each month, quarter or year in which none has a result."""

    def numbers(days: Floats) -> Indices:
        months = days[~np.isnan(days)].astype(np.int64).astype("M8[D]").astype("M8[M]")
        return months.astype(np.int64) // dates.precision

    waiting, counts = np.unique(numbers(dates.of_rows_without_outcome), return_counts=True)
    is_pending = ~np.isin(waiting, numbers(dates.of_rows))
    pairs = zip(waiting[is_pending].tolist(), counts[is_pending].tolist(), strict=True)
    return {_name(number, dates.precision): count for number, count in pairs}


def _spans(numbers: Indices, length: int, patients: Indices) -> list[Span]:
    """Make the periods. One with too few patients is merged with the next, or else the last."""
    runs: list[list[int]] = []
    first = None
    for number in np.unique(numbers).tolist():
        first = number if first is None else first
        if count_patients(patients[(first <= numbers) & (numbers <= number)]) >= SMALLEST_GROUP:
            runs.append([first, number])
            first = None
    if runs:
        runs[-1][1] = int(numbers.max())
    return [
        Span(
            " to ".join(dict.fromkeys(_name(end, length) for end in (first, last))),
            np.datetime64(first * length, "M"),
            np.datetime64((last + 1) * length, "M"),
        )
        for first, last in runs
    ]


def _name(number: int, length: int) -> str:
    years, part = divmod(number, 12 // length)
    return f"{1970 + years}" + {1: f"-{part + 1:02}", 3: f"-Q{part + 1}", 12: ""}[length]
