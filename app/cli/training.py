"""`wrf init` and `wrf train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from app.cli import options
from app.cli.terminal import note, progress_bars, say, show_json

if TYPE_CHECKING:
    from app.datasets.dataset import Dataset
    from app.tables.files import DataFile
    from models_store import Registry, Version


def init(
    data: options.Data,
    outcome: Annotated[str, Option(metavar="COLUMN", help="The column to predict.")],
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
) -> None:
    """Print a draft spec for a file."""
    from app.datasets.draft import draft_spec

    print(draft_spec(options.data_file(data, decimal, encoding, sheet), outcome), end="")


def train(
    spec: Annotated[Path, Argument(metavar="SPEC", help="The model's TOML spec.")],
    data: options.Data,
    promote: Annotated[bool, Option("--promote", help="Also put it in production.")] = False,
    as_json: options.Json = False,
    scheduler: options.Scheduler = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
) -> None:
    """Train a model, and register it as the next version with its report."""
    from app.cli import summaries
    from app.models.catalog import describe_versions
    from app.reports.schema import as_report

    with options.open_registry() as registry:
        file = options.data_file(data, decimal, encoding, sheet)
        version = train_from_files(registry, spec, file, promote=promote, scheduler=scheduler)
        report = as_report(registry.reports(version.model, version.number)[-1])
        if as_json:
            info = describe_versions(registry, [version])[0].model_dump(mode="json")
            show_json({**info, "report": report.model_dump(mode="json")})
            return
    summaries.show_report(report)
    command = f"wrf models promote {version.model} {version.number}"
    say(
        f"\nRegistered {version}. "
        + ("It is in production." if promote else f"To serve it: {command}")
    )


def train_from_files(
    registry: "Registry",
    spec_path: Path,
    file: "DataFile",
    *,
    promote: bool,
    scheduler: str | None = None,
) -> "Version":
    """Read, train and register, telling the user of each."""
    from app.datasets.dataset import read_dataset
    from app.specs.spec_file import read_spec
    from app.training import versions
    from app.training.cluster import on_cluster

    spec = read_spec(spec_path)
    registry.holdings()  # Learn that the registry is out of reach before the long part.
    dataset = read_dataset(spec, file)
    tell_what_was_read(dataset)
    with on_cluster(scheduler, dataset.cohort), progress_bars() as progress:
        return versions.train(
            registry,
            spec,
            dataset,
            promoted_by=options.actor() if promote else None,
            n_jobs=options.n_jobs(scheduler),
            progress=progress,
        )


def tell_what_was_read(dataset: "Dataset") -> None:
    """Rows used and dropped, missing values, and the share of results at each limit."""
    from app.tables.results import format_number

    read, used = dataset.summary, dataset.summary.rows_used
    patients = f", from {read.patients:,} patients" if read.patients else ""
    note(
        f"Read {read.rows_read:,} rows of {read.file}: {used:,} used{patients}; "
        f"{read.rows_without_outcome:,} left out for having no outcome."
    )
    missing = [f"{name} {count:,} ({count / used:.1%})" for name, count in read.missing.items()]
    note(f"Missing values: {', '.join(missing) or 'none'}.")
    limits = [
        f"{at.comparator}{format_number(at.limit)}: {at.rows:,} ({at.rows / used:.1%})"
        for at in read.limits
    ]
    if others := read.rows_at_other_limits:
        share = f"{others:,} ({others / used:.1%})"
        if limits:
            limits.append(f"other limits: {share}")
        else:
            note(f"Censored times: {share}. Events: {used - (read.rows_above or 0):,}.")
    if limits:
        note(f"Results beyond a limit: {'; '.join(limits)}.")
    for remark in [*dataset.notes, *dataset.cautions]:
        note(f"Warning: {remark}")
    if read.duplicated_rows:
        note(
            f"Warning: {read.duplicated_rows:,} duplicated rows. If they are the same patients, "
            "they flatter every score: remove them, or set id_column."
        )
