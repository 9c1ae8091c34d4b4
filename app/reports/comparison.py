"""Two versions of a model, side by side."""

from pydantic import Field

from app.datasets.dataset import read_dataset
from app.datasets.summaries import DataSummary
from app.errors import InputError
from app.models.catalog import VersionInfo, describe_versions
from app.models.model import Model
from app.progress import Progress
from app.record import Record
from app.reports.assessment import TRAINING_FILE, Assessment, scoring_options
from app.reports.distribution_metrics import score_unit
from app.reports.schema import Estimate, Report, as_report, stored
from app.tables.files import DataFile
from engine.assessment import ClusteredSample
from models_store import Registry, Version


class Side(Record):
    """One version, with the report that was made when it was trained."""

    info: VersionInfo
    report: Report | None


class Paired(Record):
    """Both versions, scored on the same rows."""

    data: DataSummary
    score_unit: str
    crps: tuple[Estimate | None, Estimate | None]
    crps_difference: Estimate | None = Field(description="The second's minus the first's.")
    cautions: list[str]


class Comparison(Record):
    """Two versions."""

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
    first, second = (
        Side(
            info=info,
            report=next(map(as_report, registry.reports(info.name, info.version)[::-1]), None),
        )
        for info in describe_versions(registry, versions)
    )
    paired = None
    if file is not None:
        paired = _paired([Model.load(registry, v) for v in versions], file, n_jobs, progress)
    return Comparison(versions=(first, second), paired=paired)


def _paired(models: list[Model], file: DataFile, n_jobs: int, progress: Progress) -> Paired:
    outcome, other = (model.details.spec.outcome for model in models)
    for key in ("column", "unit", "scale", "levels", "missing", "event"):
        if getattr(outcome, key) != getattr(other, key):
            raise InputError(
                f"The versions differ in outcome.{key}, so their scores do not compare."
            )
    datasets = [read_dataset(model.details.spec, file, model.details.features) for model in models]
    options = scoring_options(
        outcome.model_copy(update={"thresholds": []}),
        [dataset.outcomes for dataset in datasets],
        [model.predictor.forest.outcome for model in models],
    )
    if options.scored_range.is_empty:
        raise InputError("The limits leave no range in which both versions can be scored.")
    first, second = (
        Assessment(model.details, dataset, n_jobs, progress)
        .score_new_rows(model.predictor, options)
        .crps
        for model, dataset in zip(models, datasets, strict=True)
    )
    data = min(datasets, key=lambda dataset: dataset.patients.max())  # the one with ids, if any
    sample = ClusteredSample(data.patients)
    is_seen = any(model.details.has_seen(data.summary) for model in models)
    return Paired(
        data=data.summary,
        score_unit=score_unit(outcome),
        crps=(stored(sample.mean(first, least=0)), stored(sample.mean(second, least=0))),
        crps_difference=stored(sample.mean(second - first)),
        cautions=[TRAINING_FILE] if is_seen else [],
    )
