"""Dates as people and programs write them, read as days since 1970."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Literal

from app.errors import quoted
from app.tables.names import name_key

DateOrder = Literal["dmy", "mdy"]

_EPOCH = date(1970, 1, 1)
_FIRST_YEAR, _LAST_YEAR = 1900, 2300  # De-identified dates are shifted far into the future.
_CENTURY_TURNS_AT = 50
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = r"(?:[ t:]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?)?"
_YEAR, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-z]{3,9})\.?"
_FORMS = [
    re.compile(form + _TIME, re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)[-/. ]?{_NAME}[-/, ]{{0,2}}{_YEAR}",
        rf"{_NAME} (?P<day>\d\d?),? (?P<year>\d{{4}})",
        rf"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2{_YEAR}",
    )
]
_DIGITS_ALONE = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)", re.ASCII)


class NotADateError(ValueError):
    """A text is no date, or could be two."""

    def __init__(self, problem: str, advice: str = "") -> None:
        super().__init__(f"{problem} {advice}".strip())
        self.problem = problem


def read_date(text: str, order: DateOrder | None) -> float:
    """The day, as days since 1970. A time of day is dropped."""
    parts = _parts(text) or ((digits := _DIGITS_ALONE.fullmatch(text)) and digits.groupdict())
    if not parts:
        raise NotADateError(f"{quoted(text)} is not a date, such as 2024-01-31.")
    if "first" in parts:
        is_plain = parts["first"] == parts["second"] and len(parts["year"]) == 4
        order = order or ("dmy" if is_plain else _order_shown(parts))
        if order is None:
            is_day_first = int(parts["first"]) > 12 and len(parts["year"]) == 2
            doubt = "the year and which the day" if is_day_first else "the day and which the month"
            raise NotADateError(
                f"{quoted(text)} does not show which is {doubt}.",
                'Write it as 2024-01-31, or train with date_order = "dmy" or "mdy" for this '
                "column.",
            )
        first, second = parts["first"], parts["second"]
        parts["day"], parts["month"] = (first, second) if order == "dmy" else (second, first)
    year, month = int(parts["year"]), _MONTHS.get(parts["month"]) or int(parts["month"])
    if len(parts["year"]) == 2:
        year += 2000 if year < _CENTURY_TURNS_AT else 1900
        if year > date.today().year + 1:
            problem = f"{quoted(text)} could be in {year - 100} or {year}."
            raise NotADateError(problem, "Write all four digits.")
    try:
        day = date(year, month, int(parts["day"]))
    except ValueError:
        said = f" in the order {order}" if "first" in parts else ""
        raise NotADateError(f"{quoted(text)} is no day of the calendar{said}.") from None
    if not _FIRST_YEAR <= year <= _LAST_YEAR:
        raise NotADateError(f"{quoted(text)} is not between {_FIRST_YEAR} and {_LAST_YEAR}.")
    return float((day - _EPOCH).days)


def format_date(days: float) -> str:
    """A day as `2024-01-31`."""
    return (_EPOCH + timedelta(days // 1)).isoformat()


def looks_like_a_date(text: str) -> bool:
    """Whether a text has the form of a date, which may yet be impossible or ambiguous."""
    return _parts(text) is not None


def orders_shown(texts: Iterable[str]) -> set[DateOrder]:
    """The orders of day and month that some of these dates prove."""
    numeric = (parts for parts in map(_parts, texts) if parts and "first" in parts)
    return {order for order in map(_order_shown, numeric) if order}


def _parts(text: str) -> dict[str, str] | None:
    plain = name_key(text) if len(text) < 60 else ""
    for form in _FORMS:
        if match := form.fullmatch(plain):
            month = match.groupdict().get("month", "1")
            return match.groupdict() if month.isdecimal() or month in _MONTHS else None
    return None


def _order_shown(parts: dict[str, str]) -> DateOrder | None:
    """With a year of two digits, 29/3/14 may have the year first, but 3/29/14 cannot."""
    is_day = int(parts["first"]) > 12, int(parts["second"]) > 12
    if is_day[0] == is_day[1] or (is_day[0] and len(parts["year"]) == 2):
        return None
    return "dmy" if is_day[0] else "mdy"
