"""SQLAlchemy engines for SQLite and PostgreSQL, with a time-out on every wait."""

import re
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from models_store.errors import RegistryError, UnavailableError

_CONNECT_SECONDS = 3
# An @ after the one that ends the password. Only the options after a database's name may have one.
_SECOND_AT = re.compile(r"[^/]*//[^:/]*:[^@]*@(?![^/?@]*/[^/?@]*\?\w+=).*@", re.DOTALL)


def create_engine(location: str | Path, timeout: float, **options: Any) -> sa.Engine:
    """The engine for a URL or a SQLite file."""
    if isinstance(location, Path):
        return _sqlite_engine(sa.URL.create("sqlite", database=str(location)), timeout, options)
    try:
        url = sa.make_url(location)
    except (sa.exc.ArgumentError, ValueError):
        message = "The database URL is not of the form scheme://user@host/name."
        raise RegistryError(message) from None
    if url.get_backend_name() == "sqlite":
        return _sqlite_engine(url, timeout, options)
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise RegistryError(f"The database must be SQLite or PostgreSQL, not {url.drivername}.")
    if _SECOND_AT.match(location):  # Part of the password would be shown as the host.
        raise RegistryError("The database URL has a second @. In a password, write it as %40.")
    try:
        from models_store.postgres import connect
    except ImportError:
        raise RegistryError("PostgreSQL needs wilcoxon-forest's `postgres` extra.") from None
    engine = sa.create_engine(
        url.set(drivername="postgresql+psycopg"),
        pool_pre_ping=True,
        hide_parameters=True,
        **(options or {"pool_timeout": _CONNECT_SECONDS}),
    )

    @sa.event.listens_for(engine, "do_connect")
    def connect_with_deadline(_dialect: object, _record: object, _: object, given: Any) -> Any:
        return connect(timeout, {"connect_timeout": _CONNECT_SECONDS} | given)

    return engine


def _sqlite_engine(url: sa.URL, timeout: float, options: dict[str, Any]) -> sa.Engine:
    if not url.database or url.database == ":memory:":
        raise RegistryError("A SQLite registry needs a file: sqlite:///path/to/registry.db.")
    folder = Path(url.database).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UnavailableError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    engine = sa.create_engine(
        url, connect_args={"timeout": timeout}, hide_parameters=True, **options
    )

    @sa.event.listens_for(engine, "connect")
    def enforce_foreign_keys(connection: Any, _record: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")

    return engine
