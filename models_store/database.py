"""Connections, transactions and migrations, on SQLite or PostgreSQL."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from models_store.errors import RegistryError, UnavailableError
from models_store.schema import REVISION, VERSION_TABLE

_LOCK_WAIT_SECONDS = 60
_CONNECT_SECONDS = 3
_MIGRATION_LOCK = 0x777266  # "wrf"


class Database:
    """A registry's database, at a URL or in a SQLite file. Nothing connects until it is used."""

    def __init__(self, location: str | Path) -> None:
        self.engine = _create_engine(location)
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

        One that writes must begin with a write: SQLite then waits for the lock, where it would
        refuse to upgrade a reader.
        """
        if not self._is_checked:
            self._check_revision()
        with self._explained(), Session(self.engine, expire_on_commit=False) as session:
            yield session
            session.commit()

    def upgrade(self) -> str | None:
        """Apply the missing migrations, all or none. Return the revision that was found."""
        from alembic import command  # Slow to import, and rarely needed.
        from alembic.config import Config

        with self._explained(), self.engine.begin() as connection:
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
        with self._explained(), self.engine.connect() as connection:
            found = self._revision(connection)
        if found != REVISION:
            if not self.is_sqlite:  # A shared database changes only when its operator says so.
                raise UnavailableError(
                    f"The database {self} is not up to date: run `wrf db upgrade`."
                )
            self.upgrade()
        self._is_checked = True

    def _revision(self, connection: sa.Connection) -> str | None:
        if not sa.inspect(connection).has_table(VERSION_TABLE):
            return None
        found: str | None = connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}"))
        if found is not None and found > REVISION:
            raise UnavailableError(
                f"The database {self} is at revision {found}, newer than this program's "
                f"{REVISION}. Upgrade wilcoxon-forest."
            )
        return found

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.IntegrityError:
            raise
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise UnavailableError(f"The database {self} cannot be used: {cause}") from error


def _create_engine(location: str | Path) -> sa.Engine:
    if isinstance(location, Path):
        return _sqlite_engine(sa.URL.create("sqlite", database=str(location)))
    try:
        url = sa.make_url(location)
    except (sa.exc.ArgumentError, ValueError):
        raise RegistryError(
            "The database URL is not of the form scheme://user@host/name."
        ) from None
    if url.get_backend_name() == "sqlite":
        return _sqlite_engine(url)
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise RegistryError(f"The database must be SQLite or PostgreSQL, not {url.drivername}.")
    # Without these, a peer that vanishes keeps a caller waiting for many minutes.
    patience = {
        "connect_timeout": _CONNECT_SECONDS,
        "tcp_user_timeout": 10_000,
        "keepalives_idle": 10,
    }
    try:
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            connect_args={name: value for name, value in patience.items() if name not in url.query},
            pool_pre_ping=True,
            pool_timeout=_CONNECT_SECONDS,
            hide_parameters=True,
        )
    except ImportError:
        raise RegistryError("PostgreSQL needs wilcoxon-forest's `postgres` extra.") from None


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    if not url.database or url.database == ":memory:":
        raise RegistryError("A SQLite registry needs a file: sqlite:///path/to/registry.db.")
    folder = Path(url.database).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UnavailableError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    engine = sa.create_engine(
        url, connect_args={"timeout": _LOCK_WAIT_SECONDS}, hide_parameters=True
    )

    @sa.event.listens_for(engine, "connect")
    def enforce_foreign_keys(connection: Any, _record: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")

    return engine
