"""`wrf keys` and `wrf db`."""

import re
import sys
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option, Typer

from app.cli import options
from app.cli.terminal import note, say, show_json, show_table

keys = Typer(help="Create and revoke API keys.", no_args_is_help=True)
db = Typer(
    help="Migrate the registry's database, and remove unused artifacts.", no_args_is_help=True
)

_KEY_COLUMNS = {
    "id": "Id",
    "label": "Label",
    "scope": "Scope",
    "created_at": "Created",
    "created_by": "By",
    "expires_at": "Expires",
    "revoked_at": "Revoked",
    "revoked_by": "By",
}
_SCOPES_HELP = (
    "What the key allows. A metrics key reads only /metrics, and a predict key also predicts. A "
    "report key can post results too, and an admin key can also move aliases."
)
_SECONDS_IN = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


class Scope(StrEnum):
    """What a key allows."""

    METRICS = "metrics"
    PREDICT = "predict"
    REPORT = "report"
    ADMIN = "admin"


@keys.command()
def create(
    label: Annotated[str, Argument(metavar="LABEL", help="Who or what will use the key.")],
    scope: Annotated[Scope, Option(help=_SCOPES_HELP)] = Scope.PREDICT,
    expires: Annotated[
        str | None,
        Option(
            metavar="WHEN", help="When the key expires, such as 90d, 12h or 2030-01-31 (in UTC)."
        ),
    ] = None,
    stdin: Annotated[
        bool, Option("--stdin", help="Read the key from standard input, instead of generating one.")
    ] = False,
    first: Annotated[bool, Option("--first", help="Do nothing if a key was ever created.")] = False,
) -> None:
    """Print a new key, once. From then on, every server of this registry asks for a key."""
    from models_store.keys import create_key, list_keys

    expiry = None if expires is None else _parse_expiry(expires)
    actor = options.actor()
    with options.open_registry() as registry:
        if first and list_keys(registry.database):
            note("A key was created before, so none is created now.")
            return
        supplied = sys.stdin.readline().strip() if stdin else None
        secret = create_key(
            registry.database, label, scope.value, supplied, expires_at=expiry, actor=actor
        )
    note(f"Created the {scope} key {label!r}. Only its hash is stored, so keep it now.")
    if not stdin:
        say(secret)


@keys.command("list")
def list_all(as_json: options.Json = False) -> None:
    """List the keys, with who made and who revoked each."""
    from pydantic_core import to_jsonable_python

    from models_store.keys import list_keys

    with options.open_registry() as registry:
        found = list_keys(registry.database)
    rows = [{name: getattr(key, name) for name in _KEY_COLUMNS} for key in found]
    if as_json:
        show_json({"keys": to_jsonable_python(rows)})
    else:
        show_table(list(_KEY_COLUMNS.values()), [list(row.values()) for row in rows])


@keys.command()
def revoke(key: Annotated[str, Argument(metavar="KEY", help="The key's id or label.")]) -> None:
    """Revoke a key. Running servers refuse it within seconds."""
    from models_store.keys import revoke_key

    with options.open_registry() as registry:
        revoked = revoke_key(registry.database, key, actor=options.actor())
    say(f"Revoked the key {revoked.id} ({revoked.label}).")


@db.command()
def upgrade() -> None:
    """Create the registry's tables, or bring them up to date.

    A SQLite file is backed up first. Back up PostgreSQL yourself, with pg_dump.
    """
    from models_store.revisions import REVISION

    with options.open_registry() as registry:
        found = registry.database.upgrade()
    if found is None or found < REVISION:
        say(f"The database is now at revision {REVISION}.")
    elif found == REVISION:
        say(f"The database is already at revision {REVISION}.")
    else:
        say(f"The database is at the later revision {found}, which this release can still use.")


@db.command()
def clean(
    min_age_hours: Annotated[
        float,
        Option(
            min=0,
            help="Keep artifacts that are younger than this, since their training may still be "
            "running.",
        ),
    ] = 1,
) -> None:
    """Delete the artifacts that a crash left without a version."""
    with options.open_registry() as registry:
        removed = registry.remove_orphans(min_age_hours * 3600)
    say(f"Removed {len(removed)} artifacts that belong to no version.")


def _parse_expiry(text: str) -> datetime:
    from app.errors import InputError, quoted

    try:
        if span := re.fullmatch(r"([0-9]{1,6})([dhms])", text):
            return datetime.now(UTC) + timedelta(seconds=int(span[1]) * _SECONDS_IN[span[2]])
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (OverflowError, ValueError):
        raise InputError(
            f"--expires takes a span such as 90d, 12h, 30m or 45s, or a date such as 2030-01-31, "
            f"not {quoted(text)}."
        ) from None
