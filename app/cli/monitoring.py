"""`wrf drift` and `wrf recalibrate`."""

from typing import Annotated

from typer import Exit, Option

from app.cli import options
from app.cli.terminal import note, progress_bars, say, show_json, show_table, warn
from app.reports.monitoring import DEFAULT_DAYS, MOST_DAYS

_HAS_DRIFTED = 3  # 1 is an error, and 2 a mistake in the command.


def drift(
    name: options.Name,
    version: options.Version = None,
    days: Annotated[int, Option(min=1, max=MOST_DAYS, help="Today included.")] = DEFAULT_DAYS,
    as_json: options.Json = False,
    html: options.Html = None,
) -> None:
    """Compare the patients lately predicted with training. Exit with 3 if a feature has drifted."""
    from app.models import catalog
    from app.models.model import Model
    from app.reports.monitoring.drift import find_drift
    from app.web.figures import figure

    with options.open_registry() as registry:
        model = Model.load(registry, catalog.current_version(registry, name, version))
        options.warn_if_retired(registry, name)
        found = find_drift(registry.database, model, days)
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
            show_table(
                ["Feature", "Drifted", "Distance", ""],
                [
                    (own.feature, "yes" * own.drifted, figure(own.distance, ".2f"), own.text)
                    for own in found.features
                ],
            )
    raise Exit(_HAS_DRIFTED * found.drifted)


def recalibrate(
    name: options.Name,
    data: options.Data,
    version: options.Version = None,
    as_json: options.Json = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
) -> None:
    """Register a new version, which is this one with its probabilities suited to local results."""
    from app.cli.training import show_new_version, tell_what_was_read
    from app.datasets.dataset import read_dataset
    from app.models import catalog
    from app.training import recalibrating

    with options.open_registry() as registry:
        parent = catalog.current_version(registry, name, version)
        details = catalog.details_of(parent)
        file = options.data_file(data, decimal, encoding, sheet)
        registry.check_writable(name)
        dataset = read_dataset(details.spec, file, details.features, is_fitted_to=True)
        tell_what_was_read(dataset)
        with progress_bars() as progress:
            made = recalibrating.recalibrate(
                registry, parent, dataset, options.n_jobs(), progress, warn
            )
        show_new_version(registry, made, as_json=as_json, is_promoted=False)
