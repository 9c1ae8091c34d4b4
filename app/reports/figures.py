"""A report's figures, from the scores of each row."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from app.reports import schema
from app.specs.spec import OutcomeSpec
from app.specs.thresholds import Threshold
from app.tables.columns import Levels
from app.tables.names import is_numeral
from engine.assessment import (
    LEVELS,
    Estimate,
    Events,
    RowScores,
    Sample,
    Scale,
    calibration,
    crps_ignoring_features,
)
from engine.data import EXACT, Results
from engine.kernels import Booleans, Floats, Indices

ENOUGH_EVENTS = 200
SMALLEST_GROUP = 20
_MOST_GROUPS = 50
_MOST_NUMBERS_AS_GROUPS = 12
_PIT_BINS = 20
_RELIABILITY_BINS = 10
_INTERVALS = {0.5: (0.25, 0.75), 0.8: (0.1, 0.9), 0.9: (0.05, 0.95), 0.95: (0.025, 0.975)}
_CUTOFFS = [0.01, 0.02, *(step / 20 for step in range(1, 20)), 0.98, 0.99]


@dataclass(frozen=True)
class ScoredRows:
    """Rows with their results, and what is kept of their predictions."""

    scores: RowScores
    observed: Results
    patients: Indices
    events: Sequence[Events]  # for each threshold
    scale: Scale

    def take(self, is_kept: Booleans) -> "ScoredRows":
        """Some of the rows."""
        events = [events.take(is_kept) for events in self.events]
        scores, observed = self.scores.take(is_kept), self.observed.take(is_kept)
        return ScoredRows(scores, observed, self.patients[is_kept], events, self.scale)


def compute_figures(
    rows: ScoredRows, outcome: OutcomeSpec, subgroups: dict[str, Levels]
) -> schema.Figures:
    """All figures, for the rows that have a prediction."""
    is_predicted, thresholds = rows.scores.is_predicted, outcome.parsed_thresholds()
    rows = rows.take(is_predicted)
    with np.errstate(over="ignore", invalid="ignore"):  # What overflows is reported as null.
        return schema.Figures(
            rows=len(rows.patients),
            patients=len(np.unique(rows.patients)),
            distribution=None if rows.scale.is_empty else _distribution(rows, outcome),
            thresholds=[_threshold(rows, t, threshold) for t, threshold in enumerate(thresholds)],
            subgroups=[
                _subgroups(rows, thresholds, column, Levels(codes[is_predicted], labels))
                for column, (codes, labels) in subgroups.items()
            ],
        )


def finite(value: float) -> float | None:
    """A figure as JSON can hold it."""
    return float(value) if math.isfinite(value) else None


def stored(estimate: Estimate) -> Any:
    """An estimate as it is stored: null if it has no value."""
    value, low, high = map(finite, estimate)
    return None if value is None else schema.Estimate(value=value, low=low, high=high)


def score_unit(outcome: OutcomeSpec) -> str:
    """The unit of the CRPS."""
    prefix = "log10 " if outcome.scale == "log10" else ""
    return "levels" if outcome.levels else prefix + (outcome.unit or "units")


def _distribution(rows: ScoredRows, outcome: OutcomeSpec) -> schema.DistributionFigures:
    scores, scale, sample = rows.scores, rows.scale, Sample(rows.patients)
    observed, positions = scale.coarsen(rows.observed), scale.positions(rows.observed)
    quantiles = {
        level: Results(scores.quantiles[:, j], scores.quantile_censoring[:, j])
        for j, level in enumerate(LEVELS.tolist())
    }

    def quantile_check(level: float, predicted: Results) -> schema.QuantileCheck:
        losses = calibration.pinball_losses(positions, scale.positions(predicted), level)
        return schema.QuantileCheck(
            level=level,
            non_exceedance=stored(sample.proportion(calibration.pit_at_most(scores.pit, level))),
            non_exceedance_with_ties=calibration.is_at_most(observed, predicted).mean(),
            pinball_loss=stored(sample.mean(losses, least=0)),
        )

    def interval_check(level: float, lower: Results, upper: Results) -> schema.IntervalCheck:
        is_within = calibration.is_at_most(lower, observed) & calibration.is_at_most(
            observed, upper
        )
        widths = scale.positions(upper) - scale.positions(lower)
        return schema.IntervalCheck(
            level=level,
            coverage=_coverage(rows, sample, level),
            coverage_with_ties=is_within.mean(),
            median_width=finite(calibration.median_width(widths, lower, upper)),
        )

    return schema.DistributionFigures(
        score_unit=score_unit(outcome),
        scored_from=finite(scale.lower),
        scored_to=finite(scale.upper),
        share_scored=np.mean(observed.censoring == EXACT),
        **_crps(rows, sample),
        crps_median=stored(sample.median(scores.crps)),
        pit_histogram=calibration.pit_histogram(scores.pit, _PIT_BINS).tolist(),
        pit_largest_gap=calibration.largest_pit_gap(scores.pit),
        cramer_von_mises=calibration.cramer_von_mises(calibration.mid_pit(scores.pit)),
        cramer_von_mises_randomised=calibration.cramer_von_mises(
            calibration.randomised_pit(scores.pit)
        ),
        quantiles=[quantile_check(level, predicted) for level, predicted in quantiles.items()],
        intervals=[
            interval_check(level, quantiles[low], quantiles[high])
            for level, (low, high) in _INTERVALS.items()
        ],
    )


def _crps(rows: ScoredRows, sample: Sample) -> dict[str, Any]:
    reference = crps_ignoring_features(rows.scale.positions(rows.observed))
    return {
        "crps_mean": stored(sample.mean(rows.scores.crps, least=0)),
        "crps_skill": stored(sample.skill(rows.scores.crps, reference)),
    }


def _coverage(rows: ScoredRows, sample: Sample, level: float) -> Any:
    below, through = (calibration.pit_at_most(rows.scores.pit, end) for end in _INTERVALS[level])
    return stored(sample.proportion(through - below))


def _assessed(
    rows: ScoredRows, t: int, threshold: Threshold
) -> tuple[Floats, Floats, Indices, Floats]:
    """The probabilities, events, patients and weights of the rows that can be assessed."""
    probabilities, (occurred, weights, *_) = rows.scores.probabilities[:, t], rows.events[t]
    if threshold.is_complement:
        probabilities, occurred = 1 - probabilities, 1 - occurred
    is_used = (weights > 0) & ~np.isnan(probabilities)
    return probabilities[is_used], occurred[is_used], rows.patients[is_used], weights[is_used]


def _headline(rows: ScoredRows, t: int, threshold: Threshold) -> dict[str, Any]:
    predicted, events, patients, weights = _assessed(rows, t, threshold)
    n_events, n_others = int(events.sum()), int((1 - events).sum())
    counts = {
        "threshold": threshold.text,
        "events": n_events,
        "non_events": n_others,
        "too_few": min(n_events, n_others) < ENOUGH_EVENTS,
    }
    if not len(events):
        return counts
    sample, losses = Sample(patients, weights), (predicted - events) ** 2
    rate = sample.proportion(events)
    figures = {
        "predicted_rate": sample.mean(predicted).value,
        "observed_rate": stored(rate),
        "brier": stored(sample.mean(losses, 0, 1)),
    }
    if n_events and n_others:
        intercept, slope = sample.calibration(predicted, events)
        figures |= {
            "brier_skill": stored(sample.skill(losses, (rate.value - events) ** 2)),
            "auroc": stored(sample.auroc(predicted, events)),
            "calibration_intercept": stored(intercept),
            "calibration_slope": stored(slope),
        }
    return counts | figures


def _threshold(rows: ScoredRows, t: int, threshold: Threshold) -> schema.ThresholdFigures:
    assessed = _assessed(rows, t, threshold)
    has_curves = len(assessed[0]) >= SMALLEST_GROUP
    return schema.ThresholdFigures(
        **_headline(rows, t, threshold),
        undecided=rows.events[t].n_undecided,
        not_covered=np.sum(~rows.events[t].is_covered | np.isnan(rows.scores.probabilities[:, t])),
        reliability=list(_reliability(*assessed)) if has_curves else [],
        net_benefit=list(_net_benefit(*assessed)) if has_curves else [],
    )


def _reliability(
    predicted: Floats, events: Floats, patients: Indices, weights: Floats
) -> Iterator[schema.ReliabilityPoint]:
    """Bins of about equal size, which never part equal predictions and are never tiny."""
    ordered, size = np.sort(predicted), max(SMALLEST_GROUP, len(predicted) // _RELIABILITY_BINS)
    start = 0
    while start < len(ordered):
        stop = int(np.searchsorted(ordered, ordered[min(start + size, len(ordered)) - 1], "right"))
        stop = stop if len(ordered) - stop >= max(SMALLEST_GROUP, size // 2) else len(ordered)
        is_in = (ordered[start] <= predicted) & (predicted <= ordered[stop - 1])
        sample = Sample(patients[is_in], weights[is_in])
        yield schema.ReliabilityPoint(
            rows=stop - start,
            predicted=sample.mean(predicted[is_in]).value,
            observed=stored(sample.proportion(events[is_in])),
        )
        start = stop


def _net_benefit(
    predicted: Floats, events: Floats, patients: Indices, weights: Floats
) -> Iterator[schema.NetBenefit]:
    sample = Sample(patients, weights)
    for cutoff in _CUTOFFS:
        gains = events - (1 - events) * cutoff / (1 - cutoff)
        model = stored(sample.mean(gains * (predicted >= cutoff), most=1))
        yield schema.NetBenefit(cutoff=cutoff, model=model, act_on_all=sample.shares @ gains)


def _subgroups(
    rows: ScoredRows, thresholds: Sequence[Threshold], column: str, levels: Levels
) -> schema.Subgroups:
    codes, labels = _as_quartiles(levels)
    codes, labels = np.nan_to_num(codes, nan=len(labels)).astype(np.int64), [*labels, "(missing)"]
    sizes = np.bincount(codes)
    groups = []
    for code in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_GROUPS]):
        if len(np.unique(rows.patients[codes == code])) >= SMALLEST_GROUP:
            groups.append(_group(rows.take(codes == code), thresholds, labels[code]))
    return schema.Subgroups(
        column=column, groups=groups, withheld=np.count_nonzero(sizes) - len(groups)
    )


def _as_quartiles(levels: Levels) -> Levels:
    """A column of many numbers, such as age, is grouped by its quartiles."""
    codes, labels = levels
    if len(labels) <= _MOST_NUMBERS_AS_GROUPS or not all(map(is_numeral, labels)):
        return levels
    is_present = ~np.isnan(codes)
    cuts = np.unique(np.quantile(codes[is_present], [0.25, 0.5, 0.75], method="lower"))
    ends = [f"{float(labels[int(cut)]):.6g}" for cut in cuts]
    between = [f">{low} to {high}" for low, high in pairwise(ends)]
    groups = np.where(is_present, np.searchsorted(cuts, codes), np.nan)
    return Levels(groups, [f"<={ends[0]}", *between, f">{ends[-1]}"])


def _group(rows: ScoredRows, thresholds: Sequence[Threshold], level: str) -> schema.Group:
    sample = Sample(rows.patients)
    whole = dict.fromkeys(["crps_mean", "crps_skill", "coverage_80"])
    if not rows.scale.is_empty:
        whole = {**_crps(rows, sample), "coverage_80": _coverage(rows, sample, 0.8)}
    return schema.Group(
        level=level,
        rows=len(rows.patients),
        patients=sample.n_patients,
        **whole,
        thresholds=[
            schema.ThresholdHeadline(**_headline(rows, t, threshold))
            for t, threshold in enumerate(thresholds)
        ],
    )
