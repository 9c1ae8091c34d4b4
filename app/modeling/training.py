"""From a spec and a dataset to a registered version."""

from dataclasses import asdict
from importlib import metadata

from app.errors import InputError
from app.modeling.dataset import Dataset
from app.modeling.details import Details
from app.modeling.progress import Progress, silent
from app.modeling.spec import Spec
from engine.cohort import Cohort, prepare_cohort
from engine.fitting import grow_forest
from models_store import Artifact, Registry, Version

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
    """Grow the spec's forest and register it as the next version."""
    cohort, parameters = _cohort(spec, dataset), spec.forest.parameters()
    if len(dataset.X) * parameters.n_estimators > MAX_ROWS_TIMES_TREES:
        raise InputError(
            f"Rows times trees may be at most {MAX_ROWS_TIMES_TREES:,}. Lower forest.n_estimators."
        )
    forest = grow_forest(cohort, parameters, n_jobs, progress("Growing", parameters.n_estimators))
    details = Details(
        spec=spec,
        features=dataset.features,
        parameters=asdict(parameters),
        data=dataset.summary,
        package_version=metadata.version("wilcoxon-forest"),
    )
    artifact = Artifact(forest.to_arrays(), details.model_dump(mode="json"))
    return registry.register(spec.name, artifact, promoted_by=promoted_by)


def _cohort(spec: Spec, dataset: Dataset) -> Cohort:
    cohort = prepare_cohort(
        dataset.X,
        dataset.outcomes.values,
        categorical=[j for j, feature in enumerate(dataset.features) if feature.levels],
        groups=dataset.patients,
        censoring=dataset.outcomes.censoring,
    )
    if cohort.n_patients < FEWEST_PATIENTS:
        raise InputError(f"Training needs results from at least {FEWEST_PATIENTS} patients.")
    if len(cohort.outcome.values) == 1:
        raise InputError(f"Every result in {spec.outcome.column!r} is the same: nothing to learn.")
    return cohort
