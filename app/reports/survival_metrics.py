"""Survival metrics: Kaplan-Meier risks, concordance, IPCW Brier scores and D-calibration."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from app.datasets.encoding.encoder import outcome_kind
from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.rows import ScoredRows
from app.reports.schema import stored
from app.specs.spec import OutcomeSpec
from app.specs.thresholds import Threshold
from app.tables.results import format_number
from engine.assessment import (
    ClusteredSample,
    IpcwWeights,
    calibration,
    concordance_index,
    kaplan_meier,
    patient_weights,
)
from engine.data import Observations, Outcome, estimator_for
from engine.kernels import Floats

_TIMES = 20
_D_BINS = 10
_HARDLY_VARIES = 0.03


def with_horizons(outcome: OutcomeSpec, trained_on: Outcome) -> OutcomeSpec:
    """Give a time to an event that has no thresholds the rounded quartiles of its event times."""
    times, end = trained_on.by_row, estimator_for(trained_on).observable_range()[1]
    events = times.values[times.is_exact & (times.values <= end)]
    if not outcome_kind(outcome).is_time or outcome.thresholds or not len(events):
        return outcome
    horizons = sorted({float(f"{time:.2g}") for time in np.quantile(events, [0.25, 0.5, 0.75])})
    return outcome.model_copy(update={"thresholds": [f"<={format_number(h)}" for h in horizons]})


def observed_risk(times: Observations, threshold: Threshold) -> schema.Estimate | None:
    """The Kaplan-Meier estimate of a threshold's probability, unless follow-up ends before it."""
    estimate = kaplan_meier(times, threshold.value, threshold.is_strict, threshold.is_complement)
    return stored(estimate) if estimate else None


def survival_metrics(rows: ScoredRows, ipcw: IpcwWeights) -> schema.SurvivalFigures:
    """Compute Harrell's concordance, the Brier scores over time, and D-calibration."""
    sample = ClusteredSample(rows.patients)
    cdf, edges = rows.scores.cdf.astype(np.float64), rows.options.grid.edges
    shares = np.diff(edges) / (edges[-1] - edges[0] or 1)
    risks = np.sum(cdf * shares, axis=1)  # The restricted mean time lost, as a share.
    harrell = stored(concordance_index(risks, rows.observed))
    is_noise = rows.is_internal and np.std(risks) < _HARDLY_VARIES
    histogram = calibration.pit_histogram(rows.scores.pit, _D_BINS, patient_weights(rows.patients))
    statistic = sample.n_patients * _D_BINS * np.sum((histogram - 1 / _D_BINS) ** 2)
    n_censored = rows.observed.count_censored()[1]
    return schema.SurvivalFigures(
        events=len(cdf) - n_censored,
        censored=n_censored,
        concordance=None if is_noise and harrell and harrell.side_of(0.5) <= 0 else harrell,
        integrated_brier=stored(sample.mean(ipcw.crps(cdf, shares), 0, 1)) if len(shares) else None,
        curve=list(_curve(rows, ipcw, cdf)) if sample.n_patients >= SMALLEST_GROUP else [],
        d_calibration=histogram.tolist(),
        d_calibration_p_value=special.chdtrc(_D_BINS - 1, statistic),
    )


def _curve(rows: ScoredRows, ipcw: IpcwWeights, cdf: Floats) -> Iterator[schema.SurvivalPoint]:
    """Yield predicted and Kaplan-Meier risks, and Brier scores, at evenly spaced grid times."""
    midpoints, sample = rows.options.grid.midpoints, ClusteredSample(rows.patients)
    briers, reference = ipcw.briers(cdf), ipcw.briers(ipcw.marginal_cdf())
    targets = (
        np.linspace(midpoints[0], midpoints[-1], _TIMES + 1)[1:] if len(midpoints) else midpoints
    )
    for cell in np.unique(np.searchsorted(midpoints, targets)).tolist():
        time = float(midpoints[cell])
        if observed := kaplan_meier(rows.observed, time):
            yield schema.SurvivalPoint(
                time=time,
                predicted=cdf[:, cell].mean(),
                observed=stored(observed),
                brier=stored(sample.mean(briers[:, cell], 0, 1)),
                brier_without_features=reference[:, cell].mean(),
            )
