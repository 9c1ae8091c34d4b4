"""The spec: what a model predicts, from what, and how its forest grows."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    model_validator,
)

from app.errors import quoted
from app.specs.thresholds import Threshold, parse_threshold
from app.tables.names import level_key, name_key
from engine.data import GUIDES, RANK_CRITERIA, SINGLE_TREE, Parameters, Recipe
from models_store.queries import MODEL_NAME

MAX_FEATURES = 5_000
MAX_LEVELS = 10_000
MAX_TREES = 100_000
MAX_THRESHOLDS = 50
_TUNABLE = ("max_features", "min_samples_leaf")
_LONGEST_GRID = 20


def _as_text(value: Any) -> Any:
    return level_key(value) if isinstance(value, int | float) else value


def _as_table(value: Any) -> Any:
    return {"type": value} if isinstance(value, str) else value


def _as_column(value: Any) -> Any:
    return {"column": value} if isinstance(value, str) else value


def _check_name(name: str) -> str:
    if not MODEL_NAME.fullmatch(name):
        raise ValueError(
            "start with a letter or digit, and use up to 64 of those, '.', '_' and '-'."
        )
    return name


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Text = Annotated[str, StringConstraints(max_length=200), BeforeValidator(_as_text)]


class Section(BaseModel):
    """A table of the spec. An unknown key is an error, and no value is converted."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def _refuse(self, keys: Sequence[str], reason: str) -> None:
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"`{key}` does not apply {reason}.")


class CensoringSpec(Section):
    """A column whose flags say that the outcome's column holds a limit."""

    column: Name
    below: list[Text] = []
    above: list[Text] = []
    exact: list[Text] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.below and not self.above:
            raise ValueError("list the flags that mean `below` a limit, or `above` one.")
        _require_distinct([*self.below, *self.above, *(self.exact or [])], "flag")
        return self


class EventSpec(Section):
    """A column that says whether a time ended in the event."""

    column: Name
    values: list[Text] | None = Field(None, min_length=1, max_length=MAX_LEVELS)


class OutcomeSpec(Section):
    """What is predicted."""

    column: Name
    label: Name | None = None
    unit: Name | None = None
    scale: Literal["linear", "log10"] = "linear"
    thresholds: list[str] = Field([], max_length=MAX_THRESHOLDS)
    lower_limit: float | None = None
    upper_limit: float | None = None
    not_detected_limit: float | None = None
    censoring: CensoringSpec | None = None
    event: Annotated[EventSpec | None, BeforeValidator(_as_column)] = None
    levels: list[Text] | None = Field(None, min_length=2, max_length=MAX_LEVELS)
    missing: list[Text] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels:
            _require_distinct(self.levels, "level")
            keys = ["scale", "lower_limit", "upper_limit", "not_detected_limit", "censoring"]
            self._refuse([*keys, "event"], "to an outcome with `levels`")
        if self.event:
            self._refuse(["censoring", "not_detected_limit"], "to a time with an `event`")
        _require_increasing(self, "lower_limit", "upper_limit")
        try:
            self.parsed_thresholds()
        except ValueError as error:
            raise ValueError(f"in `thresholds`, {error}") from None
        return self

    @property
    def has_limits(self) -> bool:
        """Whether the spec itself says that results can lie beyond a limit."""
        return bool(self.event or {self.lower_limit, self.upper_limit} != {None})

    def parsed_thresholds(self) -> list[Threshold]:
        """The thresholds that are answered by default, and assessed in reports."""
        return [parse_threshold(text, self.levels) for text in self.thresholds]


class FeatureSpec(Section):
    """One thing that is known of a patient."""

    type: Literal["numeric", "categorical"]
    label: Name | None = None
    unit: Name | None = None
    min: float | None = None
    max: float | None = None
    not_detected_limit: float | None = None
    missing: list[Text] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.type == "categorical":
            self._refuse(["min", "max", "not_detected_limit"], "to a categorical feature")
        _require_increasing(self, "min", "max")
        return self


class ForestSpec(Section):
    """The parameters of `WilcoxonForest`. Four are tuned if left out; two of those take lists."""

    n_estimators: int | None = Field(None, le=MAX_TREES)
    guide: str | None = None
    blend: dict[str, Any] | None = None
    criterion: str | None = None
    max_features: Any = None
    min_samples_leaf: Any = None
    max_samples: Any = None
    max_depth: int | None = None
    max_leaf_nodes: int | None = None
    min_impurity_decrease: float | None = None
    random_state: int | None = None
    bootstrap: bool | None = None
    honest: bool | None = None
    pinball_levels: list[float] | None = Field(None, max_length=100)
    leaf_model: str | None = None
    link: str | None = None
    single_tree: bool = False
    ccp_lambda: Any = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.single_tree:
            self._refuse([*SINGLE_TREE, "bootstrap", "honest"], "to a `single_tree`")
            if self.guide not in (None, "none"):
                raise ValueError("`guide` does not apply to a `single_tree`.")
        else:
            self._refuse(["ccp_lambda"], "without `single_tree = true`")
        for key in _TUNABLE:
            if isinstance(grid := getattr(self, key), list):
                if not 1 <= len(grid) <= _LONGEST_GRID:
                    raise ValueError(f"a list for `{key}` must have 1 to {_LONGEST_GRID} values.")
                for value in grid:
                    Parameters(**{key: value})
        if self.recipe().parameters.n_trees > 2 * MAX_TREES:
            raise ValueError(f"a blend may have at most {2 * MAX_TREES:,} trees in all.")
        return self

    def recipe(self) -> Recipe:
        """The engine's parameters, and the grids of those that are to be tuned."""
        given = self.model_dump(exclude_none=True, exclude={"single_tree"})
        if self.single_tree:
            given |= SINGLE_TREE
        if self.ccp_lambda is not None:  # Pruning decides the tree's size.
            given.setdefault("min_samples_leaf", Parameters.min_samples_leaf)
        grids = {
            key: given.pop(key, []) for key in _TUNABLE if isinstance(given.get(key, []), list)
        }
        parameters = Parameters(**given)
        if grids and self.blend:
            raise ValueError("with `blend`, fix both `max_features` and `min_samples_leaf`.")
        is_by_ranks = parameters.criterion in RANK_CRITERIA
        if grids and is_by_ranks and parameters.leaf_model == "ecdf" and not self.single_tree:
            choices = {"guide": GUIDES, "criterion": RANK_CRITERIA}
            grids |= {key: grid for key, grid in choices.items() if key not in given}
        is_usual = self.n_estimators is None and self.max_samples is None
        return Recipe(parameters, **grids, may_grow_fewer_trees=is_usual)


class ReportSpec(Section):
    """What reports add."""

    subgroups: list[Name] = Field([], max_length=20)


class Spec(Section):
    """One model."""

    name: Annotated[str, AfterValidator(_check_name)]
    description: str | None = Field(None, max_length=5000)
    id_column: Name | None = None
    outcome: OutcomeSpec
    features: dict[Name, Annotated[FeatureSpec, BeforeValidator(_as_table)]] = Field(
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
        if self.outcome.censoring:
            _claim(roles, self.outcome.censoring.column, "the outcome's flag")
        if self.outcome.event:
            _claim(roles, self.outcome.event.column, "the outcome's event")
        if self.id_column:
            _claim(roles, self.id_column, "the id")
        for column in self.features:
            _claim(dict(roles), column, "a feature")
        for column in self.report.subgroups:
            _claim(dict(roles), column, "a subgroup")
        return self

    def columns(self) -> list[str]:
        """Every column that training reads."""
        marks = self.outcome.censoring or self.outcome.event
        flag = marks.column if marks else None
        names = [self.id_column, self.outcome.column, flag, *self.features, *self.report.subgroups]
        return list(dict.fromkeys(name for name in names if name))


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
