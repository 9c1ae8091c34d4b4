"""From a spec and a dataset to a registered version, and from a file to a further report."""

from dataclasses import asdict
from importlib import metadata

from app.datasets.bins import Layout
from app.datasets.contents import Dataset
from app.errors import InputError
from app.models.details import Details
from app.models.model import Model
from app.progress import Progress, silent
from app.reports.assessment import Assessment
from app.reports.schema import Report, as_report
from app.specs.spec import Spec
from engine.assessment import expected_steps, informative_cluster_size, tune
from engine.cpm import separation_caution
from engine.growing import grow_forest
from models_store import Artifact, NewReport, Registry, Version

FEWEST_PATIENTS = 3
MAX_ROWS_TIMES_TREES = 2_000_000_000


def train(
    registry: Registry,
    spec: Spec,
    dataset: Dataset,
    *,
    promoted_by: str | None = None,
    n_jobs: int = -1,
    progress: Progress = silent,
) -> Version:
    """Tune, grow and assess the spec's forest, and register it with its report."""
    _check_trainable(spec, dataset)
    cohort, search_space = dataset.cohort, spec.forest.search_space()
    advance = (
        progress("Tuning", expected_steps(cohort, search_space)) if search_space.is_tuned else None
    )
    tuning = tune(cohort, search_space, n_jobs, advance)
    parameters = tuning.parameters
    advance = progress("Growing", parameters.n_trees)
    forest = grow_forest(cohort, parameters, n_jobs, advance, tuning.fit)
    without_guide = tuning.why_no_guide and f"{tuning.why_no_guide} Tuning went on without it."
    details = Details(
        spec=dataset.spec.model_copy(update={"name": spec.name, "forest": spec.forest}),
        features=dataset.features,
        parameters=asdict(parameters),
        data=dataset.summary,
        feature_counts=Layout(dataset.features).count(dataset.X).tolist(),
        package_version=metadata.version("wilcoxon-forest"),
        cautions=list(
            filter(
                None,
                [
                    *dataset.cautions,
                    _of_visits(dataset),
                    separation_caution(forest.cpm),
                    without_guide,
                ],
            )
        ),
    )
    assessment = Assessment(details, dataset, n_jobs, progress)
    report = assessment.of_training(forest, tuning)
    artifact = Artifact(
        forest.to_arrays() | assessment.censoring_model.forests.to_arrays(),
        details.model_dump(mode="json"),
    )
    reports = [NewReport(report.model_dump(mode="json"))]
    return registry.register(spec.name, artifact, reports, promoted_by=promoted_by)


def evaluate(
    registry: Registry,
    version: Version,
    assessment: Assessment,
    n_folds: int | None = None,
) -> Report:
    """Store a report of the version on new data; or, given folds, of its spec cross-validated."""
    if n_folds is None:
        report = assessment.on_new_data(Model.load(registry, version).predictor)
    elif made := assessment.details.recalibration:
        raise InputError(
            f"--cv grows the spec's forest anew, which would leave out the recalibration of "
            f"{version}. Use it on the parent, version {made.parent}, or leave --cv out."
        )
    else:
        _check_trainable(assessment.details.spec, assessment.dataset)
        report = assessment.by_cross_validation(n_folds)
    return as_report(registry.add_report(version, NewReport(report.model_dump(mode="json"))))


def _of_visits(dataset: Dataset) -> str | None:
    if not (tilt := informative_cluster_size(dataset.cohort)):
        return None
    return (
        f"Patients with more rows have {'higher' if tilt > 0 else 'lower'} results, so this model "
        "predicts a visit and not a patient, and may be off for a new one. To predict a patient, "
        "keep one row for each."
    )


def _check_trainable(spec: Spec, dataset: Dataset) -> None:
    if len(dataset.X) * spec.forest.search_space().parameters.n_trees > MAX_ROWS_TIMES_TREES:
        raise InputError(
            f"Rows times trees may be at most {MAX_ROWS_TIMES_TREES:,}. Lower forest.n_estimators."
        )
    if dataset.cohort.n_patients < FEWEST_PATIENTS:
        raise InputError(f"Training needs results from at least {FEWEST_PATIENTS} patients.")
    if spec.outcome.event and dataset.summary.rows_above == len(dataset.X):
        raise InputError(
            f"No time ends in the event, by {spec.outcome.event.column!r}: nothing to learn."
        )
    if len(dataset.cohort.outcome.values) == 1:
        raise InputError(f"Every result in {spec.outcome.column!r} is the same: nothing to learn.")
