"""Calibration tests behind the verdicts: PIT tests, and each threshold's intercept and slope."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.estimates import Estimate, stored
from app.reports.rows import Forecasts, Grouping, ScoredRows
from app.reports.survival_metrics import rates_from_the_start
from app.specs.thresholds import Threshold
from engine.assessment import (
    CalibrationTest,
    ClusteredSample,
    calibration,
    clipped_logits,
    correlation_within_patients,
    count_patients,
    fit_pit_normal,
    intercept_and_slope,
    patient_weights,
)
from engine.kernels import Floats

_WIDE_PIT = 0.1
_LEAST_SHARE_COVERED = 0.1
# Standard deviations of the predictions' logits.
_TOO_LITTLE_TO_MATTER, _LITTLE_ENOUGH_TO_BE_NOISE = 0.2, 0.5


def compute_checks(
    rows: ScoredRows, thresholds: Sequence[Threshold], groupings: Sequence[Grouping]
) -> schema.Checks:
    """Test the calibration of all rows, and of each subgroup."""
    to_copy = replace(rows, ipcw=None)  # The tests use only the weights of the events.
    groups = [
        schema.GroupChecks(column=grouping.column, level=name, **dict(checks_of(part, thresholds)))
        for grouping in groupings
        for name, part in grouping.groups(to_copy)
    ]
    return schema.Checks(**dict(checks_of(rows, thresholds)), groups=groups)


def hardly_vary(forecasts: Forecasts, slope: Estimate | None, is_internal: bool) -> bool:
    """Whether predictions are so alike that their slope says nothing that matters.

    Leaving a row out lowers its prediction if it had the event. Where nothing else moves the
    predictions, that alone gives them a slope under zero, and an AUROC under a half.
    """
    deviation = np.std(clipped_logits(forecasts.predicted))
    is_noise = is_internal and (slope is None or slope.side_of(0) <= 0)
    if is_noise and min(np.sum(forecasts.events == side) for side in (0, 1)) < SMALLEST_GROUP:
        return True  # A few events move the predictions near them, and no others.
    return bool(deviation < (_LITTLE_ENOUGH_TO_BE_NOISE if is_noise else _TOO_LITTLE_TO_MATTER))


def checks_of(
    rows: ScoredRows, thresholds: Sequence[Threshold], weights: Floats | None = None
) -> schema.ChecksOfRows:
    """Test the calibration of some rows. By default, each patient counts once among them."""
    weights = patient_weights(rows.observed) if weights is None else weights
    sample = ClusteredSample(rows.patients, weights)
    correlation = correlation_within_patients(rows.scores.pit, sample)
    is_empty = rows.options.scored_range.is_empty
    return schema.ChecksOfRows(
        distribution=None if is_empty else _pit_tests(rows, sample, correlation),
        thresholds=[
            _threshold(rows, t, threshold, weights, correlation)
            for t, threshold in enumerate(thresholds)
        ],
    )


def _stored(test: CalibrationTest) -> schema.Check:
    return schema.Check(estimate=stored(test.estimate), p_value=test.p_value)


def _pit_tests(
    rows: ScoredRows, sample: ClusteredSample, correlation: float
) -> schema.DistributionChecks:
    """PIT tests of uniformity: the normal scores' shift and spread, and the 80% coverage."""
    pit, n_patients = rows.scores.pit, rows.n_effective(sample)
    shift, spread, *fitted = fit_pit_normal(pit, sample, correlation)
    if _is_binary_and_flat(rows):
        unknown = spread.estimate._replace(value=np.nan, low=np.nan, high=np.nan)
        spread, fitted = CalibrationTest(unknown, 1.0), [unknown, unknown]
    width = sample.shares @ (pit[:, 1] - pit[:, 0])
    # Start/stop rows each hold a part of what is known of their patient.
    n_rows_each = 1 if rows.observed.entries is None else len(pit) / sample.n_patients
    n_informative = n_patients * min((1 - width) * n_rows_each, 1)
    coverage, below_median = map(stored, fitted) if n_informative >= SMALLEST_GROUP else [None] * 2
    covered = calibration.pit_at_most(pit, 0.9) - calibration.pit_at_most(pit, 0.1)
    p_value = sample.p_value(covered - 0.8, np.full(len(pit), 0.8 * 0.2), correlation)
    return schema.DistributionChecks(
        patients=n_patients,
        is_blurred=width > _WIDE_PIT,
        shift=_stored(shift),
        spread=_stored(spread),
        coverage=_stored(CalibrationTest(sample.proportion(covered), p_value)),
        below_median=stored(sample.proportion(calibration.pit_at_most(pit, 0.5))),
        informative_patients=n_informative,
        fitted_coverage=coverage,
        fitted_below_median=below_median,
        pit_largest_gap=calibration.pit_ks_distance(pit, sample.shares),
    )


def _is_binary_and_flat(rows: ScoredRows) -> bool:
    """With two results, the spread is a calibration slope, which flat predictions cannot show."""
    results, (before, through) = rows.observed.sort_keys, rows.scores.pit.T
    if len(np.unique(results[:1000])) > 2 or len(np.unique(results)) > 2:
        return False
    deviation = np.std(clipped_logits(np.where(results == results.min(), through, before)))
    return bool(
        deviation < (_LITTLE_ENOUGH_TO_BE_NOISE if rows.is_internal else _TOO_LITTLE_TO_MATTER)
    )


def _threshold(
    rows: ScoredRows, t: int, threshold: Threshold, weights: Floats, correlation: float
) -> schema.ThresholdChecks | None:
    """Test the calibration intercept and slope of the t-th threshold."""
    predicted, events, patients, *_ = forecasts = rows.forecasts(t, threshold)
    share_covered = forecasts.is_covered.mean()
    if rows.observed.entries is not None:  # Only one of a patient's rows can span the threshold.
        share_covered = count_patients(rows.patients[forecasts.is_covered]) / count_patients(
            rows.patients
        )
    if not len(events) or share_covered < _LEAST_SHARE_COVERED:
        return None
    sample = ClusteredSample(patients, (rows.events.weights[:, t] * weights)[forecasts.is_assessed])
    intercept, slope = map(_stored, intercept_and_slope(predicted, events, sample, correlation))
    rates = {
        "predicted_rate": sample.mean(predicted).value,
        "observed_rate": stored(sample.proportion(events)),
    }
    return schema.ThresholdChecks(
        threshold=threshold.text,
        patients_with_event=count_patients(patients[events == 1]),
        patients_without=count_patients(patients[events == 0]),
        **rates | rates_from_the_start(rows, threshold),
        intercept=intercept,
        slope=None if hardly_vary(forecasts, slope.estimate, rows.is_internal) else slope,
    )
