"""The spec: what a model predicts, from what, and how its forest grows."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from app.errors import quoted
from app.specs.forest_spec import ForestSpec
from app.specs.history_spec import HORIZON, TIME, HistorySpec, SeriesSpec
from app.specs.outcome_spec import MAX_LEVELS, RESULT_KEYS, ColumnSpec, OutcomeSpec
from app.specs.section import (
    Name,
    Section,
    Text,
    Where,
    require_distinct,
    require_increasing,
    shorthand_for,
)
from app.tables.dates import DateOrder
from app.tables.names import level_key, name_key
from app.tables.results import MISSING_TEXTS
from engine.data import RANK_CRITERIA
from models_store.queries import MODEL_NAME

MAX_FEATURES = 5_000


def _as_table(value: Any) -> Any:
    """Read `true` as a table with every key at its default, and `false` as none."""
    return ({} if value else None) if isinstance(value, bool) else value


def _check_name(name: str) -> str:
    if MODEL_NAME.fullmatch(name):
        return name
    raise ValueError("start with a letter or digit, and use up to 64 of those, '.', '_' and '-'.")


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
            "numeric": ["min", "max", *RESULT_KEYS],
            "categorical": ["labels"],
            "date": ["date_order"],
        }
        for kind, keys in keys_by_type.items():
            if kind != self.type:
                self._refuse(keys, f"to a {self.type} feature")
        if self.type == "date" or self.baseline is not None:
            self._refuse(["history"], "to a date, or to a `baseline` feature")
        require_increasing(self, "min", "max")
        require_distinct(list(self.labels), "level")
        names = [name for code, name in self.labels.items() if level_key(name) != level_key(code)]
        require_distinct([*self.labels, *names], "label")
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
    features: dict[Name, Annotated[FeatureSpec, shorthand_for("type")]] = Field(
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
