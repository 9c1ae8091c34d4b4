"""The spec: what a model predicts, from what, and how its forest grows."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from app.errors import quoted
from app.specs.forest_spec import ForestSpec
from app.specs.history_spec import HORIZON, TIME, HistorySpec, SeriesSpec
from app.specs.section import Name, Section, Text, Where, as_list
from app.specs.thresholds import Threshold, parse_threshold
from app.tables.dates import DateOrder
from app.tables.names import level_key, name_key
from app.tables.results import MISSING_TEXTS, Kind
from app.tables.vocabulary import Vocabulary
from engine.data import MAX_CAUSES, RANK_CRITERIA
from models_store.queries import MODEL_NAME

MAX_FEATURES = 5_000
MAX_LEVELS = 10_000
MAX_THRESHOLDS = 50
_RESULT_KEYS = ("not_detected_limit", "upper_limit", "below", "above", "negative_limits")
_TIME_KEYS = ("event", "upper_column", "entry_column", "start_column", "follow_up_column")


def _shorthand_for(key: str) -> BeforeValidator:
    """Let a plain text stand for a table that has only this key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


def _as_table(value: Any) -> Any:
    """Read `true` as a table with every key at its default, and `false` as none."""
    return ({} if value else None) if isinstance(value, bool) else value


def _check_name(name: str) -> str:
    if MODEL_NAME.fullmatch(name):
        return name
    raise ValueError("start with a letter or digit, and use up to 64 of those, '.', '_' and '-'.")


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
        _require_distinct([*self.below, *self.above, *(self.exact or [])], "flag")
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
            _require_distinct(self.listed(), "value")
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
        _require_distinct([*missing.values(), *self.below, *self.above], "text")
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
    event: Annotated[EventSpec | None, _shorthand_for("column")] = None
    upper_column: Name | None = None
    entry_column: Name | None = None
    start_column: Name | None = None
    follow_up_column: Name | None = None
    date_order: DateOrder | None = None
    levels: list[Text] | None = Field(None, min_length=2, max_length=MAX_LEVELS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels:
            _require_distinct(self.levels, "level")
            keys = ["scale", "lower_limit", "at_limit", "whole_numbers", "limit_column"]
            keys += ["censoring", *_RESULT_KEYS, *_TIME_KEYS]
            self._refuse(keys, "to an outcome with `levels`")
        if self.is_time:
            self._check_time()
        if not self.start_column:
            self._refuse(["date_order"], "without `start_column`")
        limits = {self.lower_limit, self.upper_limit, self.limit_column}
        if self.at_limit == "beyond" and limits == {None}:
            raise ValueError("`at_limit` needs `lower_limit`, `upper_limit` or `limit_column`.")
        _require_increasing(self, "lower_limit", "upper_limit")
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


class FeatureSpec(ColumnSpec):
    """One thing that is known of a patient."""

    type: Literal["numeric", "categorical", "date"]
    min: float | None = None
    max: float | None = None
    labels: dict[Text, Name] = Field({}, max_length=MAX_LEVELS)
    optional: bool = False
    date_order: DateOrder | None = None
    baseline: Annotated[Where | None, BeforeValidator(_as_table)] = None
    history: Annotated[SeriesSpec | None, BeforeValidator(_as_table)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys_by_type = {
            "numeric": ["min", "max", *_RESULT_KEYS],
            "categorical": ["labels"],
            "date": ["date_order"],
        }
        for kind, keys in keys_by_type.items():
            if kind != self.type:
                self._refuse(keys, f"to a {self.type} feature")
        if self.type == "date" or self.baseline is not None:
            self._refuse(["history"], "to a date, or to a `baseline` feature")
        _require_increasing(self, "min", "max")
        _require_distinct(list(self.labels), "level")
        names = [name for code, name in self.labels.items() if level_key(name) != level_key(code)]
        _require_distinct([*self.labels, *names], "label")
        return self

    def labels_of(self, levels: Sequence[str]) -> list[str]:
        """Each level's label, or the level itself if it has none."""
        label_of = {level_key(code): label for code, label in self.labels.items()}
        return [label_of.get(level_key(level), level) for level in levels]

    def code_by_label(self) -> dict[str, str]:
        """Each level that has a label, by that label's key. `NA` means missing, even as a label."""
        codes = {level_key(label): code for code, label in self.labels.items()}
        return {key: code for key, code in codes.items() if key not in MISSING_TEXTS}


class ReportSpec(Section):
    """What reports add."""

    subgroups: list[Name] = Field([], max_length=20)


class Spec(Section):
    """One model."""

    name: Annotated[str, AfterValidator(_check_name)]
    description: str | None = Field(None, max_length=5000)
    id_column: Name | None = None
    weight_column: Name | None = None
    where: Where = Field({}, max_length=20)
    outcome: OutcomeSpec
    history: HistorySpec | None = None
    features: dict[Name, Annotated[FeatureSpec, _shorthand_for("type")]] = Field(
        min_length=1, max_length=MAX_FEATURES
    )
    forest: ForestSpec = ForestSpec()
    report: ReportSpec = ReportSpec()

    @model_validator(mode="after")
    def _check(self) -> Self:
        outcome, criterion = self.outcome, self.forest.criterion
        is_censored = outcome.censoring or outcome.has_limits
        if criterion not in (None, *RANK_CRITERIA) and (outcome.levels or is_censored):
            kind = "ordinal levels have" if outcome.levels else "a result beyond a limit has"
            raise ValueError(
                f'forest.criterion "{criterion}" measures distances between results, and {kind} '
                'none. Use "wilcoxon", which needs only their order.'
            )
        roles = {name_key(self.outcome.column): "the outcome"}
        for role, column in outcome.auxiliary_columns().items():
            _claim(roles, column, f"the outcome's {role}")
        if not self.id_column and any(f.baseline is not None for f in self.features.values()):
            raise ValueError("`baseline` needs an `id_column`, to find each patient's rows.")
        if self.id_column:
            _claim(roles, self.id_column, "the id")
        if self.weight_column:
            _claim(dict(roles), self.weight_column, "the weight")
        roles.pop(name_key(outcome.start_column or ""), None)  # The start's date may be a feature.
        for name, feature in self.features.items():
            is_past_outcome = feature.history and not outcome.is_time and self._reads_outcome(name)
            if not is_past_outcome:
                _claim(dict(roles), self.source_of(name), "a feature")
        for column in self.report.subgroups:
            _claim(dict(roles), column, "a subgroup")
        return self

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        series = self.history_features()
        if self.history is None:
            if series:
                raise ValueError(f"features.{series[0]}.history needs a [history] table.")
            return self
        if not self.id_column:
            raise ValueError("[history] needs an `id_column`, to find each patient's visits.")
        if not series:
            raise ValueError("[history] needs at least one feature with `history`.")
        if not (self.history.horizon or self.outcome.is_time):
            raise ValueError("history.horizon is required, such as horizon = [90, 270].")
        for key in ("upper_column", "entry_column", "start_column"):
            if getattr(self.outcome, key):
                raise ValueError(
                    f"outcome.{key} does not apply with [history], where the outcome is one time "
                    "on the clock of `time_column`, and is counted from each landmark."
                )
        if name_key(self.id_column) in map(name_key, self.history.columns()):
            raise ValueError("the id's column cannot also be a time of [history].")
        others = {*self._other_columns(), *self.history.columns(), *self.selectors()}
        for name, feature in self.features.items():
            is_shadowing = feature.history and feature.history != SeriesSpec() and name in others
            if is_shadowing or name == HORIZON or (feature.history and name == TIME):
                raise ValueError(
                    f"the name {quoted(name)} has another use here. Name the feature otherwise, "
                    "and give its column in its `history`."
                )
        return self

    @property
    def outcome_has_dates(self) -> bool:
        """Whether the outcome's columns hold dates."""
        is_dated = self.outcome.is_time and self.history and self.history.dates
        return bool(self.outcome.start_column or is_dated)

    def history_features(self) -> list[str]:
        """The names of the features that have a history."""
        return [name for name, feature in self.features.items() if feature.history]

    def source_of(self, name: str) -> str:
        """The column of a file from which a feature is read."""
        series = self.features[name].history
        return (series and series.column) or name

    def sources(self) -> dict[str, str]:
        """The column from which each history feature is read."""
        return {name: self.source_of(name) for name in self.history_features()}

    def outcome_feature(self) -> str | None:
        """The history feature that holds the earlier results of the outcome, if there is one."""
        wanted = _picks(self.where)
        for name, feature in self.features.items():
            is_outcome = feature.history and self._reads_outcome(name)
            if is_outcome and feature.history and _picks(feature.history.where) <= wanted:
                return name
        return None

    def time_feature(self) -> str | None:
        """The feature that is the time of the landmark itself, which a request need not repeat."""
        if self.history is None or self.history.landmark_column:
            return None
        feature = self.features.get(self.history.time_column)
        return (
            self.history.time_column
            if feature and not feature.history and feature.baseline is None
            else None
        )

    def _reads_outcome(self, name: str) -> bool:
        return name_key(self.source_of(name)) == name_key(self.outcome.column)

    def _other_columns(self) -> list[str]:
        outcome = [self.outcome.column, *self.outcome.auxiliary_columns().values()]
        return [*filter(None, [self.id_column, self.weight_column, *outcome])]

    def columns(self) -> list[str]:
        """Every column that training reads. A history feature has its own name here."""
        times = self.history.columns() if self.history else []
        names = [*self._other_columns(), *times, *self.features, *self.report.subgroups]
        return list(dict.fromkeys([*names, *self.selectors()]))

    def features_of(self, feature_type: str) -> list[str]:
        """The names of the features of one type."""
        return [name for name, feature in self.features.items() if feature.type == feature_type]

    def numeric_columns(self) -> list[str]:
        """The columns that may hold numbers, whose decimal mark must be settled."""
        names = [*self.outcome.time_columns(), self.outcome.limit_column, self.weight_column]
        names += [*self.features_of("numeric"), *(self.history.columns() if self.history else ())]
        return [*filter(None, dict.fromkeys(names))]

    def selectors(self) -> list[str]:
        """The columns that pick rows."""
        return list(dict.fromkeys(name for where in self.selections() for name in where))

    def selections(self) -> list[Where]:
        """Every choice of rows: the outcome's, and then those of the features."""
        features = self.features.values()
        return [self.where, *(f.history.where if f.history else f.baseline or {} for f in features)]


def _picks(where: Where) -> set[tuple[str, frozenset[str]]]:
    return {(name_key(name), frozenset(map(level_key, values))) for name, values in where.items()}


def _claim(roles: dict[str, str], column: str, role: str) -> None:
    if (taken := roles.setdefault(name_key(column), role)) != role:
        raise ValueError(f"the column {quoted(column)} cannot be both {taken} and {role}.")


def _require_distinct(texts: Sequence[str], thing: str) -> None:
    seen = set()
    for text in texts:
        if level_key(text) in seen:
            raise ValueError(f"the {thing} {quoted(text)} is listed twice.")
        seen.add(level_key(text))


def _require_increasing(section: Section, low: str, high: str) -> None:
    values = getattr(section, low), getattr(section, high)
    if None not in values and values[0] >= values[1]:
        raise ValueError(f"`{low}` must be less than `{high}`.")
