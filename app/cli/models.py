"""`wrf models`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from app.cli import options
from app.cli.terminal import note, say, show_json, show_table

if TYPE_CHECKING:
    from app.models.catalog import VersionInfo
    from models_store import Registry

commands = Typer(
    help="List and compare versions, and choose which are served.", no_args_is_help=True
)

Alias = Annotated[str, Option(help="The alias to move.")]
OneVersion = Annotated[str, Argument(metavar="VERSION", help="A version's number, or an alias.")]


@commands.command("list")
def list_models(as_json: options.Json = False) -> None:
    """List the models."""
    from app.models import catalog

    with options.open_registry() as registry:
        models = catalog.list_models(registry)
    if as_json:
        show_json({"models": [model.model_dump(mode="json") for model in models]})
    elif not models:
        say("The registry is empty. Train a model with `wrf train`, or try `wrf demo`.")
    else:
        rows = []
        for m in models:
            aliases = ", ".join(f"{alias}: {number}" for alias, number in m.aliases.items())
            rows.append((m.name, m.outcome, m.versions[-1], "(retired)" if m.retired else aliases))
        show_table(["Model", "Outcome", "Newest", "Aliases"], rows)


@commands.command()
def show(
    name: options.Name, version: options.Version = None, as_json: options.Json = False
) -> None:
    """Describe a version, and list the model's other versions and its promotions."""
    from app.models import catalog

    with options.open_registry() as registry:
        found = catalog.current_version(registry, name, version)
        (info,) = catalog.describe_versions(registry, [found])
        if as_json:
            show_json(info.model_dump(mode="json"))
            return
        options.warn_if_retired(registry, name)
        _show_version(info)
        if catalog.details_of(found).spec.forest.single_tree:
            from app.models.model import Model
            from app.models.tree_text import describe_tree

            say("\n" + "\n".join(describe_tree(Model.load(registry, found))))
        _show_history(registry, name)


@commands.command()
def promote(name: options.Name, version: OneVersion, alias: Alias = "production") -> None:
    """Point an alias at a version. Running servers follow within seconds."""
    from app.models import promotion

    with options.open_registry() as registry:
        found, move = promotion.promote(registry, name, version, alias, options.actor())
    was = f" It was version {move.previous}." if move and move.previous else ""
    say(f"{alias} is {'now' if move else 'already'} {found}.{was}")


@commands.command()
def rollback(name: options.Name, alias: Alias = "production") -> None:
    """Undo an alias's last promotion. Repeating this goes further back."""
    from app.models import promotion

    with options.open_registry(timeout=5) as registry:  # Whoever rolls back is in a hurry.
        move, unchecked = promotion.roll_back(registry, name, alias, options.actor())
    if move:
        say(f"{alias} is now {name} version {move.number}. It was version {move.previous}.")
    if unchecked:
        note(
            "Warning: for now, only servers that already have a copy of that version can switch "
            f"to it. {unchecked}"
        )


@commands.command()
def retire(name: options.Name) -> None:
    """Withdraw a model from every server. Its versions, reports and history are kept."""
    with options.open_registry() as registry:
        moves = registry.retire(name, actor=options.actor())
    say(f"{name} is {'now' if moves else 'already'} retired. Promoting a version brings it back.")


@commands.command()
def export(
    name: options.Name,
    version: OneVersion,
    file: Annotated[Path, Argument(metavar="FILE", help="The new file to write.")],
) -> None:
    """Write a version and its reports to one file."""
    from models_store.bundle import export_bundle

    with options.open_registry() as registry:
        found = registry.resolve(name, version)
        export_bundle(registry, found, file)
    say(f"Wrote {found} to {file}.")


@commands.command("import")
def import_(
    file: Annotated[Path, Argument(metavar="FILE", help="A file that `wrf models export` wrote.")],
) -> None:
    """Check an exported file, and register it as the next version. It is not promoted."""
    from app.training.importing import import_version

    with options.open_registry() as registry:
        say(f"Registered {import_version(registry, file)}.")


@commands.command()
def delete(name: options.Name, version: OneVersion) -> None:
    """Permanently delete a version and its reports. No alias may point to it."""
    with options.open_registry() as registry:
        say(f"Deleted {registry.delete(name, version)}.")


def _show_version(info: "VersionInfo") -> None:
    outcome, data = info.outcome, info.lineage.data
    say(f"{info.name} version {info.version}" + "".join(f" ({alias})" for alias in info.aliases))
    if info.description:
        say(info.description)
    for warning in info.cautions:
        say(f"Caution: {warning}")
    unit = f", {outcome.unit}" if outcome.unit else ""
    levels = f": {' < '.join(outcome.levels)}" if outcome.levels else ""
    settings = [f"{key}={value}" for key, value in info.parameters.items() if value is not None]
    say(f"\nOutcome:    {outcome.label} ({outcome.type}{unit}){levels}")
    say(f"Thresholds: {', '.join(outcome.thresholds) or 'none'}")
    say(f"Data:       {data.rows_used:,} rows of {data.file}, SHA-256 {data.sha256[:16]}")
    if made := info.lineage.recalibration:
        rows = f"{made.data.rows_used:,} rows of {made.data.file}"
        say(f"Parent:     version {made.parent}, recalibrated on {rows}")
    say(f"Forest:     {', '.join(settings)}")
    if outcome.causes:
        say(f"{'':12}That is for {outcome.causes[0]}. The training report has each cause's tuning.")
    say()
    show_table(
        ["Feature", "Type", "Unit", "Seen in training", "Can be missing"],
        [(f.name, f.type, f.unit, f.seen(), "yes" if f.nullable else "no") for f in info.features],
    )


def _show_history(registry: "Registry", name: str) -> None:
    from app.models import catalog

    rows: list[tuple[object, ...]] = []
    for info in catalog.describe_all_versions(registry, name):
        data, aliases = info.lineage.data, ", ".join(info.aliases)
        rows.append((info.version, info.lineage.created_at, data.rows_used, data.file, aliases))
    say()
    show_table(["Version", "Created", "Rows", "Data", "Aliases"], rows)
    rows = []
    for move in registry.history(name):
        target = None if move.action == "retire" else move.number
        rows.append((move.moved_at, move.alias, move.action, move.previous, target, move.actor))
    if rows:
        say()
        show_table(["Moved", "Alias", "Action", "From", "To", "By"], rows)
