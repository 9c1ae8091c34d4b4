"""The parts of a report that say for whom a model fails, and what acting on it would mean."""

from typing import Literal

from pydantic import Field

from app.record import Record
from app.reports.estimates import Estimate


class FoundGroup(Record):
    """A group of patients for whom predictions are miscalibrated."""

    description: str = Field(examples=["ferritin over 310"])
    features: list[str] = Field(
        description="The features that define the group. Predicted values are not listed."
    )
    patients: int
    share: float = Field(description="Of all patients.")
    threshold: str | None = Field(description="Null if the fault is in the whole distribution.")
    measure: Literal["coverage_80", "below_median", "event_rate"]
    ideal: float = Field(description="What that share would be if the predictions were right.")
    observed: float
    corrected: float = Field(description="The same, corrected for the group having been selected.")
    p_value: float = Field(description="Adjusted for the whole search.")
    text: str


class GroupSearch(Record):
    """A search along each feature, each prediction, and pairs of features."""

    groups_tested: int
    groups: list[FoundGroup]
    detectable_shift: float | None = Field(
        description="The shift, in standard deviations, that would usually be found in a group "
        "of a tenth of the patients."
    )
    detectable_coverage: float | None = Field(
        description="The coverage of 80% intervals that would usually be found in such a group."
    )


class OperatingPoint(Record):
    """What flagging the patients whose probability reaches a cut-off would do."""

    cutoff: float
    share_flagged: Estimate
    sensitivity: Estimate | None
    specificity: Estimate | None
    ppv: Estimate | None
    npv: Estimate | None


class SiteThreshold(Record):
    """One threshold at one site."""

    threshold: str
    predicted_rate: float | None
    observed_rate: Estimate | None
    auroc: Estimate | None
    calibration_intercept: Estimate | None
    calibration_slope: Estimate | None


class Site(Record):
    """One level, assessed by a model that was trained on the others."""

    level: str
    rows: int
    patients: int
    crps_mean: Estimate | None
    crps_skill: Estimate | None = Field(description="Against the site's own overall distribution.")
    coverage_80: Estimate | None
    shift: Estimate | None = Field(description="In SDs. Above 0, results are above predictions.")
    thresholds: list[SiteThreshold]
    faults: list[str] = Field(
        description="The miscalibration that is significant after allowing for the number of sites."
    )


class PooledFigure(Record):
    """The random-effects meta-analysis of one figure over the sites."""

    figure: str = Field(description="A site's field, or a threshold followed by its field.")
    mean: Estimate
    tau: float = Field(description="The SD between sites, on the scale of pooling.")
    i_squared: float
    p_value: float = Field(
        description="The p-value of Cochran's test that the sites do not differ."
    )
    prediction_interval: tuple[float, float] = Field(
        description="The 95% prediction interval for the figure at a new site."
    )


class LeftOut(Record):
    """Internal-external validation: each level of a column is left out of training in turn."""

    column: str
    sites: list[Site]
    withheld: int = Field(description="Levels that are too small to show.")
    pooled: list[PooledFigure]
