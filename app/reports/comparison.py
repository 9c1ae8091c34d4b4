"""Two versions of a model, side by side."""

import numpy as np
from pydantic import Field

from app.datasets.dataset import read_dataset
from app.datasets.summaries import DataSummary
from app.errors import InputError
from app.models.catalog import VersionInfo, describe_versions
from app.models.lineage import complete_details
from app.models.model import Model
from app.progress import Progress
from app.record import Record
from app.reports.assessment import Assessment, scoring_options
from app.reports.estimates import Estimate, stored
from app.reports.sample_warnings import TRAINING_FILE
from app.reports.schema import Report, as_report
from app.tables.files import DataFile
from engine.assessment import ClusteredSample
from models_store import Registry, Version

_FOLLOW_UP_KEYS = ("upper_column", "entry_column", "start_column", "follow_up_column")


class Side(Record):
    """One version, with the report that was made when it was trained."""

    info: VersionInfo
    report: Report | None


class Paired(Record):
    """Both versions, scored on the same rows."""

    data: DataSummary
    score_unit: str
    crps: tuple[Estimate | None, Estimate | None]
    crps_difference: Estimate | None = Field(
        description="The second version's CRPS minus the first's."
    )
    cautions: list[str]


class Comparison(Record):
    """Two versions, and their paired scores if data were given."""

    versions: tuple[Side, Side]
    paired: Paired | None


def compare(
    registry: Registry,
    versions: list[Version],
    file: DataFile | None,
    n_jobs: int,
    progress: Progress,
) -> Comparison:
    """Set two versions side by side and, given a file, score both on it."""
    first, second = (_side(registry, info) for info in describe_versions(registry, versions))
    paired = None if file is None else _paired(registry, versions, file, n_jobs, progress)
    return Comparison(versions=(first, second), paired=paired)


def _side(registry: Registry, info: VersionInfo) -> Side:
    reports = registry.reports(info.name, info.version)
    return Side(info=info, report=as_report(reports[-1]) if reports else None)


def _paired(
    registry: Registry, versions: list[Version], file: DataFile, n_jobs: int, progress: Progress
) -> Paired:
    models = [Model.load(registry, version) for version in versions]
    outcome, other = (model.details.spec.outcome for model in models)
    for key in ("column", "unit", "scale", "levels", "missing", "event", *_FOLLOW_UP_KEYS):
        if getattr(outcome, key) != getattr(other, key):
            message = f"The versions differ in outcome.{key}, so their scores do not compare."
            raise InputError(message)
    clocks = [model.details.spec.history for model in models]
    if len({clock and (*clock.columns(), *(clock.horizon or ())) for clock in clocks}) > 1:
        raise InputError("The versions differ in [history], so their scores do not compare.")
    datasets = [read_dataset(model.details.spec, file, model.details.columns) for model in models]
    if not np.array_equal(datasets[0].rows, datasets[1].rows):
        raise InputError(
            "The versions use different rows of the file, so their scores do not compare."
        )
    options = scoring_options(
        outcome.model_copy(update={"thresholds": []}),
        [dataset.observations for dataset in datasets],
        [model.predictor.forest.outcome for model in models],
    )
    if options.scored_range.is_empty:
        raise InputError("The limits leave no range in which both versions can be scored.")
    first, second = (
        Assessment(model.details, dataset, n_jobs, progress).crps_to_compare(
            model.predictor, options
        )
        for model, dataset in zip(models, datasets, strict=True)
    )
    # If only one version has an id column, its dataset has the fewer patients.
    data = min(datasets, key=lambda dataset: dataset.observations.patients.max())
    weights = [d.observations.weights for d in datasets if d.observations.weights is not None]
    sample = ClusteredSample(data.observations.patients, next(iter(weights), None))
    is_seen = any(complete_details(registry, each).has_seen(data.summary) for each in versions)
    return Paired(
        data=data.summary,
        score_unit=models[0].encoder.outcome.score_unit,
        crps=(stored(sample.mean(first, least=0)), stored(sample.mean(second, least=0))),
        crps_difference=stored(sample.mean(second - first)),
        cautions=[TRAINING_FILE.message] if is_seen else [],
    )
