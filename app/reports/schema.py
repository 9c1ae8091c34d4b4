"""A report as it is stored and served. It holds aggregates only.

Stored reports are immutable, so a field may be added only with a default, and none may change.
"""

from datetime import date, datetime
from typing import Any, Literal

from pydantic import Field

from app.datasets.summaries import DataSummary, Feature
from app.models.catalog import Outcome
from app.models.details import Recalibration
from app.record import Record
from app.reports.estimates import Estimate
from app.reports.validation_schema import GroupSearch, LeftOut, OperatingPoint
from app.stored import parse_stored
from models_store import StoredReport

Verdict = Literal["calibrated", "miscalibrated", "inconclusive"]


class Method(Record):
    """How predictions were made for rows whose results are known."""

    kind: Literal["out_of_bag", "new_data", "cross_validation", "leave_out"]
    folds: int | None = None

    def __str__(self) -> str:
        if self.kind == "cross_validation":
            return f"{self.folds}-fold cross-validation"
        if self.kind == "leave_out":
            return f"each of {self.folds} levels left out in turn"
        return self.kind.replace("_", " ")


class Finding(Record):
    """One plain sentence that follows from the figures."""

    subject: str = Field(description="`distribution`, `skill`, `data`, a threshold, and so on.")
    verdict: Verdict | None
    text: str


def data_warning(text: str) -> Finding:
    """A data-quality warning, as a finding."""
    return Finding(subject="data", verdict="inconclusive", text=text)


class QuantileCheck(Record):
    """How one predicted quantile fared."""

    level: float
    non_exceedance: Estimate = Field(
        description="This is computed from the PIT, and equals the level if the model is "
        "calibrated."
    )
    non_exceedance_with_ties: float = Field(description="The plain share of results at or below.")
    pinball_loss: Estimate | None


class IntervalCheck(Record):
    """How one central prediction interval fared."""

    level: float
    coverage: Estimate = Field(
        description="This is computed from the PIT, and equals the level if the model is "
        "calibrated."
    )
    coverage_with_ties: float = Field(
        description="The plain share of results within, ends included."
    )
    median_width: float | None = Field(description="Null where limits leave it unknown.")
    patients: int | None = Field(
        None, description="The patients whose interval is not censored, if many are."
    )


class DistributionFigures(Record):
    """The whole predicted distribution, on the range that the limits identify."""

    score_unit: str = Field(description="The unit of the CRPS, pinball losses and widths.")
    scored_from: float | None
    scored_to: float | None
    share_scored: float = Field(description="The share of results inside the scored range.")
    share_hidden: float = Field(
        0, description="The share of results that are censored inside the scored range."
    )
    crps_mean: Estimate | None
    crps_median: Estimate | None
    crps_skill: Estimate | None = Field(
        description="The share by which the CRPS is lower than that of the rows' overall "
        "distribution."
    )
    pit_histogram: list[float] = Field(
        description="The shares of PIT values in equal bins. They are equal if the model is "
        "calibrated."
    )
    pit_largest_gap: float = Field(
        description="The largest distance between the PIT's CDF and the uniform CDF."
    )
    cramer_von_mises: float = Field(description="The statistic of the mid-PIT. Ties inflate it.")
    cramer_von_mises_randomised: float = Field(
        description="The statistic of the randomised PIT, which ties do not inflate."
    )
    quantiles: list[QuantileCheck] = Field(description="Levels that are censored are left out.")
    intervals: list[IntervalCheck] = Field(description="Levels that are censored are left out.")


class ReliabilityPoint(Record):
    """Rows with similar predicted probabilities."""

    rows: int
    predicted: float
    observed: Estimate


class NetBenefit(Record):
    """Of acting when the event's probability reaches a cut-off. Acting on nobody scores 0."""

    cutoff: float
    model: Estimate
    act_on_all: float


class ThresholdHeadline(Record):
    """The main figures for one threshold. They are null where the rows cannot give them."""

    threshold: str = Field(description="For a competing risk, its name comes first.")
    cause: str | None = None
    events: int
    non_events: int
    too_few: bool = Field(
        description="Under 200 patients on one side: too few for a precise curve."
    )
    predicted_rate: float | None = None
    observed_rate: Estimate | None = None
    brier: Estimate | None = None
    brier_skill: Estimate | None = Field(
        None,
        description="The share by which the Brier score is lower than that of the rows' overall "
        "rate.",
    )
    auroc: Estimate | None = None
    calibration_intercept: Estimate | None = None
    calibration_slope: Estimate | None = None


class ThresholdFigures(ThresholdHeadline):
    """All figures for one threshold."""

    undecided: int = Field(description="Results whose limit hides their side of the threshold.")
    not_covered: int = Field(description="Rows left out by their features, whatever their result.")
    reliability: list[ReliabilityPoint]
    net_benefit: list[NetBenefit]
    operating_points: list[OperatingPoint] = Field([])


class Group(Record):
    """The headline figures for the rows with one level."""

    level: str
    rows: int
    patients: int
    crps_mean: Estimate | None
    crps_skill: Estimate | None
    coverage_80: Estimate | None
    thresholds: list[ThresholdHeadline]


class Subgroups(Record):
    """The groups of one column. Very small ones are withheld, names and all."""

    column: str
    groups: list[Group]
    withheld: int


class Period(Group):
    """The rows of one month, quarter or year, or of several that are too small alone."""

    first_day: date
    last_day: date
    rows_without_outcome: int
    below_median: Estimate | None
    faults: list[str] = Field(
        description="The miscalibration that is significant after allowing for the number of "
        "periods."
    )


class Periods(Record):
    """A report, period by period."""

    column: str
    periods: list[Period]
    pending: dict[str, int] = Field({}, description="The rows of each month without any result.")
    slipped_in: str | None = Field(
        description="The change point: the period from which the predictions are worse."
    )
    recovered_in: str | None = Field(description="The period in which the predictions recovered.")


class Gain(Record):
    """What a recalibration does for patients who played no part in its map."""

    parent: int
    parent_crps: Estimate | None
    crps_reduction: Estimate | None = Field(description="As a share of the parent's CRPS.")
    is_clear: bool


class SurvivalPoint(Record):
    """The risk of the event by one time."""

    time: float
    predicted: float = Field(description="On average.")
    observed: Estimate = Field(description="By Kaplan-Meier, Aalen-Johansen or Turnbull.")
    brier: Estimate = Field(description="Weighted for censoring.")
    brier_without_features: float


class CauseFigures(Record):
    """For one competing risk's cumulative incidence."""

    cause: str
    events: int
    integrated_brier: Estimate | None
    curve: list[SurvivalPoint]


class SurvivalFigures(Record):
    """For times to an event, over the range that is scored."""

    events: int
    censored: int = Field(
        description="The number of censored times or, under late entry, of patients without an "
        "event."
    )
    concordance: Estimate | None = Field(
        description="Harrell's concordance index, with patients ranked by their restricted mean "
        "time."
    )
    integrated_brier: Estimate | None
    curve: list[SurvivalPoint]
    d_calibration: list[float] = Field(
        description="The shares of PIT values in ten bins. They are equal if the model is "
        "calibrated."
    )
    d_calibration_p_value: float = Field(description="Censoring makes this p-value too large.")
    causes: list[CauseFigures] = Field([])


class CarriedForward(Record):
    """The predicted median against the last observation carried forward (LOCF)."""

    horizon: str | None = Field(description="Null for all horizons together.")
    landmarks: int = Field(description="Those that have an earlier result.")
    patients: int
    error_of_last_result: Estimate | None = Field(description="The mean absolute error.")
    error_of_median: Estimate | None
    skill: Estimate | None = Field(description="The share by which the median's error is lower.")


class Check(Record):
    """A figure, and how often right predictions would give one as far from the ideal."""

    estimate: Estimate | None
    p_value: float


class DistributionChecks(Record):
    """What the verdict on the whole distribution rests on."""

    patients: int
    is_blurred: bool = Field(
        description="Whether ties and limits leave many PIT values known only within wide "
        "intervals."
    )
    shift: Check = Field(description="The mean of the PITs' normal scores. Ideally 0.")
    spread: Check = Field(description="Their standard deviation. Ideally 1.")
    coverage: Check = Field(description="Of 80% intervals, by the PIT.")
    below_median: Estimate
    informative_patients: float = Field(
        description="Each patient counts as one minus the width of their PIT interval."
    )
    fitted_coverage: Estimate | None = Field(
        description="This is implied by the fitted shift and spread."
    )
    fitted_below_median: Estimate | None
    pit_largest_gap: float


class ThresholdChecks(Record):
    """What the verdict on one threshold rests on."""

    threshold: str
    patients_with_event: int
    patients_without: int
    predicted_rate: float
    observed_rate: Estimate
    intercept: Check
    slope: Check | None = Field(description="Null where the predictions hardly vary.")


class ChecksOfRows(Record):
    """Each patient counts once in these, however many rows they have. Null cannot be assessed."""

    distribution: DistributionChecks | None
    thresholds: list[ThresholdChecks | None]


class GroupChecks(ChecksOfRows):
    """The checks of one subgroup."""

    column: str
    level: str


class Checks(ChecksOfRows):
    """The checks of all rows, and of each subgroup."""

    groups: list[GroupChecks]


class Importance(Record):
    """The percent increase in out-of-bag loss when a feature is permuted."""

    feature: str
    crps: float | None
    brier: dict[str, float | None]
    crps_error: float | None = Field(
        None, description="The standard error of `crps`, from permuting a sample of rows at random."
    )


class TuningCandidate(Record):
    """One setting that was tried."""

    cause: str | None = Field(None, description="The competing risk that it was tried for.")
    guide: str = "none"
    criterion: str | None = Field(None, description="Null in reports from before it was tuned.")
    max_features: int
    min_samples_leaf: int
    blend: dict[str, Any] | None = Field(None, description="The paper's forest that is mixed in.")
    score: float = Field(description="The out-of-bag CRPS on the rank scale; lower is better.")
    chosen: bool


class TuningSummary(Record):
    """The tuning score of each approach. Null is one that was not tried."""

    guide_alone: float | None
    forest_alone: float | None = Field(description="The best candidate without a guide.")
    chosen: float


class Effect(Record):
    """One feature's term in the guide. It is zero on average, and higher means higher results."""

    feature: str
    values: list[float] | list[str] = Field(description="Rounded percentiles, or levels.")
    effects: list[float]
    if_missing: float | None


class GuideFigures(Record):
    """The additive regression that a guided forest corrects."""

    link: str = Field(description="Effects are on its scale.")
    effects: list[Effect] = Field(description="The most important features first.")


class ModelCard(Record):
    """The version that was assessed."""

    description: str | None
    outcome: Outcome
    features: list[Feature]
    parameters: dict[str, Any]
    training_data: DataSummary
    package_version: str
    recalibration: Recalibration | None = None


class Metrics(Record):
    """Everything that is computed from predictions and results."""

    rows: int
    patients: int
    of_landmarks: bool = Field(False, description="Whether the rows are landmarks of a history.")
    distribution: DistributionFigures | None
    thresholds: list[ThresholdFigures]
    subgroups: list[Subgroups]
    survival: SurvivalFigures | None = None


class ReportContent(Metrics):
    """What is stored of a report."""

    schema_version: Literal[1] = 1
    method: Method
    data: DataSummary
    findings: list[Finding]
    checks: Checks | None = Field(None, description="Null in a report judged by earlier rules.")
    importance: list[Importance] = Field(description="Most important first. Made in training.")
    tuning: list[TuningCandidate]
    tuning_summary: TuningSummary | None = None
    guide: GuideFigures | None = Field(None, description="Made in training.")
    search: GroupSearch | None = Field(
        None, description="It is null in reports from before release 0.3."
    )
    left_out: LeftOut | None = None
    by_period: Periods | None = None
    carried_forward: list[CarriedForward] = Field([], description="For a model with [history].")
    gain: Gain | None = Field(None, description="Made in recalibrating.")
    card: ModelCard


class Report(ReportContent):
    """A calibration report on one version."""

    id: str
    model: str
    version: int
    created_at: datetime


class ReportSummary(Record):
    """A report, as it is listed."""

    id: str
    model: str
    version: int
    created_at: datetime
    method: Method
    data: DataSummary
    findings: list[Finding]


def as_report(row: StoredReport) -> Report:
    """Build a report from its row in the registry."""
    identity = {"id": row.id, "model": row.model, "version": row.number}
    document = {**row.content, **identity, "created_at": row.created_at}
    return parse_stored(Report, document, f"the report {row.id}")
