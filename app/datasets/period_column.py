"""The column that places each row in time, for a report period by period."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from app.datasets.cells import Cells
from app.datasets.contents import Dates
from app.datasets.encoding.features import DateFeature
from app.datasets.file_features import settle_date_order
from app.errors import InputError, quoted
from app.specs.spec import FeatureSpec, Spec
from app.tables.dates import DateOrder, NotADateError, orders_shown
from engine.kernels import Booleans

_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_MONTHS_SPANNED = {
    rf"{_YEAR}(?:[.,]0+)?": 12,
    rf"{_YEAR}[- ]?Q(?P<part>[1-4])": 3,
    rf"{_YEAR}[-/]?(?P<part>0[1-9]|1[0-2])": 1,
    rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}": 1,
    rf"(?P<name>[a-z]{{3,9}})[- ]{_YEAR}": 1,
}
_ADVICE = "Write it as 2024-01-31, 2024-01, 2024-Q1 or 2024, with all four digits of the year."


class PeriodColumn(NamedTuple):
    """The column by which to divide rows, and the order of its days and months if that is given."""

    name: str
    date_order: DateOrder | None = None


class _PeriodDates(DateFeature):
    def _why_not(self, error: NotADateError) -> str:
        """Explain a bad date, with the command's option in place of the spec's key."""
        if "does not show" in error.problem:
            return f"{error.problem} Say which comes first with --date-order dmy or mdy."
        return f"{error.problem} {_ADVICE}"


def read_periods(
    cells: Cells, column: PeriodColumn, is_picked: Booleans, has_result: Booleans, spec: Spec
) -> Dates:
    """Read a column of dates, months, quarters or years. ``has_result`` is by picked row."""
    cells.keep(is_picked)
    name, declared = column.name, spec.features.get(column.name)
    feature = FeatureSpec(type="date", missing=declared.missing if declared else [])
    if declared and declared.type == "date":
        feature = declared
    elif spec.history and name in spec.history.columns():
        feature = feature.model_copy(update={"date_order": spec.history.date_order})
    feature = feature.model_copy(update={"date_order": column.date_order or feature.date_order})
    coarse = {text: found for text in cells[name].unique() if (found := _first_day(text))}
    days_of = {text: day for text, (day, _) in coarse.items()}
    cells.frame = cells.frame.with_columns(pl.col(name).replace(days_of))
    feature = settle_date_order(orders_shown(cells[name].unique()), name, feature, cells.name)
    days = _PeriodDates(name, feature).encode_column(cells)
    cells.raise_faults()
    if np.isnan(days[has_result]).all():
        raise InputError(f"No row with a result has a date in {quoted(name)}.")
    precision = max((months for _, months in coarse.values()), default=1)
    return Dates(name, days[has_result], days[~has_result], precision)


def _first_day(text: str) -> tuple[str, int] | None:
    """The first day of a month, a quarter or a year, and the number of months that it spans."""
    for form, months in _MONTHS_SPANNED.items():
        if match := re.fullmatch(form, text, re.ASCII | re.IGNORECASE):
            found = match.groupdict()
            if "name" in found:
                return f"1 {found['name']} {found['year']}", months
            return f"{found['year']}-{(int(found.get('part', 1)) - 1) * months + 1}-1", months
    return None
