"""A report's metrics, from the scores of each row: Brier score, AUROC, reliability, net benefit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from app.datasets.encoding.encoder import outcome_kind
from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.checks import hardly_vary
from app.reports.distribution_metrics import crps_metrics, distribution_metrics, interval_check
from app.reports.estimates import stored
from app.reports.operating_points import operating_points
from app.reports.rows import Forecasts, Grouping, ScoredRows
from app.reports.survival_metrics import observed_risk, rates_from_the_start, survival_metrics
from app.specs.outcome_spec import OutcomeSpec
from app.specs.thresholds import Threshold
from engine.assessment import ClusteredSample, count_patients
from engine.kernels import Booleans, Floats

ENOUGH_EVENTS = 200
_RELIABILITY_BINS = 10
_CUTOFFS = [0.01, 0.02, *(step / 20 for step in range(1, 20)), 0.98, 0.99]


def compute_metrics(
    rows: ScoredRows, outcome: OutcomeSpec, groupings: Sequence[Grouping]
) -> schema.Metrics:
    """Compute the metrics of the whole distribution, of each threshold and of each subgroup."""
    thresholds, is_empty = outcome.assessed_thresholds(), rows.options.scored_range.is_empty
    is_time = outcome_kind(outcome).is_time
    return schema.Metrics(
        rows=len(rows.patients),
        patients=count_patients(rows.patients),
        of_landmarks=rows.observed.are_landmarks,
        distribution=None if is_empty else distribution_metrics(rows, outcome),
        thresholds=[_threshold(rows, t, entry, outcome) for t, entry in enumerate(thresholds)],
        subgroups=[
            schema.Subgroups(
                column=grouping.column,
                groups=[group_metrics(part, outcome, name) for name, part in grouping.groups(rows)],
                withheld=grouping.n_withheld,
            )
            for grouping in groupings
        ],
        survival=survival_metrics(rows, rows.ipcw, outcome.causes)
        if rows.ipcw and is_time
        else None,
    )


def _threshold_metrics(
    rows: ScoredRows, t: int, threshold: Threshold, outcome: OutcomeSpec
) -> dict[str, Any]:
    predicted, events, patients, weights, *_ = forecasts = rows.forecasts(t, threshold)
    n_events, n_others = int(events.sum()), int((1 - events).sum())
    if rows.observed.rows_share_follow_up:  # One event may end many rows.
        n_events, n_others = (count_patients(patients[events == side]) for side in (1, 0))
    counts = {
        "threshold": threshold.text,
        "cause": outcome.causes[threshold.cause - 1] if threshold.cause else None,
        "events": n_events,
        "non_events": n_others,
        "too_few": min(count_patients(patients[events == side]) for side in (0, 1)) < ENOUGH_EVENTS,
    }
    if not len(events):
        return counts
    sample, losses = ClusteredSample(patients, weights), (predicted - events) ** 2
    rate = sample.proportion(events)
    metrics = {
        "predicted_rate": sample.mean(predicted).value,
        "observed_rate": stored(rate),
        "brier": stored(sample.mean(losses, 0, 1)),
    }
    if n_events and n_others:
        intercept, slope = sample.calibration(predicted, events)
        metrics |= {
            "brier_skill": stored(sample.skill(losses, (rate.value - events) ** 2)),
            "calibration_intercept": stored(intercept),
        }
        if not (rows.is_internal and hardly_vary(forecasts, stored(slope), is_internal=True)):
            metrics["auroc"] = stored(sample.auroc(predicted, events))
            metrics["calibration_slope"] = stored(slope)
    return counts | metrics | rates_from_the_start(rows, threshold)


def _threshold(
    rows: ScoredRows, t: int, threshold: Threshold, outcome: OutcomeSpec
) -> schema.ThresholdFigures:
    forecasts = rows.forecasts(t, threshold)
    has_curves = len(forecasts.events) >= SMALLEST_GROUP
    is_time = outcome.is_time and bool(np.isfinite(rows.observed.lower).all())
    is_time &= rows.observed.entries is None  # Each row's prediction is then from its own entry.
    reliability = _by_kaplan_meier(rows, t, threshold) if is_time else _reliability(forecasts)
    return schema.ThresholdFigures(
        **_threshold_metrics(rows, t, threshold, outcome),
        undecided=np.sum(~rows.events.is_known[:, t]),
        not_covered=np.sum(~forecasts.is_covered),
        reliability=list(reliability) if has_curves else [],
        operating_points=list(operating_points(rows, t, threshold)),
        net_benefit=list(_net_benefit(forecasts)) if has_curves else [],
    )


def _bins(predicted: Floats) -> Iterator[Booleans]:
    """Yield masks of about equal size, which are never tiny and never split tied predictions."""
    ordered = np.sort(predicted[~np.isnan(predicted)])
    start, size = 0, max(SMALLEST_GROUP, len(ordered) // _RELIABILITY_BINS)
    while start < len(ordered):
        stop = int(np.searchsorted(ordered, ordered[min(start + size, len(ordered)) - 1], "right"))
        stop = stop if len(ordered) - stop >= max(SMALLEST_GROUP, size // 2) else len(ordered)
        yield (ordered[start] <= predicted) & (predicted <= ordered[stop - 1])
        start = stop


def _reliability(forecasts: Forecasts) -> Iterator[schema.ReliabilityPoint]:
    predicted, events, patients, weights, *_ = forecasts
    for is_in in _bins(predicted):
        sample = ClusteredSample(patients[is_in], weights[is_in])
        yield schema.ReliabilityPoint(
            rows=is_in.sum(),
            predicted=sample.mean(predicted[is_in]).value,
            observed=stored(sample.proportion(events[is_in])),
        )


def _by_kaplan_meier(
    rows: ScoredRows, t: int, threshold: Threshold
) -> Iterator[schema.ReliabilityPoint]:
    predicted = np.where(rows.events.is_covered[:, t], rows.scores.probabilities[:, t], np.nan)
    predicted = 1 - predicted if threshold.is_complement else predicted
    for is_in in _bins(predicted):
        if observed := observed_risk(rows.observed[is_in], threshold):
            yield schema.ReliabilityPoint(
                rows=is_in.sum(),
                predicted=np.average(predicted[is_in], weights=rows.weighted()[is_in]),
                observed=observed,
            )


def _net_benefit(forecasts: Forecasts) -> Iterator[schema.NetBenefit]:
    predicted, events, patients, weights, *_ = forecasts
    sample = ClusteredSample(patients, weights)
    for cutoff in _CUTOFFS:
        gains = events - (1 - events) * cutoff / (1 - cutoff)
        model = stored(sample.mean(gains * (predicted >= cutoff), most=1))
        yield schema.NetBenefit(cutoff=cutoff, model=model, act_on_all=sample.shares @ gains)


def group_metrics(rows: ScoredRows, outcome: OutcomeSpec, level: str) -> schema.Group:
    """Compute the main metrics of one subgroup or period."""
    overall = dict.fromkeys(["crps_mean", "crps_skill", "coverage_80"])
    if not rows.options.scored_range.is_empty:
        interval = interval_check(rows, outcome, 0.8)
        overall = {**crps_metrics(rows), "coverage_80": interval and interval.coverage}
    return schema.Group(
        level=level,
        rows=len(rows.patients),
        patients=count_patients(rows.patients),
        **overall,
        thresholds=[
            schema.ThresholdHeadline(**_threshold_metrics(rows, t, threshold, outcome))
            for t, threshold in enumerate(outcome.assessed_thresholds())
        ],
    )
