"""The backup of a SQLite registry that is made before it is migrated."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from models_store.errors import UnavailableError
from models_store.schema import now


def back_up(file: Path, revision: str) -> Path:
    """Copy a database to a new file beside it. The caller holds its write lock."""
    backup = file.with_name(f"{file.name}.{revision}-{now():%Y%m%dT%H%M%S}.backup")
    unfinished = backup.with_suffix(".unfinished")
    try:
        unfinished.touch()
        shutil.copymode(file, unfinished)
        with closing(sqlite3.connect(file)) as source, closing(sqlite3.connect(unfinished)) as copy:
            source.backup(copy)
        return unfinished.replace(backup)
    except (OSError, sqlite3.Error) as error:
        if unfinished.exists():
            unfinished.unlink()
        cause = error.strerror if isinstance(error, OSError) else error
        raise UnavailableError(
            f"The database {file} must be upgraded, but its backup cannot be written to "
            f"{file.parent}: {cause}. Nothing was changed."
        ) from error
