"""Limits on the size of a data file."""

from pathlib import Path

from app.errors import InputError

MAX_FILE_BYTES = 2 << 30
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 100_000_000
"""The limit for formats that are read into memory whole."""
HEADER_SEARCH_ROWS = 50


def check_size(path: Path, *, n_bytes: int = 0, n_rows: int = 0, n_columns: int = 0) -> None:
    """Refuse a file that is past a limit."""
    for count, most, things in [
        (n_bytes, MAX_FILE_BYTES, "bytes"),
        (n_rows, MAX_ROWS, "rows"),
        (n_columns, MAX_COLUMNS, "columns"),
    ]:
        if count > most:
            raise InputError(f"{path.name} has more than {most:,} {things}, which is the limit.")
