"""Survival metrics: observed risks, concordance, IPCW Brier scores and D-calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from app.datasets.encoding.encoder import outcome_kind
from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.estimates import Estimate, stored
from app.reports.rows import ScoredRows
from app.specs.outcome_spec import OutcomeSpec
from app.specs.thresholds import Threshold
from app.tables.results import format_number
from engine.assessment import (
    ClusteredSample,
    IpcwWeights,
    KaplanMeier,
    Turnbull,
    calibration,
    concordance_index,
    count_patients,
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
    events = times.values[np.isfinite(times.upper) & (times.values <= end)]
    if not outcome_kind(outcome).is_time or outcome.thresholds or not len(events):
        return outcome
    horizons = sorted({float(f"{time:.2g}") for time in np.quantile(events, [0.25, 0.5, 0.75])})
    return outcome.model_copy(update={"thresholds": [f"<={format_number(h)}" for h in horizons]})


def observed_risk(times: Observations, threshold: Threshold) -> Estimate | None:
    """The Kaplan-Meier estimate of a threshold's probability, unless follow-up ends before it."""
    estimate = KaplanMeier(times).risk(*threshold[1:])
    return stored(estimate) if estimate else None


def rates_from_the_start(rows: ScoredRows, threshold: Threshold) -> dict[str, Any]:
    """Under late entry, a threshold's predicted and observed risk by the product-limit estimate.

    The means over rows would be risks since entry, which are lower than the risk that is served.
    """
    grid, cause = rows.options.grid, threshold.cause
    if rows.observed.entries is None or not threshold.value <= grid.edges.max(initial=-np.inf):
        return {}
    if (observed := observed_risk(rows.observed, threshold)) is None or not len(grid.midpoints):
        return {}
    risks = _mean_risks(rows, cause)
    risk = float(np.interp(threshold.value, np.append(0, grid.midpoints), np.append(0, risks)))
    return {
        "predicted_rate": 1 - risk if threshold.is_complement else risk,
        "observed_rate": observed,
    }


def survival_metrics(
    rows: ScoredRows, ipcw: IpcwWeights, causes: list[str]
) -> schema.SurvivalFigures:
    """Compute Harrell's concordance, the Brier scores over time, and D-calibration."""
    sample, observed, risks = rows.sample(), rows.observed, rows.scores.risks
    harrell = stored(concordance_index(risks, observed))
    is_noise = rows.is_internal and np.std(risks) < _HARDLY_VARIES
    by_patient = ClusteredSample(rows.patients, patient_weights(observed))
    histogram = calibration.pit_histogram(rows.scores.pit, _D_BINS, by_patient.shares)
    statistic = rows.n_effective(by_patient) * _D_BINS * np.sum((histogram - 1 / _D_BINS) ** 2)
    has_event = np.isfinite(observed.upper)
    n_censored = int(np.sum(~has_event))
    if observed.rows_share_follow_up:
        n_censored = sample.n_patients - count_patients(rows.patients[has_event])
    return schema.SurvivalFigures(
        events=observed.count_events(),
        censored=n_censored,
        concordance=None if is_noise and harrell and harrell.side_of(0.5) <= 0 else harrell,
        **_over_time(rows, ipcw, 0),
        d_calibration=histogram.tolist(),
        d_calibration_p_value=special.chdtrc(_D_BINS - 1, statistic),
        causes=[
            schema.CauseFigures(
                cause=name,
                events=observed.count_events(k),
                **_over_time(rows, ipcw.of_cause(np.asarray(observed.causes == k)), k),
            )
            for k, name in enumerate(causes, start=1)
        ],
    )


def _over_time(rows: ScoredRows, ipcw: IpcwWeights, cause: int) -> dict[str, Any]:
    """The integrated Brier score and the curve, of any event or of one cause."""
    sample, shares = rows.sample(), rows.options.grid.shares
    cdf = rows.on_grid.risks(cause)
    return {
        "integrated_brier": stored(sample.mean(ipcw.crps(cdf, shares), 0, 1))
        if len(shares)
        else None,
        "curve": list(_curve(rows, ipcw, cdf, cause))
        if sample.n_patients >= SMALLEST_GROUP
        else [],
    }


def _curve(
    rows: ScoredRows, ipcw: IpcwWeights, cdf: NDArray[np.float32], cause: int
) -> Iterator[schema.SurvivalPoint]:
    """Yield predicted and observed risks, and Brier scores, at evenly spaced grid times."""
    midpoints, weights = rows.options.grid.midpoints, rows.observed.weights
    estimate = KaplanMeier(rows.observed) if rows.intervals is None else Turnbull(rows.intervals)
    predicted, marginal = _mean_risks(rows, cause), ipcw.marginal_cdf(weights)
    targets = (
        np.linspace(midpoints[0], midpoints[-1], _TIMES + 1)[1:] if len(midpoints) else midpoints
    )
    for cell in np.unique(np.searchsorted(midpoints, targets)).tolist():
        time, sample, scale = float(midpoints[cell]), rows.sample(), np.ones(1)
        at = np.s_[:, cell : cell + 1]
        if rows.observed.entries is not None:  # The Brier score is of those who had entered.
            if not (in_cell := ipcw.on_grid(*at)[1].ravel()).any():
                continue
            sample, scale = rows.sample(in_cell), in_cell.clip(min=1)
        if observed := estimate.risk(time, cause=cause):
            briers, reference = (ipcw.briers(f, *at).ravel() / scale for f in (cdf, marginal))
            yield schema.SurvivalPoint(
                time=time,
                predicted=predicted[cell],
                observed=stored(observed),
                brier=stored(sample.mean(briers, 0, 1)),
                brier_without_features=sample.shares @ reference,
            )


def _mean_risks(rows: ScoredRows, cause: int) -> Floats:
    """(cells,): the mean predicted risk. Under late entry, it is built as the observed one is:
    from the mean predicted hazard of the rows that are at risk in each cell.
    """
    observed, weights, risks = rows.observed, rows.weighted(), rows.on_grid.risks
    if observed.entries is None:
        return np.asarray(np.einsum("r,rc->c", weights, risks(cause)) / weights.sum())
    starts = np.append(0, rows.options.grid.midpoints)[:-1]
    hazards, before = np.empty((2, len(starts))), np.zeros((2, len(weights)))
    for cell, start in enumerate(starts):
        at_risk = weights * ((observed.entries <= start) & (start < observed.values))
        after = np.array([risks(cause, cell), risks(0, cell)], np.float64)
        by_row = (after - before) / (1 - before[1]).clip(min=1e-6)
        hazards[:, cell], before = np.sum(by_row * at_risk, 1) / max(at_risk.sum(), 1e-300), after
    return np.asarray(np.cumsum(hazards[0] * np.append(1, np.cumprod(1 - hazards[1][:-1]))))
