"""What a version records of itself, in its row and in its artifact's manifest."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from app.modeling.spec import Spec


class Record(BaseModel):
    """Stored JSON. Every field is always written."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, json_schema_serialization_defaults_required=True
    )


class Feature(Record):
    """One feature, as the spec declares it and as training found it."""

    name: str
    type: Literal["numeric", "categorical"]
    label: str
    unit: str | None
    min: float | None = Field(description="A smaller value is impossible, and is refused.")
    max: float | None = Field(description="A greater value is impossible, and is refused.")
    training_range: tuple[float, float] | None = Field(
        description="A value outside it is answered with a warning."
    )
    grid: list[float] | None = Field(description="Rounded percentiles, from 1 to 99.")
    levels: list[str] | None
    nullable: bool = Field(description="Whether it was ever missing in training, so may be null.")
    typical: float | str = Field(description="The median, or the commonest level.")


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
    patients: int | None = Field(description="Null where the spec has no `id_column`.")
    duplicated_rows: int = Field(description="Repeats of an earlier row, where there is no id.")
    missing: dict[str, int] = Field(description="Missing values, by feature that has any.")
    limits: list[LimitCount]


class Details(Record):
    """A version's spec, features, parameters and origin."""

    spec: Spec
    features: list[Feature]
    parameters: dict[str, Any]
    data: DataSummary
    package_version: str
    cautions: list[str] = Field([], description="What went less than well in training.")

    @property
    def outcome_type(self) -> Literal["numeric", "censored", "ordinal"]:
        """`censored` if any result is, or by the spec could be, beyond a limit."""
        outcome = self.spec.outcome
        if outcome.levels:
            return "ordinal"
        has_limit = outcome.lower_limit is not None or outcome.upper_limit is not None
        return "censored" if has_limit or self.data.limits else "numeric"
