"""Transactions and migrations, on SQLite or PostgreSQL."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.orm import Session

from models_store.backup import back_up
from models_store.engines import create_engine
from models_store.errors import UnavailableError
from models_store.revisions import REVISION, migrate, read_revisions

TIMEOUT_SECONDS = 30.0
_LOCK_WAIT_SECONDS = 60
_MIGRATION_SECONDS = 600
_MIGRATION_LOCK = 0x777266  # "wrf"
_RECHECK_SECONDS = 5  # Another release may migrate the database under a running server.
_COMMIT_IN_DOUBT = ". This happened at the commit, so a change may have been made all the same."
log = logging.getLogger("wrf")


class Database:
    """A registry's database, at a URL or in a SQLite file. Nothing connects until it is used.

    A statement that has no answer after ``timeout`` seconds raises `UnavailableError`.
    """

    def __init__(self, location: str | Path, timeout: float = TIMEOUT_SECONDS) -> None:
        self._location, self._timeout = location, timeout
        self.engine = create_engine(location, timeout)
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        self._checked_at: float | None = None

    def __str__(self) -> str:
        return self.engine.url.set(query={}).render_as_string(hide_password=True)

    def close(self) -> None:
        """Close all connections."""
        self.engine.dispose()

    @contextmanager
    def transaction(self) -> Iterator[Session]:
        """A session that commits when the block ends. Its rows stay readable afterwards.

        A transaction that writes must begin with a write: SQLite then waits for the lock, whereas
        it refuses to upgrade a read lock. No setting or lock outlives the transaction, because a
        connection pooler may run the next one in another session.
        """
        if self._checked_at is None or time.monotonic() > self._checked_at + _RECHECK_SECONDS:
            self._check_revision()
        with self._translate_errors(), Session(self.engine, expire_on_commit=False) as session:
            if not self.is_sqlite:  # Or the server would go on waiting for a caller that has left.
                session.execute(sa.text(f"SET LOCAL statement_timeout = {self._timeout * 1e3:.0f}"))
            yield session
            session.flush()
            with self._translate_errors("" if self.is_sqlite else _COMMIT_IN_DOUBT):
                session.commit()

    def upgrade(self) -> str | None:
        """Apply the missing migrations, all or none. Return the revision that was found.

        A SQLite file that holds a registry is backed up first.
        """
        backup = None
        engine = create_engine(self._location, _MIGRATION_SECONDS, poolclass=sa.NullPool)
        with self._translate_errors(), engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{_LOCK_WAIT_SECONDS}s'")
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            found = read_revisions(connection, str(self))
            if found.is_behind:
                if self.is_sqlite and found.current:
                    backup = back_up(Path(str(engine.url.database)), found.current)
                migrate(connection, found.current)
        if backup:
            message = "The database was upgraded from revision %s to %s. Its backup is %s."
            log.warning(message, found.current, REVISION, backup)
        return found.current

    def _check_revision(self) -> None:
        with self._translate_errors(), self.engine.connect() as connection:
            found = read_revisions(connection, str(self))
        if found.is_behind:
            # A shared database changes only when its operator says so, and so does one that has
            # been restored from a backup under a running server.
            if not self.is_sqlite or self._checked_at is not None:
                advice = "back it up, and run" if found.current else "run"
                message = f"The database {self} is not up to date: {advice} `wrf db upgrade`."
                raise UnavailableError(message)
            self.upgrade()
        self._checked_at = time.monotonic()

    @contextmanager
    def _translate_errors(self, remark: str = "") -> Iterator[None]:
        try:
            yield
        except sa.exc.IntegrityError:
            raise
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            message = f"The database {self} cannot be used: {cause}{remark}"
            raise UnavailableError(message) from error
