"""What a report adds for times to an event."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from app.reports import schema
from app.reports.rows import SMALLEST_GROUP, ScoredRows
from app.reports.schema import stored
from app.specs.spec import OutcomeSpec
from app.specs.thresholds import Threshold
from app.tables.results import format_number
from engine.assessment import (
    ClusteredSample,
    IpcwWeights,
    ScoredRange,
    calibration,
    concordance,
    patient_weights,
    reverse_kaplan_meier,
)
from engine.data import ABOVE, BELOW, EXACT, Results, results_up_to, sort_outcome
from engine.kernels import Floats, Indices

_TIMES = 20
_D_BINS = 10
_HARDLY_VARIES = 0.03


def with_horizons(outcome: OutcomeSpec, times: Results) -> OutcomeSpec:
    """Where a spec for times has no thresholds, a report takes the events' rounded quartiles."""
    end = ScoredRange.identified_by([times]).upper
    events = times.values[(times.censoring == EXACT) & (times.values <= end)]
    if outcome.event is None or outcome.thresholds or not len(events):
        return outcome
    horizons = sorted({_rounded(time) for time in np.quantile(events, [0.25, 0.5, 0.75])})
    return outcome.model_copy(update={"thresholds": [f"<={format_number(h)}" for h in horizons]})


def kaplan_meier(times: Results, patients: Indices, threshold: Threshold) -> schema.Estimate | None:
    """The chance of a threshold's event, unless follow-up ends before it.

    It is found as a weighted share, which it equals, and so has that share's interval.
    """
    outcome = sort_outcome(*times)[0]
    last = Results(np.array([threshold.value]), np.array([BELOW if threshold.is_strict else EXACT]))
    cut, own = results_up_to(outcome, last), results_up_to(outcome, times)
    is_under, followed = own <= cut, reverse_kaplan_meier(outcome, ABOVE)
    if not followed[cut].item() > 0:
        return None
    weights = ~(is_under & (times.censoring == ABOVE)) / followed[np.minimum(own, cut)]
    events = 1.0 * (is_under != threshold.is_complement)
    estimate: schema.Estimate = stored(ClusteredSample(patients, weights).proportion(events))
    return estimate


def survival_metrics(rows: ScoredRows, ipcw: IpcwWeights) -> schema.SurvivalFigures:
    """Concordance, Brier scores over time, and D-calibration."""
    sample, cdf, edges = (
        ClusteredSample(rows.patients),
        rows.scores.cdf.astype(np.float64),
        rows.options.grid.edges,
    )
    shares = np.diff(edges) / (edges[-1] - edges[0] or 1)
    risks = np.sum(cdf * shares, axis=1)  # The share of that time which is lost to the event.
    harrell = stored(concordance(risks, rows.observed, sample))
    is_noise = rows.is_internal and np.std(risks) < _HARDLY_VARIES
    histogram = calibration.pit_histogram(rows.scores.pit, _D_BINS, patient_weights(rows.patients))
    statistic = sample.n_patients * _D_BINS * np.sum((histogram - 1 / _D_BINS) ** 2)
    return schema.SurvivalFigures(
        events=np.sum(rows.observed.censoring != ABOVE),
        censored=np.sum(rows.observed.censoring == ABOVE),
        concordance=None if is_noise and harrell and harrell.side_of(0.5) <= 0 else harrell,
        integrated_brier=stored(sample.mean(ipcw.crps(cdf, shares), 0, 1)) if len(shares) else None,
        curve=list(_curve(rows, ipcw, cdf)) if sample.n_patients >= SMALLEST_GROUP else [],
        d_calibration=histogram.tolist(),
        d_calibration_p_value=special.chdtrc(_D_BINS - 1, statistic),
    )


def _curve(rows: ScoredRows, ipcw: IpcwWeights, cdf: Floats) -> Iterator[schema.SurvivalPoint]:
    """At times that are evenly spread, each the middle of a cell of the grid."""
    middles, sample = rows.options.grid.middles, ClusteredSample(rows.patients)
    briers, reference = ipcw.briers(cdf), ipcw.briers(ipcw.overall_cdf())
    targets = np.linspace(middles[0], middles[-1], _TIMES + 1)[1:] if len(middles) else middles
    for cell in np.unique(np.searchsorted(middles, targets)).tolist():
        time = float(middles[cell])
        if observed := kaplan_meier(
            rows.observed, rows.patients, Threshold("", time, False, False)
        ):
            yield schema.SurvivalPoint(
                time=time,
                predicted=cdf[:, cell].mean(),
                observed=observed,
                brier=stored(sample.mean(briers[:, cell], 0, 1)),
                brier_without_features=reference[:, cell].mean(),
            )


def _rounded(time: float) -> float:
    return float(f"{time:.2g}")
