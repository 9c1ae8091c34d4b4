"""The interface that every file reader returns, and the header detection that they share."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import polars as pl

from app.errors import InputError
from app.tables.names import name_key

ROW = "\0row"
"""The column of a chunk that numbers its rows as a spreadsheet would. No header can be this."""

COULD_BE_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_CELLS_IN_A_CHUNK = 250_000
_NUMBER = re.compile(r" *[<>]? ?[-+]?[.,]?[0-9][0-9.,/:eE +-]*")


class Codebook(NamedTuple):
    """The metadata of one column of an R, SAS, Stata or SPSS file."""

    label: str | None = None
    value_labels: Mapping[str, str] = MappingProxyType({})  # by the cell's text
    special_missing: frozenset[str] = frozenset()  # cells such as `.a`
    levels: tuple[str, ...] = ()  # of a factor, in its order
    is_ordered: bool = False


class Source(NamedTuple):
    """An opened file."""

    headers: list[str]
    chunks: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    """Reads the columns at some positions, as text and in that order, followed by `ROW`."""
    has_typed_numbers: bool = False
    """Whether the format has numeric cells. Those use a decimal point, whatever its texts use."""
    is_semicolon_separated: bool = False
    notes: tuple[str, ...] = ()
    codebook: Callable[[int], Codebook] = lambda _position: Codebook()
    """Returns the codebook of the column at a position, once that column has been read."""
    joined_by: str | None = None
    nested: tuple[str, ...] = ()
    """The headers of columns that hold lists or matrices, and so cannot be read."""
    cautions: tuple[tuple[str, str], ...] = ()
    """The codes and messages of doubts about its content, which outlast the reading."""


def as_typed(number_texts: pl.Expr) -> pl.Expr:
    """Write the number 1.125 as `1.125e0`, to tell it from a text that might mean 1,125."""
    return number_texts.str.replace(COULD_BE_THOUSANDS, "${0}e0")


def as_written(cells: pl.Series) -> pl.Series:
    """Undo `as_typed`."""
    return cells.str.replace(r"^([+-]?[1-9][0-9]{0,2}\.[0-9]{3})e0$", "${1}")


def chunk_rows(n_columns: int) -> int:
    """How many rows to hold at once."""
    return max(1, _CELLS_IN_A_CHUNK // max(n_columns, 10))


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The header's index and how many wanted columns it names: the most, with ties to the fullest.

    A cell of the data may happen to spell a column's name, so a row of the data is never taken.
    """
    keys = {name_key(name) for name in wanted}
    scores = [
        (len(keys.intersection(map(name_key, row))), sum(1 for cell in row if cell.strip()))
        for row in rows
    ]

    def is_data(at: int) -> bool:
        n_named, n_filled = scores[at]
        if n_named == len(keys) > 1:
            return False
        under_a_table = any(
            named >= max(n_named, 1) or filled >= max(2, n_filled / 2)
            for named, filled in scores[:at]
        )
        return under_a_table and _looks_like_data(rows, at)

    ranked = sorted(range(len(rows)), key=scores.__getitem__, reverse=True)
    best = next(at for at in ranked if not is_data(at))
    return best, scores[best][0]


def _looks_like_data(rows: Sequence[Sequence[str]], at: int) -> bool:
    """Whether a row holds numbers, or a text that other rows hold in the same column."""
    as_full = [row for row in rows[:at] if sum(map(bool, row)) >= sum(map(bool, rows[at]))]
    others = [row for row in (*as_full, *rows[at:]) if row != rows[at]]
    return any(
        _NUMBER.fullmatch(cell) or any(row[j : j + 1] == rows[at][j : j + 1] for row in others)
        for j, cell in enumerate(rows[at])
        if cell.strip()
    )


def empty_file(path: Path) -> InputError:
    """The error for a file with nothing in it."""
    return InputError(f"{path.name} is empty. It needs a header and one row for each result.")
