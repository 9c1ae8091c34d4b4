"""The column that says whether a time ended in an event, and in which."""

import re
from collections.abc import Iterator

import numpy as np

from app.datasets.encoding.records import Records
from app.errors import listed, quoted
from app.specs.outcome_spec import EventSpec
from app.specs.toml_text import as_toml
from app.tables.names import level_key, words
from app.tables.results import MISSING_TEXTS
from engine.kernels import Floats
from engine.warnings import ForestWarning

_SPELLINGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
_AMBIGUOUS = re.compile(r"\b(?:not?|non|un) (?:censored|alive)\b|\b(?:dead|died|death)\b(?! cnsr)")
_ONE_IS_CENSORED = re.compile(r"\b(?:\w*cnsr|censored|alive|surviv(?:ed|or)|event ?free)\b")
_MAY_BE_EITHER = re.compile(r"\bcens(?:or(?:ing|ship)?)?\b")

OTHERS_ARE_CENSORING = "are all treated as censoring"
"""These words identify the warning about competing risks in versions that stored only its text."""


def event_key(text: str) -> str:
    """Normalise an event indicator to "1", "0", "" if missing, or else its `level_key`."""
    key = level_key(text)
    return _SPELLINGS.get(key, "" if key in MISSING_TEXTS else key)


def means_censored(column: str) -> bool:
    """Whether a column's name says that 1 is a censored time, as CDISC's CNSR does."""
    return bool(_ONE_IS_CENSORED.search(words(column)) and not _AMBIGUOUS.search(words(column)))


def may_mean_censored(column: str) -> bool:
    """Whether a column has a name, such as `cens`, that is used both ways round."""
    return bool(_MAY_BE_EITHER.search(words(column)))


class EventColumn:
    """Reads each value as 0 for censored, or else as its cause's number, which is 1 if only one."""

    def __init__(self, spec: EventSpec) -> None:
        self.name, self._spec = spec.column, spec
        of_events = (spec.causes or {"": spec.values or ["1"] * (not spec.censored)}).values()
        self._numbers: dict[str, float] = {
            event_key(text): k for k, texts in enumerate(of_events, 1) for text in texts
        }
        self._numbers |= dict.fromkeys(map(event_key, spec.censored or ()), 0) | {"": np.nan}
        self._otherwise = int(bool(spec.censored))

    def read(self, records: Records) -> Floats:
        """Each row's number, or NaN if its event is unknown."""
        spec, seen = self._spec, self._seen(records)
        unlisted = [text for key, text in seen.items() if key not in self._numbers]
        if not spec.listed() and not set(seen) <= {"0", "1"}:
            records.refuse_column(
                self.name,
                f"it has the values {listed(list(seen.values()))}, not just 0 and 1. Say which "
                f"mean the event: outcome.event = {self._with('values = [...]')}; or, for "
                "competing risks, which mean each of the `causes`.",
            )
        elif spec.censored and spec.causes and unlisted:
            reason = f"it has {listed(unlisted)}, which are neither `censored` nor a cause."
            records.refuse_column(self.name, reason)
        return records.map(
            self.name, lambda text: self._numbers.get(event_key(text), self._otherwise)
        )

    def refuse_if_inverted(self, records: Records) -> None:
        """Refuse to take 1 for the event by default, where the column's name says otherwise."""
        if not self._spec.listed() and means_censored(self.name):
            records.refuse_column(
                self.name,
                "by its name, 1 means censored, so reading it as the event would invert every "
                f"risk. Set outcome.event = {self._with('censored = [1]')}; or, if 1 is the event "
                "after all, `values = [1]`.",
            )

    def warnings(self, records: Records) -> Iterator[ForestWarning]:
        """Warn of listed values that no row has, and of unlisted ones that may be misread."""
        spec, seen, column = self._spec, self._seen(records), quoted(self.name)
        if absent := [text for text in spec.listed() if event_key(text) not in seen]:
            yield ForestWarning("absent_value", f"No row has {listed(absent)} in {column}.")
        unlisted = [text for key, text in seen.items() if key not in self._numbers]
        if len(unlisted) > 1 and spec.censored:
            message = f"The values {listed(unlisted)} of {column} are all treated as the event."
            yield ForestWarning("several_events", f"{message} List any that is not in `censored`.")
        elif len(unlisted) > 1:
            yield ForestWarning(
                "competing_risks",
                f"The values {listed(unlisted)} of {column} {OTHERS_ARE_CENSORING}. If one is "
                "another event that prevents this one, the risks are overstated: they are what "
                "they would be if that event could not happen. Name each such event in "
                "outcome.event.causes.",
            )
        is_doubtful = means_censored(self.name) or (
            may_mean_censored(self.name) and not spec.listed()
        )
        if is_doubtful and self._numbers.get("1", self._otherwise) and "1" in seen:
            yield ForestWarning(
                "inverted_event",
                f"In {column}, 1 is read as the event. If it means censored, every risk is "
                f"inverted: set outcome.event = {self._with('censored = [1]')}.",
            )

    def _with(self, key: str) -> str:
        return f"{{ column = {as_toml(self.name)}, {key} }}"

    def _seen(self, records: Records) -> dict[str, str]:
        """One spelling of each value in the column."""
        return {key: text for text in records.distinct(self.name)[0] if (key := event_key(text))}
