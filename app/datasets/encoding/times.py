"""A time to an event as the outcome. A time without the event is right-censored."""

from collections.abc import Iterator

import numpy as np

from app.datasets.encoding.measurements import NumericOutcome
from app.datasets.encoding.outcomes import MISSING_HINT
from app.datasets.encoding.records import Records
from app.errors import listed, quoted
from app.specs.spec import OutcomeSpec
from app.specs.toml_text import as_toml
from app.tables.names import level_key
from app.tables.results import MISSING_TEXTS
from engine.data import CensoredValues
from engine.kernels import Floats
from engine.warnings import ForestWarning

_SPELLINGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}


def event_key(text: str) -> str:
    """Normalise an event indicator to "1", "0", "" if missing, or else its `level_key`."""
    key = level_key(text)
    return _SPELLINGS.get(key, "" if key in MISSING_TEXTS else key)


class TimeToEvent(NumericOutcome):
    """A column says whether each time ended in the event. Without it, ">365" is censored."""

    is_time, censored_by, uncensored_result = True, "the end of follow-up", "the event"

    def __init__(self, spec: OutcomeSpec) -> None:
        super().__init__(spec)
        assert spec.event is not None
        self._column, self._listed = spec.event.column, spec.event.values
        self._event_keys = {event_key(text) for text in self._listed or ["1"]}

    def warnings(self, records: Records) -> Iterator[ForestWarning]:
        """Warn of listed values that no row has, and of competing risks."""
        if self._column not in records:
            return
        seen, column = self._seen(records), quoted(self._column)
        if absent := [text for text in self._listed or () if event_key(text) not in seen]:
            yield ForestWarning("absent_value", f"No row has {listed(absent)} in {column}.")
        if len(others := [text for key, text in seen.items() if key not in self._event_keys]) > 1:
            yield ForestWarning(
                "competing_risks",
                f"The values {listed(others)} of {column} are all treated as censoring. If one is "
                "another event that prevents this one, the risks are overstated: they are those of "
                "a world without it.",
            )

    def why_nothing_to_learn(self, results: CensoredValues) -> str | None:
        """Require at least one observed event."""
        if np.isinf(results.upper).all():
            return f"No time ends in the event, by {self._column!r}"
        return super().why_nothing_to_learn(results)

    def text(self, number: float, censoring: int) -> str:
        """Format a quantile, which may lie past the end of follow-up."""
        return super().text(number, censoring).replace(">", "not reached by ")

    def _read(self, records: Records, row_limits: Floats) -> CensoredValues:
        times = super()._read(records, row_limits)
        times = self._censored(records, times) if self._column in records else times
        values, hint = times.values, records.advice(MISSING_HINT, "")
        column = self.spec.column
        records.refuse(column, values < 0, lambda at: f"{values[at]:g} is before the start.{hint}")
        return times

    def _censored(self, records: Records, times: CensoredValues) -> CensoredValues:
        """Censor the times without the event. One whose event is unknown is no result."""
        column, seen = self._column, self._seen(records)
        if self._listed is None and not set(seen) <= {"0", "1"}:
            records.refuse_column(
                column,
                f"it has the values {listed(list(seen.values()))}, not just 0 and 1. Say which "
                f"mean the event: outcome.event = {{ column = {as_toml(column)}, "
                "values = [...] }.",
            )
        status = records.map(
            column, lambda text: key in self._event_keys if (key := event_key(text)) else np.nan
        )
        lower, upper = np.where(np.isnan(status), np.nan, [times.lower, times.upper])
        is_contradicted = np.isinf(np.where(status == 1, upper, lower))
        records.refuse_quoting(column, is_contradicted, "$value contradicts the time's own text.")
        return CensoredValues(lower, np.where((status == 0) & (lower == upper), np.inf, upper))

    def _seen(self, records: Records) -> dict[str, str]:
        """One spelling of each value in the event's column."""
        return {key: text for text in records.distinct(self._column)[0] if (key := event_key(text))}
