"""Detection of the columns of a follow-up table: entry, start, last contact, ends and weights."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from app.datasets.encoding.events import may_mean_censored, means_censored
from app.tables import columns
from app.tables.dates import NotADateError, orders_shown, read_date
from app.tables.names import name_key, words
from engine.kernels import Floats

_TIME = re.compile(
    r"time|days|weeks|months|years|duration|surv|follow|stop|exit|^(os|pfs|dfs|rfs|tte|fu|t)(\b|_)"
)
_EVENT = re.compile(r"status|event|death|dead|died|recur|relapse|fail|progress|delta|stat$|cause")
_TIME_OF_AN_EVENT = re.compile(
    r"\b(?:time|days|weeks|months|years|date) (?:to |of )?(?:death|event|relapse|recur|progress)"
    r"|\b(?:death|event|relapse|recurrence|progression) (?:time|days|weeks|months|years|date|dt)\b"
)
_SURVIVAL_TIME = re.compile(
    r"^(?:(?:fu|surv)? ?time|os|pfs|dfs|rfs|tte|survival|follow ?up)"
    r"(?: (?:time|in|days|weeks|months|years))*$|\b(?:time|days|weeks|months|years) (?:to|until) "
)
_EVENT_INDICATOR = re.compile(
    r"^(?:(?:vital|fu|os|pfs|dfs|rfs|survival) ?)?stat(?:us)?$"
    r"|\b(?:event|death|dead|died|relapsed?|recurrence|progress(?:ed|ion)|censor(?:ed)?|cnsr)\b"
)
_BIRTH = re.compile(r"birth|\bdob\b|brth")
_ENTRY = re.compile(
    r"\b(?:(?:t|age)?entry|t?start|enter(?:ed)?|enrol+(?:ed|ment)?|trunc\w*|begin)(?:time|age)?\b"
    r"|^(?:t|time) ?[01]$|^(?:age|time) ?in$"
)
_START = re.compile(
    r"start|entry|enrol|index|baseline|random|diagnos|\bdx\b|admi|onset|surgery|inclusion|origin"
)
_LAST_CONTACT = re.compile(
    r"last ?(?:follow|fu\b|contact|seen|visit|known|alive)"
    r"|follow ?up|\bl?fu\b|censor\w* (?:time|date)"
)
_LOWER_END = re.compile(r"\b(?:left|lower|l|lo|low|last neg\w*)\b")
_UPPER_END = re.compile(r"\b(?:right|upper|r|u|hi|high|first pos\w*)\b")
_WEIGHT = re.compile(
    r"\b(?:sampl\w*|survey|svy|case|design|ip|iptw?) ?(?:weights?|wg?t)\b"
    r"|^(?:pweight|ipt?w|wt(?:mec|int)\w+)$"
)
_NEARLY_ALL, _SAME, _FEW_ROWS = 0.95, 0.99, 10
MAX_STATUSES = 10


def is_named_time(name: str) -> bool:
    """Whether a header could name a time to an event."""
    return bool(_TIME.search(name_key(name)))


def is_named_time_of_event(name: str) -> bool:
    """Whether a header names the time of an event itself, which those without one lack."""
    return bool(_TIME_OF_AN_EVENT.search(words(name)))


def is_named_event(name: str) -> bool:
    """Whether a header could name the column that marks events or censoring."""
    return bool(_EVENT.search(name_key(name))) or means_censored(name) or may_mean_censored(name)


def is_named_weight(name: str) -> bool:
    """Whether a header names sampling weights, and not a patient's own weight."""
    return bool(_WEIGHT.search(words(name)))


def may_describe_follow_up(name: str) -> bool:
    """Whether a column, by its name, may be an entry time, a last contact or an event indicator."""
    return any(pattern.search(words(name)) for pattern in (_ENTRY, _LAST_CONTACT, _EVENT_INDICATOR))


def find_event(frame: pl.DataFrame, names: Iterable[str], outcome: str) -> str | None:
    """The event indicator of a survival time, where the headers of both plainly say so."""
    if not (is_named_time_of_event(outcome) or _SURVIVAL_TIME.search(words(outcome))):
        return None
    named = (name for name in names if _EVENT_INDICATOR.search(words(name)))
    return next((name for name in named if 2 <= frame[name].n_unique() <= MAX_STATUSES), None)


def numbers_of(cells: pl.Series, *, are_dates: bool = False) -> Floats:
    """A column as plain numbers, or as days. NaN is any other value."""
    if not are_dates:
        plain = cells.str.replace(",", ".", literal=True).str.replace("(?i)^inf.*", "inf")
        return plain.cast(pl.Float64, strict=False).to_numpy()
    texts, index = columns.distinct(cells)
    order, days = next(iter(orders_shown(texts)), None), np.full(len(texts), np.nan)
    for at, text in enumerate(texts):
        try:
            days[at] = read_date(text, order)
        except NotADateError:
            continue
    return days[index]


def _has_no_numbers(cells: pl.Series) -> bool:
    return not np.isfinite(numbers_of(cells)).any()


def find_entry(frame: pl.DataFrame, names: Iterable[str], times: Floats) -> str | None:
    """A column that is named as an entry time would be, and lies between 0 and each row's time."""
    for name in (name for name in names if _ENTRY.search(words(name))):
        entries = numbers_of(frame[name])[np.isfinite(times)]
        is_before = (entries == 0) | ((entries > 0) & (entries < times[np.isfinite(times)]))
        if len(np.unique(entries[entries > 0])) > 1 and is_before.mean() >= _NEARLY_ALL:
            return name
    return None


def find_starts(frame: pl.DataFrame, names: Iterable[str], ends: Floats) -> list[str]:
    """The columns of dates that come before each row's own, the likeliest start first."""
    found, is_dated = [], np.isfinite(ends)
    for name in (name for name in names if not _LAST_CONTACT.search(words(name))):
        if not np.isnan(numbers_of(frame[name].head(200), are_dates=True)).all():
            starts = numbers_of(frame[name], are_dates=True)
            found += [name] * bool(np.mean(starts[is_dated] <= ends[is_dated]) >= _NEARLY_ALL)
    return sorted(found, key=lambda n: (bool(_BIRTH.search(words(n))), not _START.search(words(n))))


def find_follow_up(
    frame: pl.DataFrame, names: Iterable[str], outcome: str, *, are_dates: bool = False
) -> str | None:
    """A column that is named for the last contact, and has a time where the outcome is blank."""
    is_blank = columns.is_missing(frame[outcome]).to_numpy()
    for name in (name for name in names if _LAST_CONTACT.search(words(name)) and is_blank.any()):
        if np.isfinite(numbers_of(frame[name], are_dates=are_dates)[is_blank]).mean() >= 0.8:
            return name
    return None


def find_upper_end(frame: pl.DataFrame, names: Iterable[str], outcome: str) -> str | None:
    """The column that is named as the other end of an interval, and is never under the outcome."""
    if not _LOWER_END.search(words(outcome)):
        return None
    rest, are_dates = _LOWER_END.sub("", words(outcome)), _has_no_numbers(frame[outcome])
    lower = numbers_of(frame[outcome], are_dates=are_dates)
    for name in (name for name in names if _UPPER_END.search(words(name))):
        upper = numbers_of(frame[name], are_dates=are_dates)
        if (
            _UPPER_END.sub("", words(name)) == rest
            and (upper > lower).any()
            and not (upper < lower).any()
        ):
            return name
    return None


def leading_column(frame: pl.DataFrame, names: list[str], outcome: str) -> str:
    """The outcome, or the column to lead with if it is only an upper end or a last contact."""
    for name in names:
        if find_upper_end(frame, [outcome], name):
            return name
        if is_named_time_of_event(name) and find_follow_up(
            frame, [outcome], name, are_dates=_has_no_numbers(frame[name])
        ):
            return name
    return outcome


def find_durations(frame: pl.DataFrame, names: Iterable[str], durations: Floats) -> list[str]:
    """The columns that hold the length of each row's follow-up, in any unit."""
    found = []
    for name in names:
        both = np.array([numbers_of(frame[name]), durations])
        both = both[:, np.isfinite(both).all(axis=0)]
        if both.shape[1] > _FEW_ROWS and np.ptp(both, axis=1).all():
            found += [name] * bool(np.corrcoef(both)[0, 1] > _SAME)
    return found
