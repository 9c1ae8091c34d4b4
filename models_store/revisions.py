"""The revision of a database's schema, and migrations to this program's."""

from typing import NamedTuple

import sqlalchemy as sa

from models_store.errors import UnavailableError

REVISIONS = ("0001", "0002", "0003", "0004")
REVISION = REVISIONS[-1]
"""The migration that this program's tables match."""
REVISION_TABLE = "wrf_revision"
COMPATIBILITY_TABLE = "wrf_alembic_version"
"""Holds the oldest revision whose programs can use the database. Migration 0004 says why."""


class Revisions(NamedTuple):
    """What a database says of its schema. Both are None if it has no registry."""

    current: str | None
    oldest_compatible: str | None

    @property
    def is_behind(self) -> bool:
        """Whether some of this program's migrations are missing."""
        return self.current is None or self.current < REVISION


def read_revisions(connection: sa.Connection, name: str) -> Revisions:
    """Read a database's revisions, and refuse one that this program must not use."""
    oldest = _read(connection, COMPATIBILITY_TABLE)
    current = _read(connection, REVISION_TABLE)
    for table, found in {COMPATIBILITY_TABLE: oldest, REVISION_TABLE: current}.items():
        if not (found is None or found in REVISIONS or (found.isdecimal() and found > REVISION)):
            raise UnavailableError(
                f"The database {name} is at revision {found!r}, which this program does not know. "
                f"Check that it is the right database, and who changed its table {table}."
            )
    if oldest is not None and oldest > REVISION:
        raise UnavailableError(
            f"The database {name} needs revision {oldest}, newer than this program's {REVISION}. "
            "Upgrade wilcoxon-forest, or restore the backup from before the upgrade."
        )
    # Restoring an early backup over an upgraded database leaves the revision's table behind.
    is_restored = oldest is not None and oldest < "0003"
    return Revisions(oldest if is_restored else current or oldest, oldest)


def migrate(connection: sa.Connection, found: str | None, target: str = REVISION) -> None:
    """Apply the migrations after ``found``, within the connection's transaction."""
    from alembic import command  # Slow to import, and rarely needed.
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "version_table": REVISION_TABLE})
    config.set_main_option("script_location", "migrations:")
    if found:
        command.stamp(config, found, purge=True)
    command.upgrade(config, target)


def _read(connection: sa.Connection, table: str) -> str | None:
    if not sa.inspect(connection).has_table(table):
        return None
    found: str | None = connection.scalar(sa.text(f"SELECT version_num FROM {table}"))
    return found
