"""What a version records of itself, in its row and in its artifact's manifest."""

from typing import Any, Literal

from pydantic import Field

from app.datasets.summaries import DataSummary, Feature
from app.record import Record
from app.specs.spec import Spec


class Recalibration(Record):
    """How a version was made from another."""

    parent: int = Field(description="Its number, in the registry where this one was made.")
    data: DataSummary = Field(description="What the map was fitted to.")


class Details(Record):
    """A version's spec, features, parameters and origin."""

    spec: Spec
    features: list[Feature]
    parameters: dict[str, Any]
    data: DataSummary
    package_version: str
    cautions: list[str] = Field([], description="What went less than well in training.")
    feature_counts: list[int] | None = Field(
        None, description="Of the rows that it was last fitted to, in the order of `bins.Layout`."
    )
    recalibration: Recalibration | None = None

    def has_seen(self, data: DataSummary) -> bool:
        """Whether the version was trained or recalibrated on this very file."""
        seen = [self.data, *([self.recalibration.data] if self.recalibration else [])]
        return any(data.sha256 == own.sha256 for own in seen)

    @property
    def outcome_type(self) -> Literal["numeric", "censored", "ordinal"]:
        """`censored` if any result is, or by the spec could be, beyond a limit."""
        outcome = self.spec.outcome
        if outcome.levels:
            return "ordinal"
        return "censored" if outcome.has_limits or self.data.limits else "numeric"
