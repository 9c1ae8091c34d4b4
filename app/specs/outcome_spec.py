"""The spec's `[outcome]`, and the keys for results that it shares with features."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from app.specs.section import (
    Name,
    Section,
    Text,
    as_list,
    require_distinct,
    require_increasing,
    shorthand_for,
)
from app.specs.thresholds import Threshold, parse_threshold
from app.tables.dates import DateOrder
from app.tables.names import level_key
from app.tables.results import Kind
from app.tables.vocabulary import Vocabulary
from engine.data import MAX_CAUSES

MAX_LEVELS = 10_000
MAX_THRESHOLDS = 50
RESULT_KEYS = ("not_detected_limit", "upper_limit", "below", "above", "negative_limits")
_TIME_KEYS = ("event", "upper_column", "entry_column", "start_column", "follow_up_column")


class CensoringSpec(Section):
    """A column whose flags say that the outcome's column holds a limit."""

    column: Name
    below: list[Text] = Field([])
    above: list[Text] = Field([])
    exact: list[Text] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.below and not self.above:
            raise ValueError("list the flags that mean `below` a limit, or `above` one.")
        require_distinct([*self.below, *self.above, *(self.exact or [])], "flag")
        return self


Values = Annotated[list[Text], Field(min_length=1, max_length=MAX_LEVELS), BeforeValidator(as_list)]


class EventSpec(Section):
    """A column that says whether a time ended in the event, or in which of several."""

    column: Name
    values: list[Text] | None = Field(None, min_length=1, max_length=MAX_LEVELS)
    censored: Values | None = None
    causes: dict[Name, Values] | None = Field(None, min_length=1, max_length=MAX_CAUSES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values:
            self._refuse(["censored", "causes"], "beside `values`")
        else:
            require_distinct(self.listed(), "value")
        return self

    def listed(self) -> list[str]:
        """Every value to which the spec gives a meaning."""
        of_causes = [text for texts in (self.causes or {}).values() for text in texts]
        return [*(self.values or ()), *(self.censored or ()), *of_causes]


class ColumnSpec(Section):
    """How the results in a column are written, whether it is the outcome or a feature."""

    label: Name | None = None
    unit: Name | None = None
    not_detected_limit: float | None = None
    upper_limit: float | None = None
    missing: list[Text] = Field([])
    below: list[Text] = Field([])
    above: list[Text] = Field([])
    negative_limits: bool | None = None

    def vocabulary(self) -> Vocabulary:
        """What the column's texts and codes mean."""
        listed = dict.fromkeys(map(level_key, self.missing), Kind.MISSING)
        listed |= dict.fromkeys(map(level_key, self.below), Kind.NOT_DETECTED)
        listed |= dict.fromkeys(map(level_key, self.above), Kind.OVER_RANGE)
        return Vocabulary(self.unit, listed, bool(self.negative_limits))

    @model_validator(mode="after")
    def _check_texts(self) -> Self:
        missing = {level_key(text): text for text in self.missing}
        require_distinct([*missing.values(), *self.below, *self.above], "text")
        return self


class OutcomeSpec(ColumnSpec):
    """What is predicted."""

    column: Name
    scale: Literal["linear", "log10"] = "linear"
    thresholds: list[str] = Field([], max_length=MAX_THRESHOLDS)
    lower_limit: float | None = None
    at_limit: Literal["exact", "beyond"] | None = None
    whole_numbers: bool | None = None
    limit_column: Name | None = None
    unit_column: Name | None = None
    censoring: CensoringSpec | None = None
    event: Annotated[EventSpec | None, shorthand_for("column")] = None
    upper_column: Name | None = None
    entry_column: Name | None = None
    start_column: Name | None = None
    follow_up_column: Name | None = None
    date_order: DateOrder | None = None
    levels: list[Text] | None = Field(None, min_length=2, max_length=MAX_LEVELS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels:
            require_distinct(self.levels, "level")
            keys = ["scale", "lower_limit", "at_limit", "whole_numbers", "limit_column"]
            keys += ["censoring", *RESULT_KEYS, *_TIME_KEYS]
            self._refuse(keys, "to an outcome with `levels`")
        if self.is_time:
            self._check_time()
        if not self.start_column:
            self._refuse(["date_order"], "without `start_column`")
        limits = {self.lower_limit, self.upper_limit, self.limit_column}
        if self.at_limit == "beyond" and limits == {None}:
            raise ValueError("`at_limit` needs `lower_limit`, `upper_limit` or `limit_column`.")
        require_increasing(self, "lower_limit", "upper_limit")
        try:
            self.parsed_thresholds()
        except ValueError as error:
            raise ValueError(f"in `thresholds`, {error}") from None
        return self

    def _check_time(self) -> None:
        kind = "an interval with `upper_column`" if self.upper_column else "a time with an `event`"
        self._refuse(
            ["censoring", "not_detected_limit", "limit_column", "negative_limits"], f"to {kind}"
        )
        if self.upper_column and self.entry_column:
            raise ValueError("late entry is not supported for interval-censored times.")
        if self.upper_column and self.causes:
            raise ValueError("competing risks are not estimated from interval-censored times.")
        if self.upper_column:
            keys = ["event", "follow_up_column", "lower_limit", "upper_limit", "at_limit"]
            self._refuse(keys, f"to {kind}, whose ends say how it is censored")
        if self.causes or self.entry_column:
            self._refuse(["lower_limit"], "to competing risks or late entry")
        if self.start_column and (self.unit or "days").lower() not in ("d", "day", "days"):
            raise ValueError("with `start_column` the time is in days, so leave `unit` out.")

    @property
    def is_time(self) -> bool:
        """Whether the outcome is a time to an event, or is interval-censored as such times are."""
        return any(getattr(self, key) for key in _TIME_KEYS)

    @property
    def causes(self) -> list[str]:
        """The names of the competing risks, if there are any."""
        return list(self.event.causes or ()) if self.event else []

    def time_columns(self) -> list[str]:
        """The columns that hold a time; or, with `start_column`, a date."""
        others = (self.upper_column, self.entry_column, self.start_column, self.follow_up_column)
        return [self.column, *filter(None, others)]

    def vocabulary(self) -> Vocabulary:
        """What the column's texts and codes mean."""
        return super().vocabulary()._replace(has_whole_numbers=bool(self.whole_numbers))

    def auxiliary_columns(self) -> dict[str, str]:
        """The other columns that say how to read each result, by role."""
        roles = {
            "flag": self.censoring and self.censoring.column,
            "event": self.event and self.event.column,
            "limit": self.limit_column,
            "unit": self.unit_column,
            "upper end": self.upper_column,
            "entry time": self.entry_column,
            "start": self.start_column,
            "follow-up": self.follow_up_column,
        }
        return {role: column for role, column in roles.items() if column}

    @property
    def has_limits(self) -> bool:
        """Whether the spec itself says that results can lie beyond a limit."""
        has_fixed_limit = self.lower_limit is not None or self.upper_limit is not None
        return bool(self.is_time or self.limit_column or has_fixed_limit)

    def parsed_thresholds(self) -> list[Threshold]:
        """The thresholds that are answered by default."""
        return [parse_threshold(text, self.levels) for text in self.thresholds]

    def assessed_thresholds(self) -> list[Threshold]:
        """The thresholds that reports assess: those, and then each again for each cause."""
        thresholds = self.parsed_thresholds()
        return thresholds + [
            threshold._replace(text=f"{name} {threshold.text}", cause=number)
            for number, name in enumerate(self.causes, start=1)
            for threshold in thresholds
        ]
