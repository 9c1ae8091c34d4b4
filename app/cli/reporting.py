"""`wrf evaluate`, `wrf report` and `wrf models compare`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from app.cli import options
from app.cli.terminal import note, progress_bars, show_json


class Order(StrEnum):
    """The order of day and month in a date."""

    DMY = "dmy"
    MDY = "mdy"


@options.reads_file
def evaluate(
    reading: options.Reading,
    name: options.Name,
    data: options.Data,
    version: options.Version = None,
    cv: Annotated[
        int | None,
        Option(
            min=2,
            max=100,
            metavar="K",
            help="Cross-validate the version's spec in K folds, instead of assessing the version "
            "itself.",
        ),
    ] = None,
    by: Annotated[
        str | None,
        Option(
            metavar="DATE_COLUMN",
            help="Also assess each period of this date column, and look for a change point.",
        ),
    ] = None,
    date_order: Annotated[
        Order | None, Option(help="Whether the day or the month comes first in the dates of --by.")
    ] = None,
    leave_out: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="Leave out each level of this column in turn, such as each site, and assess a "
            "model that was trained on the others.",
        ),
    ] = None,
    as_json: options.Json = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Assess a version on new data, or validate its spec, and store the report."""
    from app.cli import summaries
    from app.cli.training import show_data_summary
    from app.datasets.dataset import encode_file, load_file
    from app.datasets.period_column import PeriodColumn
    from app.errors import InputError
    from app.models import catalog
    from app.models.lineage import complete_details
    from app.reports.assessment import Assessment
    from app.training import leaving_out, versions
    from app.training.cluster import on_cluster

    if scheduler and not cv:
        raise InputError("--scheduler is used only for training, so it needs --cv.")
    if cv and leave_out:
        raise InputError("Use --cv or --leave-out, since each chooses its own folds.")
    if date_order and by is None:
        raise InputError("--date-order is for the column that --by names, so it needs --by.")
    dated_by = None if by is None else PeriodColumn(by, date_order.value if date_order else None)
    with options.open_registry() as registry:
        found = catalog.current_version(registry, name, version)
        details = complete_details(registry, found)
        file = reading.file(data)
        registry.check_writable()  # before the long part
        is_trained_anew = bool(cv) or leave_out is not None
        extra = [column for column in (by, leave_out) if column is not None]
        loaded = load_file(details.spec, file, extra, is_new=is_trained_anew)
        dataset = encode_file(loaded, None if is_trained_anew else details.columns, dated_by)
        show_data_summary(dataset)
        n_jobs = options.n_jobs(scheduler)
        with on_cluster(scheduler, dataset.cohort), progress_bars() as progress:
            if leave_out is None:
                assessment = Assessment(details, dataset, n_jobs, progress)
                stored = versions.evaluate(registry, found, assessment, cv)
            else:
                versions.refuse_if_recalibrated(registry, found, details, "--leave-out")
                made = leaving_out.validate(details, loaded, dataset, leave_out, n_jobs, progress)
                stored = versions.store_report(registry, found, made)
    if as_json:
        show_json(stored.model_dump(mode="json"))
    else:
        summaries.show_report(stored)


def report(
    name: options.Name,
    version: Annotated[
        str | None,
        Option(
            help="A version's number, or an alias. By default, reports of all versions are "
            "considered."
        ),
    ] = None,
    report_id: Annotated[
        str | None, Option("--id", help="Show the report with this id, instead of the newest.")
    ] = None,
    as_json: options.Json = False,
    html: options.Html = None,
) -> None:
    """Show a model's newest calibration report."""
    from app.cli import summaries
    from app.errors import InputError
    from app.reports.schema import as_report
    from app.stored import parse_each

    with options.open_registry() as registry:
        number = None if version is None else registry.resolve(name, version).number
        rows = registry.reports(name, number)
    chosen = next((row for row in rows if report_id in (None, row.id)), None)
    if chosen is None:
        raise InputError(f"{name} has no such report.")
    shown = as_report(chosen)
    if html is not None:
        from app.web.pages import render_report

        html.write_text(render_report(shown), encoding="utf-8")
        note(f"Wrote {html}.")
    if as_json:
        show_json(shown.model_dump(mode="json"))
    else:
        summaries.show_report(shown)
        summaries.show_others(
            parse_each([row for row in rows if row is not chosen][:10], as_report)
        )


@options.reads_file
def compare(
    reading: options.Reading,
    name: options.Name,
    first: Annotated[str, Argument(metavar="FIRST", help="A version's number, or an alias.")],
    second: Annotated[str, Argument(metavar="SECOND", help="A version's number, or an alias.")],
    data: Annotated[
        Path | None, Argument(metavar="[DATA]", help="New data on which to score both versions.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Compare two versions. Given data, also estimate their paired difference in CRPS."""
    from app.cli import summaries
    from app.reports import comparison

    file = None if data is None else reading.file(data)
    with options.open_registry() as registry, progress_bars() as progress:
        versions = [registry.resolve(name, reference) for reference in (first, second)]
        compared = comparison.compare(registry, versions, file, options.n_jobs(), progress)
    if as_json:
        show_json(compared.model_dump(mode="json"))
    else:
        summaries.show_comparison(compared)
