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
    """Print a draft spec for a file."""
    from app.datasets.drafting.draft import draft_spec

    print(draft_spec(reading.file(data), outcome), end="")


@options.reads_file
def train(
    reading: options.Reading,
    spec: Annotated[Path, Argument(metavar="SPEC", help="The model's TOML spec.")],
    data: options.Data,
    promote: Annotated[bool, Option("--promote", help="Also put it in production.")] = False,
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
    dataset = read_dataset(spec, file)
    show_data_summary(dataset)
    actor = options.actor() if promote else None
    n_jobs = options.n_jobs(scheduler)
    with progress_bars() as progress, on_cluster(scheduler, dataset.cohort):
        return train(registry, spec, dataset, promoted_by=actor, n_jobs=n_jobs, progress=progress)


def show_data_summary(dataset: "Dataset") -> None:
    """Print the rows used and dropped, the missing values, and the share at each limit."""
    from app.datasets.encoding.encoder import outcome_kind

    read, used = dataset.summary, dataset.summary.rows_used
    patients = f", from {read.patients:,} patients" if read.patients else ""
    not_picked = f", and {read.rows_not_picked:,} by [where]" if read.rows_not_picked else ""
    note(
        f"Read {read.rows_read:,} rows of {read.file}: {used:,} used{patients}; "
        f"{read.rows_without_outcome:,} left out for having no outcome{not_picked}."
    )
    missing = [f"{name} {count:,} ({count / used:.1%})" for name, count in read.missing.items()]
    note(f"Missing values: {', '.join(missing) or 'none'}.")
    if outcome_kind(dataset.spec.outcome).is_time:
        if n_beyond := read.rows_at_other_limits:
            share = f"{n_beyond:,} ({n_beyond / used:.1%})"
            note(f"Censored times: {share}. Events: {used - (read.rows_above or 0):,}.")
    elif read.limits:
        note(f"Results beyond a limit: {'; '.join(_at_limits(dataset))}.")
    for warning in dataset.warnings:
        warn(warning)


def _at_limits(dataset: "Dataset") -> Iterator[str]:
    from app.tables.results import format_number

    for _, limits in groupby(dataset.observations.limits(), key=lambda limit: limit.comparator):
        counts = {f"{sign}{format_number(limit)}": rows for sign, limit, rows in limits}
        if len(names := list(counts)) > _MAX_LIMITS_NAMED:
            counts = {f"{len(names):,} limits from {names[0]} to {names[-1]}": sum(counts.values())}
        for name, count in counts.items():
            yield f"{name}: {count:,} ({count / len(dataset.X):.1%})"
