"""From a version and local results to a new version, whose CDFs suit those patients."""

from importlib import metadata

from app.datasets.bins import Layout
from app.datasets.contents import Dataset
from app.errors import InputError
from app.models.details import Recalibration
from app.models.model import Model
from app.progress import Progress, silent
from app.reports.assessment import Assessment
from engine.assessment import count_patients
from engine.data import EXACT
from models_store import Artifact, NewReport, Registry, Version

FEWEST_PATIENTS, FEWEST_KNOWN = 30, 15


def recalibrate(
    registry: Registry,
    parent: Version,
    dataset: Dataset,
    n_jobs: int = -1,
    progress: Progress = silent,
) -> Version:
    """Register the parent's forest with a map that is fitted to the data, and with its report."""
    model = Model.load(registry, parent)
    _check_usable(model, parent, dataset)
    details = model.details.model_copy(
        update={
            "recalibration": Recalibration(parent=parent.number, data=dataset.summary),
            "feature_counts": Layout(dataset.features).count(dataset.X).tolist(),
            "package_version": metadata.version("wilcoxon-forest"),
        }
    )
    assessment = Assessment(details, dataset, n_jobs, progress)
    predictor, report = assessment.of_recalibration(model.predictor, parent.number)
    arrays = {**registry.load(parent).arrays, **predictor.forest.to_arrays()}
    return registry.register(
        parent.model,
        Artifact(arrays, details.model_dump(mode="json")),
        [NewReport(report.model_dump(mode="json"))],
    )


def _check_usable(model: Model, parent: Version, dataset: Dataset) -> None:
    if model.details.has_seen(dataset.summary):
        raise InputError(
            f"{parent} was fitted to {dataset.summary.file}, so it flatters these patients. "
            "Recalibrate on others."
        )
    if (n_patients := count_patients(dataset.patients)) < FEWEST_PATIENTS:
        raise InputError(
            f"Recalibrating needs results from at least {FEWEST_PATIENTS} patients, and a few "
            f"hundred to do it well. There are {n_patients}."
        )
    n_known = count_patients(dataset.patients[dataset.outcomes.censoring == EXACT])
    if n_known < FEWEST_KNOWN:
        kind = "the event" if model.details.spec.outcome.event else "a result inside the limits"
        raise InputError(
            f"Recalibrating needs at least {FEWEST_KNOWN} patients with {kind}. There are "
            f"{n_known}."
        )
    if len(dataset.cohort.outcome.values) == 1:
        raise InputError("Every result is the same, so no map can be fitted.")
