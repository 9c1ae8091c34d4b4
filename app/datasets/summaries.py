"""What is kept of a dataset: summaries of its file and its features, and no patient's values."""

import math
import re
from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from app.record import Record
from app.specs.spec import FeatureSpec
from app.tables.dates import format_date, read_date
from engine.kernels import Floats

GRID_LEVELS = [0.01, *np.arange(1, 20) / 20, 0.99]
FLOAT32_ERROR = 2.0**-23
"""How far, as a share, a number may move by passing through single precision and being printed."""
_YEARS, _A_YEAR = (
    (1900, 2300),
    re.compile(r"year|yr|date|anno|ano|jahr|annee|calendar|period|epoch"),
)
_OF_BIRTH = re.compile(r"birth|brth|born|naci|nasc|(?<![a-z])[dy]ob(?![a-z])")
_NEW_LEVEL = "(a level that training did not see)"


class SeriesModel(Record):
    """How a history feature is summarised. Of unordered levels, only the last is used."""

    scores: list[tuple[float, float]] = Field(
        description="Some values, or every level's position, each with its normal score."
    )
    variances: (
        tuple[PositiveFloat, PositiveFloat, PositiveFloat, PositiveFloat, PositiveFloat] | None
    ) = Field(
        description="The variances of the mixed model's intercept, slope, serial process and "
        "error, followed by its correlation time."
    )


class Feature(Record):
    """One feature, as the spec declares it and as training found it."""

    name: str
    type: Literal["numeric", "categorical", "date"]
    label: str
    unit: str | None
    min: float | None = Field(description="A smaller value is impossible, and is refused.")
    max: float | None = Field(description="A greater value is impossible, and is refused.")
    training_range: tuple[float, float] | None = Field(
        description="A value outside it is answered with a warning. A date is in days since 1970."
    )
    grid: list[float] | list[str] | None = Field(
        description="The rounded percentiles of its training values, from 1 to 99."
    )
    levels: list[str] | None
    nullable: bool = Field(
        description="Whether it may be null: it was missing in training, or is optional."
    )
    typical: float | str = Field(description="The median, or the commonest level.")
    level_labels: list[str] | None = Field(
        None, description="What to show for each of `levels`, where they are codes."
    )
    optional: bool = Field(False, description="Whether it may also be absent, or a new level.")
    history: SeriesModel | None = Field(
        None,
        description="It is set for a feature that is sent in `history`. The other fields then "
        "describe its last result.",
    )

    @property
    def is_calendar(self) -> bool:
        """Whether it is a date or a year that moves on as time passes. A birth's is not."""
        low, high = self.training_range or (0, 0)
        is_recent = 1950 <= low <= high <= min(low + 60, 2100) and low % 1 == high % 1 == 0
        is_named = _YEARS[0] <= low <= high <= _YEARS[1] and _A_YEAR.search(self.name.lower())
        is_of_birth = _OF_BIRTH.search(self.name.lower())
        return not is_of_birth and (self.type == "date" or bool(is_recent or is_named))

    def shown(self, number: float, form: str = ".10g") -> str:
        """Format one of the feature's numbers, which may stand for a date."""
        return format_date(number) if self.type == "date" else format(number, form)

    def number(self, value: float | str) -> float:
        """The number for `typical`, or for a point of `grid`."""
        return read_date(value, None) if isinstance(value, str) else value

    def typical_number(self) -> float:
        """The typical value, encoded as a number."""
        return self.levels.index(str(self.typical)) if self.levels else self.number(self.typical)

    def value(self, number: float) -> float | str | None:
        """Decode a number to the value that a request would give."""
        if math.isnan(number):
            return None
        if self.levels:
            return self.levels[int(number)] if number < len(self.levels) else _NEW_LEVEL
        return format_date(number) if self.type == "date" else number

    def seen(self, max_levels: int = 30) -> str:
        """The range, or the first levels, that training saw."""
        if self.training_range:
            return " to ".join(self.shown(end, ",.7g") for end in self.training_range)
        levels = self.levels or []
        names = [
            level if label == level else f"{level} ({label})"
            for level, label in zip(levels, self.level_labels or levels, strict=True)
        ]
        hidden = len(names) - max_levels
        return ", ".join(names[:max_levels]) + (f" and {hidden:,} more" if hidden > 0 else "")


class LimitCount(Record):
    """How many results lay beyond one limit."""

    comparator: Literal["<", ">"]
    limit: float
    rows: int


class DataSummary(Record):
    """A data file, and what was read from it."""

    file: str
    sha256: str
    rows_read: int
    rows_used: int
    rows_without_outcome: int
    rows_not_picked: int = Field(0, description="Rows that the spec's `where` left out.")
    patients: int | None = Field(description="Null where the spec has no `id_column`.")
    duplicated_rows: int = Field(description="Repeats of an earlier row, where there is no id.")
    missing: dict[str, int] = Field(description="Missing values, by feature that has any.")
    limits: list[LimitCount] = Field(
        description="The commonest limits. A time to an event has none."
    )
    rows_below: int | None = Field(None, description="Results below any limit.")
    rows_above: int | None = Field(None, description="Results above any limit, or censored times.")
    rows_in_intervals: int = Field(0, description="Results known to lie between two finite ends.")
    rows_entering_late: int = 0
    causes: dict[str, int] = Field({}, description="The events of each competing risk.")
    rows_without_weight: int = Field(0, description="Rows left out for having a weight of zero.")
    effective_rows: float | None = Field(
        None, description="Kish's effective sample size, if there are unequal case weights."
    )
    landmarks: int | None = Field(
        None,
        description="With [history], the number of landmarks. Those that have an outcome are "
        "the rows.",
    )
    patients_not_used: int = Field(
        0, description="With [history], the patients who have no landmark with an outcome."
    )

    @property
    def n_patients(self) -> int:
        """The number of patients. Without ids, each row is one."""
        return self.patients or self.rows_used

    @property
    def rows_at_other_limits(self) -> int:
        """The number of results beyond a limit that `limits` does not list."""
        n_censored = (self.rows_below or 0) + (self.rows_above or 0)
        return max(n_censored - sum(limit.rows for limit in self.limits), 0)


def describe_feature(
    name: str, spec: FeatureSpec, values: Floats, labels: list[str] | None
) -> Feature:
    """Describe numbers, or the codes of ``labels``. NaN is missing."""
    present = values[~np.isnan(values)]
    is_numeric = not labels and len(present) > 0
    typical: float | str = 0.0
    if labels:
        typical = labels[np.bincount(present.astype(np.int64)).argmax()]
    elif is_numeric:
        (typical,) = rounded_quantiles(present, [0.5])
    grid: Any = rounded_quantiles(present, GRID_LEVELS) if is_numeric else None
    if is_numeric and spec.type == "date":
        typical, grid = format_date(float(typical)), sorted(set(map(format_date, grid)))
    return Feature(
        name=name,
        type=spec.type,
        label=spec.label or name,
        unit=spec.unit,
        min=spec.min,
        max=spec.max,
        training_range=(present.min(), present.max()) if is_numeric else None,
        grid=grid,
        levels=labels,
        nullable=spec.optional or len(present) < len(values),
        optional=spec.optional,
        typical=typical,
        level_labels=spec.labels_of(labels) if labels and spec.labels else None,
    )


def rounded_quantiles(values: Floats, levels: list[float]) -> list[float]:
    """Distinct quantiles, to about a hundredth of the values' spread and inside their range."""
    low, high = np.quantile(values, [0.25, 0.75], method="lower") / 2
    spread = 2 * (float(high) - float(low)) or float(values.max()) - float(values.min())
    digits = 2 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 12
    quantiles = np.quantile(values, levels, method="lower").tolist()
    rounded = [round(q, digits) if abs(q) < 1e300 else q for q in quantiles]
    return sorted(set(np.clip(rounded, values.min(), values.max()).tolist()))
