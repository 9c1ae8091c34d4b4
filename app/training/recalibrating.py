"""Recalibration: from a version and local results to a new version that is calibrated for them."""

from collections.abc import Callable
from dataclasses import replace
from importlib import metadata

import numpy as np

from app.datasets.bins import Layout
from app.datasets.contents import Dataset
from app.datasets.encoding.encoder import outcome_kind
from app.errors import InputError
from app.models.details import Details, Recalibration
from app.models.lineage import complete_details
from app.models.model import Model
from app.models.percentiles import recalibrated
from app.progress import Progress, silent
from app.reports import sample_warnings
from app.reports.assessment import Assessment
from engine.assessment import count_patients
from engine.predicting import RecalibratedPredictor
from engine.warnings import ForestWarning
from models_store import Artifact, NewReport, Registry, Version

_LOSES_INTERVALS = ForestWarning(
    "no_intervals", "unlike its parent, this version gives no confidence intervals."
)
MIN_PATIENTS, MIN_KNOWN = 30, 15


def recalibrate(
    registry: Registry,
    parent: Version,
    dataset: Dataset,
    n_jobs: int = -1,
    progress: Progress = silent,
    warn: Callable[[ForestWarning], object] = lambda _warning: None,
) -> Version:
    """Register the parent's forest with a map that is fitted to the data, and with its report.

    ``warn`` is called with each warning that the dataset does not hold already.
    """
    model, details = Model.load(registry, parent), complete_details(registry, parent)
    _check_usable(details, parent, dataset)
    found = [
        *sample_warnings.of_new_data(details, dataset.summary),
        *sample_warnings.of_event_share(details, model.predictor.forest.outcome, dataset),
        *sample_warnings.of_cluster_size(dataset, is_by_patient=True),
    ]
    for warning in found + [_LOSES_INTERVALS] * (not model.predictor.why_no_intervals):
        warn(warning)
    dataset = replace(dataset, warnings=[*dataset.warnings, *found])
    earlier = details.recalibration.all_data if details.recalibration else []
    made = Recalibration(parent=parent.number, data=dataset.summary, earlier_data=earlier)
    changes = {
        "recalibration": made,
        "feature_counts": Layout(dataset.features).count_reference(dataset.X, dataset.observations),
        "package_version": metadata.version("wilcoxon-forest"),
    }
    details = details.model_copy(update=changes)
    assessment = Assessment(details, dataset, n_jobs, progress)
    cdf_map, report = assessment.of_recalibration(model.predictor, parent.number)
    predictor = RecalibratedPredictor(model.predictor, cdf_map)
    percentiles = recalibrated(details.spec.outcome, details.percentiles, *cdf_map)
    local = [f"In recalibrating on {made.data.file}: {text}" for text in dataset.stored_warnings]
    details = details.model_copy(
        update={"cautions": [*details.cautions, *local], "percentiles": percentiles}
    )
    arrays = {**registry.load(parent).arrays, **predictor.forest.to_arrays()}
    artifact = Artifact(arrays, details.model_dump(mode="json"))
    return registry.register(parent.model, artifact, [NewReport(report.model_dump(mode="json"))])


def _check_usable(details: Details, parent: Version, dataset: Dataset) -> None:
    observed, kind = dataset.observations, outcome_kind(details.spec.outcome)
    spec = details.spec.outcome
    for applies, reason in [
        (spec.causes, "one correction of the time to any event cannot correct each competing risk"),
        (
            observed.entries is not None,
            "under late entry, a row shows only part of the distribution",
        ),
        (observed.is_interval_censored, "its gain cannot be measured on interval-censored results"),
    ]:
        if applies:
            raise InputError(f"{parent} cannot be recalibrated: {reason}. Train on local data.")
    if details.has_seen(dataset.summary):
        raise InputError(
            f"{parent} was fitted to {dataset.summary.file}, so its predictions for these "
            "patients are too optimistic. Recalibrate on other patients."
        )
    if (n_patients := count_patients(observed.patients)) < MIN_PATIENTS:
        raise InputError(
            f"Recalibrating needs results from at least {MIN_PATIENTS} patients, and a few "
            f"hundred to do it well. There are {n_patients}."
        )
    if (n_known := count_patients(observed.patients[observed.is_exact])) < MIN_KNOWN:
        needed = f"at least {MIN_KNOWN} patients with {kind.uncensored_result}"
        raise InputError(f"Recalibrating needs {needed}. There are {n_known}.")
    outcome = dataset.cohort.outcome
    if len(outcome.values) == 1:
        raise InputError("Every result is the same, so no recalibration can be fitted.")
    is_other = outcome.result_of_row != np.bincount(outcome.result_of_row).argmax()
    if (n_others := count_patients(dataset.cohort.patient_of_row[is_other])) < MIN_KNOWN:
        raise InputError(
            f"Recalibrating needs at least {MIN_KNOWN} patients whose result is not the commonest "
            f"one, such as those with a rare event. There are {n_others}."
        )
    if kind.is_time and details.data.rows_above and observed.is_exact.all():
        raise InputError(
            f"Every row of {dataset.summary.file} had the event, but in training "
            f"{details.data.rows_above:,} of {details.data.rows_used:,} times were censored. "
            "Recalibrating on only the patients who had the event would overstate every risk. "
            "Add those who have not had it, with the time for which they were followed."
        )
