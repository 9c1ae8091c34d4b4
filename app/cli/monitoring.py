"""`wrf drift` and `wrf recalibrate`."""

from typing import Annotated

from typer import Exit, Option

from app.cli import options
from app.cli.terminal import note, progress_bars, say, show_json, show_table, warn
from app.reports.monitoring import DEFAULT_DAYS, MAX_DAYS

_HAS_DRIFTED = 3  # 1 is an error, and 2 a mistake in the command.


def drift(
    name: options.Name,
    version: options.Version = None,
    days: Annotated[
        int, Option(min=1, max=MAX_DAYS, help="The number of days to look back, including today.")
    ] = DEFAULT_DAYS,
    ignore: Annotated[
        str,
        Option(
            metavar="FEATURES",
            help="Features whose drift should raise no alarm, such as season,site.",
        ),
    ] = "",
    as_json: options.Json = False,
    html: options.Html = None,
) -> None:
    """Compare recent patients with those of training. Exit with 3 if a feature has drifted."""
    from app.models import catalog
    from app.models.model import Model
    from app.reports.monitoring.drift import find_drift, parse_ignored
    from app.web.figures import figure

    with options.open_registry() as registry:
        model = Model.load(registry, catalog.current_version(registry, name, version))
        options.warn_if_retired(registry, name)
        found = find_drift(registry.database, model, days, parse_ignored(model, ignore, "--ignore"))
    if html is not None:
        from app.web.pages import render_drift

        html.write_text(render_drift(found), encoding="utf-8")
        note(f"Wrote {html}.")
    if as_json:
        show_json(found.model_dump(mode="json"))
    else:
        say(f"{found.model} version {found.version}. {found.text}")
        if found.predictions or found.refusals:
            say()
            rows = [
                (row.feature, "yes" * row.drifted, figure(row.distance, ".2f"), row.text)
                for row in found.features
            ]
            show_table(["Feature", "Drifted", "Distance", ""], rows)
    raise Exit(_HAS_DRIFTED * found.drifted)


@options.reads_file
def recalibrate(
    reading: options.Reading,
    name: options.Name,
    data: options.Data,
    version: options.Version = None,
    as_json: options.Json = False,
) -> None:
    """Recalibrate a version on local results, and register that as a new version."""
    from app.cli.training import show_data_summary, show_new_version
    from app.datasets.dataset import read_dataset
    from app.models import catalog
    from app.training.recalibrating import recalibrate

    with options.open_registry() as registry:
        parent = catalog.current_version(registry, name, version)
        details = catalog.details_of(parent)
        file = reading.file(data)
        registry.check_writable(name)
        dataset = read_dataset(details.spec, file, details.columns, is_fitted_to=True)
        show_data_summary(dataset)
        with progress_bars() as progress:
            made = recalibrate(registry, parent, dataset, options.n_jobs(), progress, warn)
        show_new_version(registry, made, as_json=as_json, is_promoted=False)
