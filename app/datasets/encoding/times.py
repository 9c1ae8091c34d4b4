"""Times as the outcome: right-censored with late entry and causes, or known to lie in intervals."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from app.datasets.encoding.events import EventColumn
from app.datasets.encoding.features import DateFeature
from app.datasets.encoding.measurements import NumericOutcome
from app.datasets.encoding.outcomes import MISSING_HINT
from app.datasets.encoding.records import CAUSE, Records, RefusedValueError
from app.errors import listed, quoted
from app.specs.outcome_spec import OutcomeSpec
from app.specs.spec import FeatureSpec
from app.tables.dates import looks_like_a_date
from app.tables.results import ABSENT, Kind
from engine.data import CensoredValues, Observations, overlapping_rows
from engine.kernels import Booleans, Floats, Indices
from engine.warnings import ForestWarning

_INFINITE = re.compile(r"\s*([+-]?)(?:inf(?:inity)?|∞)\s*", re.IGNORECASE)
_NAME_FOLLOW_UP = "If another column holds their time, name it in outcome.follow_up_column."
_UNEQUAL_LOSS, _DATES_SAMPLED = 0.05, 50


class _Times(NumericOutcome):
    """Reads columns of times, which are days since `start_column` if the records have one."""

    is_time, censored_by, uncensored_result = True, "the end of follow-up", "the event"

    def text(self, number: float, censoring: int) -> str:
        """Format a quantile, which may lie past the end of follow-up."""
        return super().text(number, censoring).replace(">", "not reached by ")

    def encode(self, records: Records) -> CensoredValues:
        """Each row's time, or NaN if it has none."""
        values = records.distinct(self.spec.column, np.arange(min(len(records), _DATES_SAMPLED)))[0]
        if self._has_dates(records) or not any(looks_like_a_date(str(value)) for value in values):
            return self._encode(records)
        advice = records.advice(
            "If the times are the days since another date, name that in outcome.start_column.",
            "Send the time since the start.",
        )
        records.refuse_column(self.spec.column, f"it holds dates, not times. {advice}")
        return CensoredValues(*np.full((2, len(records)), np.nan))

    def _encode(self, records: Records) -> CensoredValues:
        return super().encode(records)

    def _has_dates(self, records: Records) -> bool:
        return (self.spec.start_column or "") in records

    def _times(self, records: Records, column: str) -> CensoredValues:
        """Read a column of times, in which `Inf` is allowed. A blank one is NaN."""
        vocabulary, has_dates = self.spec.vocabulary(), self._has_dates(records)
        dates = FeatureSpec(type="date", date_order=self.spec.date_order, missing=self.spec.missing)

        read_date = DateFeature(column, dates).encode

        def read(value: Any) -> float:
            if isinstance(value, str) and (infinite := _INFINITE.fullmatch(value)):
                return float(f"{infinite[1]}inf")
            if value == ABSENT:
                return np.nan
            if has_dates:
                return read_date(value)
            return records.read(column, value, vocabulary, "outcome").value

        if has_dates:
            days, start = records.map(column, read), str(self.spec.start_column)
            starts = records.map(start, read)
            is_lost = np.isfinite(days) & ~np.isfinite(starts) & ~records.is_refused
            records.refuse(start, is_lost, "a row that has a date of its own needs its start too.")
            return CensoredValues(days - starts, days - starts)
        values, kinds, _ = records.results(column, vocabulary)
        unread = np.flatnonzero(kinds == Kind.MISSING.value)
        values[unread], kinds[unread] = records.map(column, read, unread), Kind.EXACT.value
        records.refuse_quoting(column, np.abs(kinds) > 1, "$value is not a time.")
        return CensoredValues.from_codes(values, kinds)

    def _refuse_negative(self, records: Records, column: str, times: Floats) -> None:
        hint = records.advice(MISSING_HINT, "")
        unit = " days" * self._has_dates(records)
        is_negative = np.isfinite(times) & (times < 0)
        records.refuse(
            column, is_negative, lambda at: f"{times[at]:g}{unit} is before the start.{hint}"
        )


class IntervalCensored(_Times):
    """The result lies in (`column`, `upper_column`]. A blank end is open."""

    censored_by = "censoring"

    def _encode(self, records: Records) -> CensoredValues:
        """Each row's interval. Only a row with two open ends has no result."""
        column, upper_column = self.spec.column, str(self.spec.upper_column)
        stated, ends = self._times(records, column), self._times(records, upper_column)
        is_alone = records.map(upper_column, lambda value: value == ABSENT) == 1
        is_open = np.isnan(ends.upper) & (stated.is_exact & ~is_alone | np.isnan(stated.upper))
        upper = np.where(is_open, np.inf, np.where(np.isnan(ends.upper), stated.upper, ends.upper))
        lower = np.where(np.isnan(stated.lower), -np.inf, stated.lower)
        is_reversed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        reason = f"$value is before the lower end, in {quoted(column)}."
        records.refuse_quoting(upper_column, is_reversed, reason)
        if self._has_dates(records):
            self._refuse_negative(records, column, np.where(np.isinf(lower), upper, lower))
        if self.spec.scale == "log10":
            lower = np.where(lower == 0, -np.inf, lower)
            is_bad = (upper <= 0) | (np.isfinite(lower) & (lower < 0))
            records.refuse(column, is_bad, "this interval has no logarithm. Drop `scale`.")
        return CensoredValues(*np.where(np.isinf(lower) & np.isinf(upper), np.nan, [lower, upper]))

    def observe(self, records: Records, results: CensoredValues, patients: Indices) -> Observations:
        """Mark the results as intervals."""
        return super().observe(records, results, patients).as_intervals()

    def why_nothing_to_learn(self, results: CensoredValues) -> str | None:
        """Require two intervals that do not overlap."""
        if results.lower.max() < results.upper.min():
            return "No interval is known to lie before another"
        return super().why_nothing_to_learn(results)


class TimeToEvent(_Times):
    """A column says whether each time ended in the event. Without it, ">365" is censored."""

    def __init__(self, spec: OutcomeSpec) -> None:
        super().__init__(spec)
        self._events = EventColumn(spec.event) if spec.event else None

    def check_trainable(self, records: Records) -> None:
        """Refuse an inverted event column."""
        if self._events:
            self._events.refuse_if_inverted(records)

    def observe(self, records: Records, results: CensoredValues, patients: Indices) -> Observations:
        """Add each row's cause and entry time."""
        observed, spec = super().observe(records, results, patients), self.spec
        if spec.causes or spec.entry_column:
            reason = "$value is left-censored, which competing risks and late entry do not allow."
            records.refuse_quoting(spec.column, observed.lower == -np.inf, reason)
        if spec.causes:
            observed = replace(observed, causes=self._causes(records, observed).astype(np.int64))
        if spec.entry_column and spec.entry_column in records:
            observed = self._with_entries(records, spec.entry_column, observed)
        return observed

    def warnings(self, records: Records) -> Iterator[ForestWarning]:
        """Warn of how the event's column was read."""
        if self._events and self._events.name in records:
            yield from self._events.warnings(records)

    def why_nothing_to_learn(self, results: CensoredValues) -> str | None:
        """Require at least one observed event, of each cause."""
        by = f", by {self._events.name!r}" if self._events else ""
        if np.isinf(results.upper).all():
            return f"No time ends in the event{by}"
        for number, name in enumerate(self.spec.causes, start=1):
            if isinstance(results, Observations) and not np.any(results.causes == number):
                return f"No time ends in the cause {quoted(name)}{by}"
        return super().why_nothing_to_learn(results)

    def _read(self, records: Records, row_limits: Floats) -> CensoredValues:
        column, follow_up = self.spec.column, self.spec.follow_up_column or ""
        times = (
            self._times(records, column)
            if self._has_dates(records)
            else super()._read(records, row_limits)
        )
        has_event = 1.0 * np.isfinite(times.upper)
        if self._events and self._events.name in records:
            has_event = np.minimum(self._events.read(records), 1)
            is_contradicted = np.where(has_event == 1, times.upper, -times.lower) == np.inf
            reason = "$value contradicts the time's own text."
            records.refuse_quoting(
                self._events.name, is_contradicted & ~np.isnan(has_event), reason
            )
        self._refuse_negative(records, column, times.values)
        lower = times.lower
        if follow_up in records:
            last_seen = self._times(records, follow_up).values
            self._refuse_negative(records, follow_up, np.where(has_event == 0, last_seen, 0))
            lower = np.where((has_event == 0) & np.isfinite(last_seen), last_seen, lower)
        records.refuse_quoting(
            column, np.isinf(lower) & np.isinf(times.upper), "$value is not a time."
        )
        is_blank = np.isnan(lower) & ~records.is_refused
        if self._events and self._events.name in records:
            self._check_lost(records, has_event, is_blank)
        elif self._has_dates(records) and not follow_up and is_blank.any():
            message = f"{is_blank.sum():,} rows have no date in {quoted(column)} and are left out. "
            message += f"If they had no event, every risk is overstated. {_NAME_FOLLOW_UP}"
            records.warn(ForestWarning("dropped_results", message))
        upper = np.where(has_event == 0, np.inf, times.upper)
        lower = np.where(self._are_never_at_risk(records, lower, has_event), np.nan, lower)
        return CensoredValues(*np.where(np.isnan(has_event + lower), np.nan, [lower, upper]))

    def _are_never_at_risk(self, records: Records, times: Floats, has_event: Floats) -> Booleans:
        """Rows that end when they enter. They are left out, as R's survival package leaves them."""
        if (column := self.spec.entry_column or "") not in records:
            return np.zeros(len(times), bool)
        is_empty = (times > 0) & (self._times(records, column).values == times)
        if n_events := np.sum(is_empty & (has_event == 1)):
            message = (
                f"{n_events:,} events are at the very time of their row's entry, so were never at "
                "risk and are left out. If they came later, give them a slightly later time."
            )
            records.warn(ForestWarning("dropped_results", message))
        return np.asarray(is_empty)

    def _check_lost(self, records: Records, has_event: Floats, is_blank: Booleans) -> None:
        """Rows without a time are left out, which biases risks unless both kinds are lost alike."""
        censored, events = is_blank[has_event == 0], is_blank[has_event == 1]
        if is_blank.all() or not (len(censored) and len(events)):
            return
        if censored.all():
            reason = f"it is blank in all {len(censored):,} censored rows, so every one would be "
            records.refuse_column(self.spec.column, f"{reason}lost. {_NAME_FOLLOW_UP}")
        elif abs(censored.mean() - events.mean()) > _UNEQUAL_LOSS:
            lost, kind, effect = (
                (censored, "censored rows", f"overstates risks. {_NAME_FOLLOW_UP}")
                if censored.mean() > events.mean()
                else (events, "events", "understates risks. Give each its time.")
            )
            message = f"{lost.sum():,} of {len(lost):,} {kind} have no time and are left out, "
            records.warn(ForestWarning("dropped_results", f"{message}which {effect}"))

    def _causes(self, records: Records, observed: Observations) -> Floats:
        if self._events and self._events.name in records:
            return np.nan_to_num(self._events.read(records)) * observed.is_exact
        names = self.spec.causes

        def number(name: str | None) -> float:
            if name is not None and name not in names:
                raise RefusedValueError(
                    f"{quoted(name)} is not one of the causes: {listed(names)}."
                )
            return 0 if name is None else names.index(name) + 1

        causes = records.map(CAUSE, number)
        is_unnamed = (causes == 0) & (observed.lower == observed.upper)
        reason = f'an event needs one of {listed(names)}. Send a time without any as in ">365".'
        records.refuse(CAUSE, is_unnamed, reason)
        records.refuse(CAUSE, (causes > 0) & ~observed.is_exact, "a censored time has no cause.")
        return np.nan_to_num(causes)

    def _with_entries(self, records: Records, column: str, observed: Observations) -> Observations:
        times = self._times(records, column)
        entries, exits = times.values, observed.values
        is_unusable = ~(np.isfinite(entries) & times.is_exact) & ~records.is_refused
        reason = "every row needs its entry time. Give 0 for one that is followed from the start."
        records.refuse(column, is_unusable, reason)
        if not self._has_dates(records):  # A patient who was enrolled earlier enters at the start.
            self._refuse_negative(records, column, entries)
        records.refuse(
            column,
            (entries > 0) & (entries >= exits),
            lambda at: (
                f"{entries[at]:g} is not before the row's time, {exits[at]:g}, so the row was "
                "never at risk. Correct it, or remove it."
            ),
        )
        observed = observed.with_entries(entries)
        if not records.is_refused.any():
            reason = (
                "it starts before another row of this patient stops, so the patient would be at "
                "risk twice."
            )
            records.refuse(column, overlapping_rows(observed), reason)
        return observed
