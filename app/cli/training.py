"""`wrf init` and `wrf train`."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from app.cli import options
from app.cli.terminal import note, progress_bars, say, show_json, warn

if TYPE_CHECKING:
    from app.datasets.contents import Dataset
    from app.tables.files import DataFile
    from models_store import Registry, Version

_MAX_LIMITS_NAMED = 6


@options.reads_file
def init(
    reading: options.Reading,
    data: options.Data,
    outcome: Annotated[str, Option(metavar="COLUMN", help="The column to predict.")],
) -> None:
    """Print a draft spec, which describes a model for the columns of a file."""
    from app.datasets.drafting.draft import draft_spec

    print(draft_spec(reading.file(data), outcome), end="")


@options.reads_file
def train(
    reading: options.Reading,
    spec: Annotated[Path, Argument(metavar="SPEC", help="The model's TOML spec.")],
    data: options.Data,
    promote: Annotated[
        bool, Option("--promote", help="Also put the new version in production.")
    ] = False,
    as_json: options.Json = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Train a model, and register it as the next version with its report."""
    with options.open_registry() as registry:
        file = reading.file(data)
        version = train_from_files(registry, spec, file, promote=promote, scheduler=scheduler)
        show_new_version(registry, version, as_json=as_json, is_promoted=promote)


def show_new_version(
    registry: "Registry", version: "Version", *, as_json: bool, is_promoted: bool
) -> None:
    """Print a new version's first report, and what to do next."""
    from app.cli import summaries
    from app.models.catalog import describe_versions
    from app.reports.schema import as_report

    report = as_report(registry.reports(version.model, version.number)[-1])
    if as_json:
        info = describe_versions(registry, [version])[0].model_dump(mode="json")
        show_json({**info, "report": report.model_dump(mode="json")})
        return
    summaries.show_report(report)
    advice = f"To serve it: wrf models promote {version.model} {version.number}"
    if report.gain and not report.gain.is_clear:
        advice = f"It is not clearly better than version {report.gain.parent}."
    say(f"\nRegistered {version}. {'It is in production.' if is_promoted else advice}")


def train_from_files(
    registry: "Registry", path: Path, file: "DataFile", *, promote: bool, scheduler: str | None
) -> "Version":
    """Read the spec at ``path`` and the data, then train and register, showing progress."""
    from app.datasets.dataset import read_dataset
    from app.specs.spec_file import read_spec
    from app.training.cluster import on_cluster
    from app.training.versions import train

    spec = read_spec(path)
    registry.check_writable(spec.name)  # before the long part
    with progress_bars() as progress:
        advance = progress("Reading the data", 1)
        dataset = read_dataset(spec, file)
        advance(1)
    show_data_summary(dataset)
    actor = options.actor() if promote else None
    n_jobs = options.n_jobs(scheduler)
    with progress_bars() as progress, on_cluster(scheduler, dataset.cohort):
        return train(registry, spec, dataset, promoted_by=actor, n_jobs=n_jobs, progress=progress)


def show_data_summary(dataset: "Dataset") -> None:
    """Print the rows used and dropped, the missing values, and the share at each limit."""
    read, used = dataset.summary, dataset.summary.rows_used
    patients = f", from {read.patients:,} patients" if read.patients else ""
    not_picked = f", and {read.rows_not_picked:,} by [where]" if read.rows_not_picked else ""
    kept = f"{used:,} used{patients}; {read.rows_without_outcome:,} left out for having no outcome"
    if read.landmarks is not None:
        kept = f"{read.landmarks:,} landmarks, of which {used:,} have an outcome{patients}"
    note(f"Read {read.rows_read:,} rows of {read.file}: {kept}{not_picked}.")
    missing = [f"{name} {count:,} ({count / used:.1%})" for name, count in read.missing.items()]
    note(f"Missing values: {', '.join(missing) or 'none'}.")
    if read.effective_rows:
        note(f"The weights give an effective sample size of {read.effective_rows:,.0f}.")
    if read.rows_without_weight:
        note(f"{read.rows_without_weight:,} rows have a weight of zero, and are left out.")
    if dataset.spec.outcome.is_time:
        note(" ".join(_follow_up(dataset)))
    elif read.limits:
        note(f"Results beyond a limit: {'; '.join(_at_limits(dataset))}.")
    for warning in dataset.warnings:
        warn(warning)


def _follow_up(dataset: "Dataset") -> Iterator[str]:
    read = dataset.summary
    n_events = dataset.observations.count_events()
    if read.rows_entering_late:
        yield f"Patients: {read.n_patients:,}. Rows that enter late: {read.rows_entering_late:,}."
    elif read.landmarks is None and (n_censored := read.rows_above):
        yield f"Censored times: {n_censored:,} ({n_censored / read.rows_used:.1%})."
    by_cause = ", ".join(f"{cause} {count:,}" for cause, count in read.causes.items())
    yield f"Events: {n_events:,}{f' ({by_cause})' * bool(by_cause)}."
    if n_intervals := read.rows_in_intervals + (read.rows_below or 0):
        yield f"Of those, {n_intervals:,} are known only to lie in an interval."


def _at_limits(dataset: "Dataset") -> Iterator[str]:
    from app.tables.results import format_number

    for _, limits in groupby(dataset.observations.limits(), key=lambda limit: limit.comparator):
        counts = {f"{sign}{format_number(limit)}": rows for sign, limit, rows in limits}
        if len(names := list(counts)) > _MAX_LIMITS_NAMED:
            counts = {f"{len(names):,} limits from {names[0]} to {names[-1]}": sum(counts.values())}
        for name, count in counts.items():
            yield f"{name}: {count:,} ({count / len(dataset.X):.1%})"
