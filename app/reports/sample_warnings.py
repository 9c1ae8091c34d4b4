"""Warnings that the patients in some data may not be a fair sample."""

from collections.abc import Iterator

import numpy as np

from app.datasets.contents import Dataset
from app.datasets.encoding.encoder import outcome_kind
from app.datasets.encoding.posted_records import POSTED
from app.datasets.summaries import DataSummary
from app.models.details import Details
from engine.assessment import informative_cluster_size
from engine.data import Outcome
from engine.warnings import ForestWarning

TRAINING_FILE = ForestWarning(
    "training_file",
    "This is the file that the model was trained on, so its figures are too optimistic.",
)
MANY_MISSING = 0.1
_FEW_DUPLICATES, _OFTEN_CENSORED = 0.01, 0.05
_IMPLAUSIBLE_ODDS_RATIO, _Z = 4, 3


def of_new_data(details: Details, data: DataSummary) -> Iterator[ForestWarning]:
    """Warn about the data on which a trained version is assessed or recalibrated."""
    censored = (details.data.rows_above or 0) / details.data.rows_used
    is_time = outcome_kind(details.spec.outcome).is_time
    if is_time and censored > _OFTEN_CENSORED and not data.rows_above:
        subject, advice = f"time in {data.file}", "Leaving out patients without the event"
        if data.file == POSTED:
            subject = "posted time"
            advice = (
                'Send a patient who is without the event after 365 as ">365". Leaving them out, or '
                "sending 365,"
            )
        yield ForestWarning(
            "no_censored_times",
            f"No {subject} is censored, though {censored:.0%} were in training. {advice} "
            "overstates the observed risk.",
        )
    if details.has_seen(data):
        yield TRAINING_FILE
    missing = data.rows_without_outcome / (data.rows_used + data.rows_without_outcome)
    if missing > MANY_MISSING:
        yield ForestWarning(
            "missing_results",
            f"{missing:.0%} of the rows have no result. If those are still to come, the early "
            "results may be a biased sample, since patients are seldom tested in random order. "
            "Repeat this when more results have arrived.",
        )


def of_event_share(
    details: Details, trained_on: Outcome, dataset: Dataset
) -> Iterator[ForestWarning]:
    """Warn where the share of events is so unlike training's that the rows seem chosen by it.

    The event is an uncensored result or, where training had only two results, the rarer of them.
    """
    samples = trained_on.by_row, dataset.observations
    what = outcome_kind(details.spec.outcome).uncensored_result
    events = [sample.is_exact for sample in samples]
    if trained_on.is_exact and len(trained_on.values) == 2:
        rarer = trained_on.values[np.bincount(trained_on.result_of_row).argmin()]
        what = f"the result {outcome_kind(details.spec.outcome).text(rarer, 0)}"
        events = [sample.values == rarer for sample in samples]
    counts = np.array([[found.sum(), (~found).sum()] for found in events]) + 0.5
    log_ratio = abs(np.diff(np.log(counts[:, 0] / counts[:, 1])).item())
    if log_ratio > max(np.log(_IMPLAUSIBLE_ODDS_RATIO), _Z * np.sqrt(np.sum(1 / counts))):
        yield ForestWarning(
            "implausible_event_share",
            f"{events[1].mean():.0%} of the rows of {dataset.summary.file} have {what}, against "
            f"{events[0].mean():.0%} in training. If patients were picked by their outcome, the "
            "recalibrated probabilities are wrong. Use everyone who was followed.",
        )


def of_held_out_rows(data: DataSummary) -> Iterator[ForestWarning]:
    """Warn of duplicates, which leak into out-of-bag and cross-validated predictions."""
    if data.duplicated_rows > _FEW_DUPLICATES * data.rows_used:
        yield ForestWarning(
            "duplicated_rows",
            f"{data.duplicated_rows:,} rows repeat an earlier row. If they are the same patients, "
            "every figure here is too optimistic. Set id_column.",
        )


def of_cluster_size(dataset: Dataset, *, is_by_patient: bool) -> Iterator[ForestWarning]:
    """Warn of informative cluster size, in a fit that counts each row or each patient once."""
    if sign := informative_cluster_size(dataset.cohort):
        effect = (
            "predicts a visit and not a patient, and may be off for a new one. To predict a "
            "patient, keep one row for each"
        )
        if is_by_patient:
            effect = "predicts a new patient, since each counts once, and may be off for a visit"
        results = "higher" if sign > 0 else "lower"
        message = f"Patients with more rows have {results} results, so this model {effect}."
        yield ForestWarning("informative_cluster_size", message)
