"""The column that places each row in time, for a report period by period."""

import re

import numpy as np
import polars as pl

from app.datasets.cells import Cells
from app.datasets.contents import Dates
from app.datasets.encoding.features import DateFeature
from app.datasets.file_features import settle_date_order
from app.errors import InputError, quoted
from app.specs.spec import FeatureSpec, Spec
from app.tables.dates import NotADateError, orders_shown
from app.tables.source import ROW
from engine.kernels import Booleans

_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_COARSE = [  # with the months that each spans
    (re.compile(form, re.ASCII | re.IGNORECASE), months)
    for form, months in [
        (rf"{_YEAR}(?:[.,]0+)?", 12),
        (rf"{_YEAR}[- ]?Q(?P<part>[1-4])", 3),
        (rf"{_YEAR}[-/]?(?P<part>0[1-9]|1[0-2])", 1),
        (rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}", 1),
        (rf"(?P<name>[a-z]{{3,9}})[- ]{_YEAR}", 1),
    ]
]
_ADVICE = "Write it as 2024-01-31, 2024-01, 2024-Q1 or 2024, with all four digits of the year."


class _PeriodColumn(DateFeature):
    def _why_not(self, error: NotADateError) -> str:
        """A spec's `date_order` is no help for a column that is no feature."""
        return f"{error.problem} {_ADVICE}"


def read_periods(cells: Cells, is_picked: Booleans, has_result: Booleans, spec: Spec) -> Dates:
    """Read a column of dates, months, quarters or years. ``has_result`` is by picked row."""
    cells.keep(is_picked)
    (name,) = (column for column in cells.frame.columns if column != ROW)
    declared = spec.features.get(name)
    reading = FeatureSpec(type="date", missing=declared.missing if declared else [])
    if declared and declared.type == "date":
        reading = declared
    coarse = {text: found for text in cells[name].unique() if (found := _first_day(text))}
    days_of = {text: day for text, (day, _) in coarse.items()}
    cells.frame = cells.frame.with_columns(pl.col(name).replace(days_of))
    reading = settle_date_order(orders_shown(cells[name].unique()), name, reading, cells.name)
    days = _PeriodColumn(name, reading).encode_column(cells)
    cells.raise_faults()
    if np.isnan(days[has_result]).all():
        raise InputError(f"No row with a result has a date in {quoted(name)}.")
    precision = max((months for _, months in coarse.values()), default=1)
    return Dates(name, days[has_result], days[~has_result], precision)


def _first_day(text: str) -> tuple[str, int] | None:
    """Of a month, a quarter or a year; and the months that it spans."""
    for form, months in _COARSE:
        if match := form.fullmatch(text):
            found = match.groupdict()
            if "name" in found:
                return f"1 {found['name']} {found['year']}", months
            return f"{found['year']}-{(int(found.get('part', 1)) - 1) * months + 1}-1", months
    return None
