"""What a version records of itself, in its row and in its artifact's manifest."""

from functools import cached_property
from typing import Any

from pydantic import Field

from app.datasets.encoding.encoder import outcome_kind
from app.datasets.encoding.events import OTHERS_ARE_CENSORING
from app.datasets.encoding.outcomes import OutcomeType
from app.datasets.summaries import DataSummary, Feature
from app.record import Record
from app.specs.spec import Spec
from engine.warnings import ForestWarning


class Recalibration(Record):
    """How a version was made from another."""

    parent: int = Field(
        description="The parent version's number, in the registry where it was recalibrated."
    )
    data: DataSummary = Field(description="The data that the recalibration was fitted to.")
    earlier_data: list[DataSummary] = Field(
        [], description="The data of earlier recalibrations, oldest first."
    )

    @property
    def all_data(self) -> list[DataSummary]:
        """What this map and those of its ancestors were fitted to, oldest first."""
        return [*self.earlier_data, self.data]


class Details(Record):
    """A version's spec, features, parameters and origin."""

    spec: Spec
    features: list[Feature]
    parameters: dict[str, Any]
    data: DataSummary
    package_version: str
    cautions: list[str] = Field([], description="Warnings that were raised in training.")
    feature_counts: list[int] | None = Field(
        None, description="Of the rows that it was last fitted to, in the order of `bins.Layout`."
    )
    recalibration: Recalibration | None = None
    caveats: dict[str, str] = Field({}, description="The warnings for every answer, by their code.")
    summaries: list[Feature] = Field([], description="The columns that [history] adds.")
    percentiles: dict[str, list[float]] = Field(
        {}, description="By threshold, equally spaced quantiles of its out-of-bag probability."
    )

    @property
    def columns(self) -> list[Feature]:
        """What the forest splits on: the features, and then any summaries of their history."""
        return [*self.features, *self.summaries]

    @cached_property
    def n_series(self) -> int:
        """The number of history features."""
        return len(self.spec.history_features())

    def answer_warnings(self) -> list[ForestWarning]:
        """The warnings for every answer. The one about competing risks is among the cautions."""
        found = [
            ("competing_risks", text) for text in self.cautions if OTHERS_ARE_CENSORING in text
        ]
        return [ForestWarning(*pair) for pair in (*found[:1], *self.caveats.items())]

    def has_seen(self, data: DataSummary) -> bool:
        """Whether the version, or any ancestor, was trained or recalibrated on this very file."""
        seen = [self.data, *(self.recalibration.all_data if self.recalibration else [])]
        return any(data.sha256 == summary.sha256 for summary in seen)

    def has_forest_of(self, other: "Details") -> bool:
        """Whether two versions have the same forest, and differ at most by recalibration."""
        fields = ("spec", "parameters", "data")
        return all(getattr(self, name) == getattr(other, name) for name in fields)

    @property
    def outcome_type(self) -> OutcomeType:
        """`censored` if any result is, or by the spec could be, beyond a limit."""
        return outcome_kind(self.spec.outcome).type(has_limits=bool(self.data.limits))
