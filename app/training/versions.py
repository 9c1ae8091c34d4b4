"""From a spec and a dataset to a registered version, and from a file to a further report."""

from dataclasses import asdict
from importlib import metadata

from app.datasets.bins import Layout
from app.datasets.contents import Dataset
from app.datasets.encoding.encoder import outcome_kind
from app.errors import InputError
from app.models.details import Details
from app.models.lineage import ancestors
from app.models.model import Model
from app.progress import Progress, silent
from app.reports.assessment import Assessment
from app.reports.sample_warnings import of_cluster_size
from app.reports.schema import Report, ReportContent, as_report
from app.specs.spec import Spec
from engine.data import changing_features
from engine.fitting import fit_model
from engine.predicting import changing_features_warning
from models_store import Artifact, NewReport, Registry, Version

MIN_PATIENTS = 3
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
    check_trainable(spec, dataset)
    model = fit_model(dataset.cohort, spec.forest.search_space(), n_jobs, progress)
    cluster_warnings = of_cluster_size(dataset, is_by_patient=False)
    changing = [dataset.columns[j].name for j in changing_features(dataset.X, dataset.observations)]
    caveats = [changing_features_warning(changing)] if changing else []
    warnings = [*dataset.stored_warnings, *cluster_warnings, *model.warnings, *caveats]
    caveats += [warning for warning in model.warnings if warning.code == "recurrent_events"]
    details = Details(
        spec=dataset.spec.model_copy(update={"name": spec.name, "forest": spec.forest}),
        features=dataset.features,
        summaries=list(dataset.summaries),
        parameters=asdict(model.parameters),
        data=dataset.summary,
        feature_counts=Layout(dataset.features).count_reference(dataset.X, dataset.observations),
        package_version=metadata.version("wilcoxon-forest"),
        cautions=list(map(str, warnings)),
        caveats={caveat.code: caveat.message for caveat in caveats},
    )
    report, percentiles = Assessment(details, dataset, n_jobs, progress).of_training(model)
    details = details.model_copy(update={"percentiles": percentiles})
    advance = progress("Storing the version", 1)
    arrays = model.predictor.forest.to_arrays() | model.censoring_model.forests.to_arrays()
    artifact = Artifact(arrays, details.model_dump(mode="json"))
    reports = [NewReport(report.model_dump(mode="json"))]
    version = registry.register(spec.name, artifact, reports, promoted_by=promoted_by)
    advance(1)
    return version


def evaluate(
    registry: Registry, version: Version, assessment: Assessment, n_folds: int | None = None
) -> Report:
    """Store a report of the version on new data; or, given folds, of its spec cross-validated."""
    if n_folds is None:
        report = assessment.on_new_data(Model.load(registry, version).predictor)
    else:
        refuse_if_recalibrated(registry, version, assessment.details, "--cv")
        check_trainable(assessment.details.spec, assessment.dataset)
        report = assessment.by_cross_validation(n_folds)
    return store_report(registry, version, report)


def store_report(registry: Registry, version: Version, report: ReportContent) -> Report:
    """Add a report to a version."""
    return as_report(registry.add_report(version, NewReport(report.model_dump(mode="json"))))


def refuse_if_recalibrated(
    registry: Registry, version: Version, details: Details, option: str
) -> None:
    """Refuse an option that trains the version's spec again, if the version is more than that."""
    if details.recalibration:
        trained = [n for n, earlier in ancestors(registry, version) if not earlier.recalibration]
        remedy = f"on version {trained[0]}" if trained else "on a version that `wrf train` made"
        raise InputError(
            f"{option} grows the spec's forest anew, which would leave out the recalibration of "
            f"{version}. Use it {remedy}, before any recalibration, or leave {option} out."
        )


def check_trainable(spec: Spec, dataset: Dataset) -> None:
    """Refuse data that are too many, too few, or all alike."""
    if len(dataset.X) * spec.forest.search_space().parameters.n_trees > MAX_ROWS_TIMES_TREES:
        raise InputError(
            f"Rows times trees may be at most {MAX_ROWS_TIMES_TREES:,}. Lower forest.n_estimators."
        )
    if dataset.cohort.n_patients < MIN_PATIENTS:
        raise InputError(f"Training needs results from at least {MIN_PATIENTS} patients.")
    if reason := outcome_kind(spec.outcome).why_nothing_to_learn(dataset.observations):
        raise InputError(f"{reason}: nothing to learn.")
