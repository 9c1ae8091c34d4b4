"""What a version records of itself, in its row and in its artifact's manifest."""

from typing import Any, Literal

from pydantic import Field

from app.datasets.summaries import DataSummary, Feature
from app.record import Record
from app.specs.spec import Spec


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
        return "censored" if outcome.has_limits or self.data.limits else "numeric"
