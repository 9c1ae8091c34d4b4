"""What every file format yields, and the search for the header that they share."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from app.errors import InputError
from app.tables.names import name_key

ROW = "\0row"
"""The column of a chunk that numbers its rows as a spreadsheet would. No header can be this."""

COULD_BE_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_CELLS_IN_A_CHUNK = 250_000


class Source(NamedTuple):
    """An opened file."""

    headers: list[str]
    chunks: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    """Reads the columns at some positions, as text and in that order, followed by `ROW`."""
    has_typed_numbers: bool = False
    """Whether the format stores numbers itself, which have a point whatever its texts have."""
    is_semicolon_separated: bool = False
    notes: tuple[str, ...] = ()


def as_typed(number_texts: pl.Expr) -> pl.Expr:
    """Write the number 1.125 as `1.125e0`, to tell it from a text that might mean 1,125."""
    return number_texts.str.replace(COULD_BE_THOUSANDS, "${0}e0")


def chunk_rows(n_columns: int) -> int:
    """How many rows to hold at once."""
    return max(1, _CELLS_IN_A_CHUNK // max(n_columns, 10))


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The first row that names the most wanted columns, or else the fullest; and that count."""
    keys = {name_key(name) for name in wanted}
    merits = [
        (len(keys.intersection(map(name_key, row))), sum(1 for cell in row if cell.strip()))
        for row in rows
    ]
    best = max(range(len(rows)), key=merits.__getitem__)
    return best, merits[best][0]


def empty_file(path: Path) -> InputError:
    """The error for a file with nothing in it."""
    return InputError(f"{path.name} is empty. It needs a header and one row for each result.")
