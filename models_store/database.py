"""Transactions and migrations, on SQLite or PostgreSQL."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.orm import Session

from models_store.engines import create_engine
from models_store.errors import UnavailableError
from models_store.schema import REVISION, REVISIONS, VERSION_TABLE

TIMEOUT_SECONDS = 30.0
_LOCK_WAIT_SECONDS = 60
_MIGRATION_SECONDS = 600
_MIGRATION_LOCK = 0x777266  # "wrf"


class Database:
    """A registry's database, at a URL or in a SQLite file. Nothing connects until it is used.

    A statement that has no answer after ``timeout`` seconds raises `UnavailableError`.
    """

    def __init__(self, location: str | Path, timeout: float = TIMEOUT_SECONDS) -> None:
        self._location, self._timeout = location, timeout
        self.engine = create_engine(location, timeout)
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        self._is_checked = False

    def __str__(self) -> str:
        return self.engine.url.set(query={}).render_as_string(hide_password=True)

    def close(self) -> None:
        """Close all connections."""
        self.engine.dispose()

    @contextmanager
    def transaction(self) -> Iterator[Session]:
        """A session that commits when the block ends. Its rows stay readable afterwards.

        A transaction that writes must begin with a write: SQLite then waits for the lock, whereas
        it refuses to upgrade a read lock.
        """
        if not self._is_checked:
            self._check_revision()
        with self._translate_errors(), Session(self.engine, expire_on_commit=False) as session:
            if not self.is_sqlite:  # Or the server would go on waiting for a caller that has left.
                session.execute(sa.text(f"SET LOCAL statement_timeout = {self._timeout * 1e3:.0f}"))
            yield session
            session.commit()

    def upgrade(self) -> str | None:
        """Apply the missing migrations, all or none. Return the revision that was found."""
        from alembic import command  # Slow to import, and rarely needed.
        from alembic.config import Config

        engine = create_engine(self._location, _MIGRATION_SECONDS, poolclass=sa.NullPool)
        with self._translate_errors(), engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{_LOCK_WAIT_SECONDS}s'")
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            found = self._revision(connection)
            config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
            config.set_main_option("script_location", "migrations:")
            command.upgrade(config, "head")
        return found

    def _check_revision(self) -> None:
        with self._translate_errors(), self.engine.connect() as connection:
            found = self._revision(connection)
        if found != REVISION:
            if not self.is_sqlite:  # A shared database changes only when its operator says so.
                message = f"The database {self} is not up to date: run `wrf db upgrade`."
                raise UnavailableError(message)
            self.upgrade()
        self._is_checked = True

    def _revision(self, connection: sa.Connection) -> str | None:
        if not sa.inspect(connection).has_table(VERSION_TABLE):
            return None
        found: str | None = connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}"))
        if found is None or found in REVISIONS:
            return found
        if found.isdecimal() and found > REVISION:
            raise UnavailableError(
                f"The database {self} is at revision {found}, newer than this program's "
                f"{REVISION}. Upgrade wilcoxon-forest."
            )
        raise UnavailableError(
            f"The database {self} is at revision {found!r}, which this program does not know. "
            f"Check that it is the right database, and who changed its table {VERSION_TABLE}."
        )

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.IntegrityError:
            raise
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise UnavailableError(f"The database {self} cannot be used: {cause}") from error
