"""`wrf keys` and `wrf db`."""

import sys
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option, Typer

from app.cli import options
from app.cli.terminal import note, say, show_json, show_table

keys = Typer(help="Create and revoke API keys.", no_args_is_help=True)
db = Typer(help="Look after the registry.", no_args_is_help=True)


class Scope(StrEnum):
    """What a key allows."""

    PREDICT = "predict"
    ADMIN = "admin"


@keys.command()
def create(
    label: Annotated[str, Argument(metavar="LABEL", help="Who or what will use the key.")],
    scope: Annotated[Scope, Option(help="An admin key can also move aliases.")] = Scope.PREDICT,
    stdin: Annotated[bool, Option("--stdin", help="Store the key on standard input.")] = False,
    first: Annotated[bool, Option("--first", help="Do nothing if a key was ever created.")] = False,
) -> None:
    """Print a new key, once. From then on, every server of this registry asks for a key."""
    from models_store.keys import create_key, list_keys

    with options.open_registry() as registry:
        if first and list_keys(registry.database):
            note("A key was created before, so none is created now.")
            return
        supplied = sys.stdin.readline().strip() if stdin else None
        secret = create_key(registry.database, label, scope.value, supplied)
    note(f"Created the {scope} key {label!r}. Only its hash is stored, so keep it now.")
    if not stdin:
        say(secret)


@keys.command("list")
def list_all(as_json: options.Json = False) -> None:
    """List the keys, live and revoked."""
    from pydantic_core import to_jsonable_python

    from models_store.keys import list_keys

    with options.open_registry() as registry:
        rows = [
            (k.id, k.label, k.scope, k.created_at, k.revoked_at)
            for k in list_keys(registry.database)
        ]
    if as_json:
        names = ("id", "label", "scope", "created_at", "revoked_at")
        show_json(
            {"keys": to_jsonable_python([dict(zip(names, row, strict=True)) for row in rows])}
        )
    else:
        show_table(["Id", "Label", "Scope", "Created", "Revoked"], rows)


@keys.command()
def revoke(key: Annotated[str, Argument(metavar="KEY", help="The key's id or label.")]) -> None:
    """Revoke a key. Running servers refuse it within seconds."""
    from models_store.keys import revoke_key

    with options.open_registry() as registry:
        revoked = revoke_key(registry.database, key)
    say(f"Revoked the key {revoked.id} ({revoked.label}).")


@db.command()
def upgrade() -> None:
    """Create the registry's tables, or bring them up to date."""
    from models_store.schema import REVISION

    with options.open_registry() as registry:
        found = registry.database.upgrade()
    say(f"The database is {'already' if found == REVISION else 'now'} at revision {REVISION}.")


@db.command()
def clean(
    min_age_hours: Annotated[
        float, Option(min=0, help="Spare younger ones, which may still be being registered.")
    ] = 1,
) -> None:
    """Delete the artifacts that a crash left without a version."""
    with options.open_registry() as registry:
        removed = registry.remove_orphans(min_age_hours * 3600)
    say(f"Removed {len(removed)} artifacts that no version names.")
