"""What acting on a threshold's probability would do, by cut-off; and the percentiles of risk."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.privacy import SMALLEST_GROUP
from app.reports.estimates import Estimate, stored
from app.reports.rows import ScoredRows
from app.reports.validation_schema import OperatingPoint
from app.specs.thresholds import Threshold
from engine.assessment import ClusteredSample, count_patients, patient_weights
from engine.kernels import Booleans, Floats

_CUTOFFS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_TOP_SHARES = (0.05, 0.1, 0.2, 0.5)
_PERCENTILES = np.linspace(0, 1, 201)


def operating_points(rows: ScoredRows, t: int, threshold: Threshold) -> Iterator[OperatingPoint]:
    """The figures at round cut-offs, and at those that flag the top 5%, 10%, 20% and 50%.

    Rows whose event is hidden by censoring count in the share that is flagged. In the other
    figures they are represented by the IPCW weights of the rest.
    """
    predicted, events, patients, weights, _, is_covered = rows.forecasts(t, threshold)
    everyone = rows.scores.probabilities[is_covered, t]
    everyone = 1 - everyone if threshold.is_complement else everyone
    # Under late entry a row is judged by its risk since entry, which is not the one that is served.
    if not len(predicted) or rows.observed.entries is not None:
        return
    covered, case_weights = rows.patients[is_covered], rows.weighted()[is_covered]
    tops = _quantiles(everyone, case_weights, 1 - np.array(_TOP_SHARES))
    sample, has_event, n_flagged = ClusteredSample(covered, case_weights), events == 1, set()

    def share(is_among: Booleans, is_counted: Booleans) -> Estimate | None:
        if not is_among.any():
            return None
        among = ClusteredSample(patients[is_among], weights[is_among])
        return stored(among.proportion(is_counted[is_among].astype(float)))  # type: ignore[no-any-return]

    for cutoff in sorted({*_CUTOFFS, *(float(f"{top:.3g}") for top in tops)}):
        is_flagged, is_positive = everyone >= cutoff, predicted >= cutoff
        smaller = min(count_patients(covered[side]) for side in (is_flagged, ~is_flagged))
        if smaller >= SMALLEST_GROUP and is_flagged.sum() not in n_flagged:
            n_flagged.add(is_flagged.sum())
            yield OperatingPoint(
                cutoff=cutoff,
                share_flagged=stored(sample.proportion(is_flagged.astype(float))),
                sensitivity=share(has_event, is_positive),
                specificity=share(~has_event, ~is_positive),
                ppv=share(is_positive, has_event),
                npv=share(~is_positive, ~has_event),
            )


def risk_percentiles(rows: ScoredRows, thresholds: Sequence[Threshold]) -> list[list[float]]:
    """For each threshold, every half percentile of its probability, in which a patient counts once.

    The list is empty where censoring leaves the probability only bounded for many rows.
    """
    weights, tables = patient_weights(rows.observed), []
    for served, threshold in zip(rows.scores.served.T, thresholds, strict=False):
        is_known = ~np.isnan(served) & rows.scores.is_predicted
        risks = 1 - served[is_known] if threshold.is_complement else served[is_known]
        is_usable = is_known.sum() >= 0.9 * rows.scores.is_predicted.sum()
        tables.append(
            _quantiles(risks, weights[is_known], _PERCENTILES).tolist() if is_usable else []
        )
    return tables


def _quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    return np.asarray(np.quantile(values, levels, weights=weights, method="inverted_cdf"))
