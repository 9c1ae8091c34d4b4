"""The part of a draft's `[outcome]` that describes follow-up."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from app.datasets import follow_up_roles as roles
from app.datasets.drafting.survey import Survey
from app.datasets.encoding.events import event_key, may_mean_censored, means_censored
from app.specs.toml_text import as_toml
from app.tables import columns
from app.tables.dates import looks_like_a_date
from app.tables.names import is_numeral, level_key, words
from engine.data import MAX_CAUSES

_CENSORED = re.compile(
    r"(?:alive|living)(?:,? (?:no|without) .+)?|censor(?:ed)?|(?:no|none)(?: event)?|event ?free"
    r"|lost.*"
)
_REMARKS = {
    "upper_column": "Each result lies between the two columns.",
    "start_column": "The time is the days since this date.",
    "follow_up_column": "The time of a row without the event.",
    "entry_column": "A row is at risk only after this time.",
}


class FollowUp(NamedTuple):
    """The columns that make the outcome a time to an event."""

    keys: dict[str, str]  # by the spec's key
    events: list[str]
    other_starts: list[str]
    durations: list[str]  # from the start or the entry to the outcome

    def columns(self) -> list[str]:
        """The names of the columns that must not be features."""
        return [*self.keys.values(), *self.events, *self.durations]


def find_follow_up(survey: Survey, names: list[str]) -> FollowUp:
    """Find the columns that describe follow-up among ``names``."""
    frame, outcome, sample = survey.frame, survey.outcome, survey.outcome_guess.present.head(200)
    are_dates = len(sample) > 0 and all(map(looks_like_a_date, sample))
    times = roles.numbers_of(frame[outcome], are_dates=are_dates)
    few = [name for name in names if 2 <= frame[name].n_unique() <= roles.MAX_STATUSES]
    events = list(filter(roles.is_named_event, few))
    starts = (
        roles.find_starts(frame, names, times) if are_dates and np.isfinite(times).any() else []
    )
    if upper := roles.find_upper_end(frame, names, outcome):
        starts = [name for name in starts if name != upper]
        start = {"start_column": starts[0]} if starts else {}
        return FollowUp({"upper_column": upper, **start}, [], starts[1:], [])
    is_adam = any(words(name) == "cnsr" for name in events)
    entry = roles.find_entry(frame, names, times) if events and not are_dates else None
    is_time = roles.is_named_time(outcome) or (entry and words(outcome).startswith("age"))
    if not (starts or is_adam or (is_time and not are_dates)):
        return FollowUp({}, [], [], [])
    keys = {
        "start_column": next(iter(starts), None),
        "follow_up_column": roles.find_follow_up(frame, names, outcome, are_dates=are_dates),
        "entry_column": entry,
    }
    found = {key: name for key, name in keys.items() if name}
    others, durations = [name for name in names if name not in found.values()], []
    if origin := keys["start_column"] or entry:
        since = roles.numbers_of(frame[origin], are_dates=are_dates)
        durations = roles.find_durations(frame, others, times - since)
    return FollowUp(found, events, starts[1:], durations)


def follow_up_lines(survey: Survey, found: FollowUp) -> Iterator[str]:
    """The keys of a time to an event. The event is set only where one reading is plain."""
    for key, name in found.keys.items():
        others = f" Or since one of {as_toml(found.other_starts)}." if found.other_starts else ""
        yield f"{key} = {as_toml(name)}  # {_REMARKS[key]}{others * (key == 'start_column')}"
    if found.durations:
        yield (
            f"# {as_toml(found.durations)} give the length of follow-up, so they are not used as "
            "features."
        )
    readings = [reading for name in found.events for reading in _readings(survey, name)]
    flags = [reading for reading in readings if reading.is_plain and means_censored(reading.column)]
    chosen = flags[0] if len(flags) == 1 else readings[0] if len(readings) == 1 else None
    if readings and not (chosen and chosen.is_plain):
        yield "# For a time to an event, name its column. Without it, every time is an event."
    for reading in readings:
        mark = "" if reading is chosen and reading.is_plain else "# "
        value = {"column": reading.column, **reading.keys} if reading.keys else reading.column
        yield f"{mark}event = {as_toml(value)}  # {reading.remark}"


class _Reading(NamedTuple):
    column: str
    keys: dict[str, Any]
    remark: str
    is_plain: bool = True


def _readings(survey: Survey, name: str) -> list[_Reading]:
    labels = columns.read_levels(survey.frame[name]).labels
    keys = [event_key(label) for label in labels]
    others = [label for label, key in zip(labels, keys, strict=True) if key != "0"]
    if means_censored(name) and "0" in keys:
        return [_Reading(name, {"censored": others}, "These mean censored, and 0 is the event.")]
    if may_mean_censored(name) and set(keys) <= {"0", "1"}:
        return [
            _Reading(name, {"values": others}, "If this means the event, as it often does in R."),
            _Reading(name, {"censored": others}, "If this means censored."),
        ]
    if set(keys) <= {"0", "1"}:
        return [_Reading(name, {}, "1 or TRUE is an event.")]
    censored = [
        text for text in labels if event_key(text) == "0" or _CENSORED.fullmatch(level_key(text))
    ]
    events = [label for label in labels if label not in censored]
    if censored and len(events) == 1:
        return [_Reading(name, {"censored": censored}, f"{as_toml(events[0])} is the event.")]
    if censored and 1 < len(events) <= MAX_CAUSES:
        by_name = {f"cause_{text}" if is_numeral(text) else text: [text] for text in events}
        causes = {"censored": censored, "causes": by_name}
        return [_Reading(name, causes, "Competing risks. Give each cause a name, or join some.")]
    remark = f"List those of {as_toml(labels)} that are the event."
    readings = [_Reading(name, {"values": []}, remark, False)]
    if len(labels) > 2:
        competing: dict[str, Any] = {"causes": {"first": [], "second": []}}
        readings.append(_Reading(name, competing, "Or name competing risks, and list each.", False))
    return readings
