"""CSV and TSV files, and space-separated or fixed-width text.

polars's reader is not used, because it pads a short row without a word, and a shifted row is a
silent wrong answer.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from app.errors import MAX_FAULTS_SHOWN, Fault, InputError
from app.tables.aligned import find_boundaries, is_underline, split_at
from app.tables.encoding import FALLBACK
from app.tables.sizes import HEADER_SEARCH_ROWS, check_size
from app.tables.source import ROW, Source, chunk_rows, empty_file, find_header

_DELIMITERS = ",;\t|"
_BLANKS = " \t\xa0\x1a"
_SAMPLE_CHARACTERS = 1 << 20


class _Layout(NamedTuple):
    n_named: int  # wanted columns that the header has
    headers: list[str]
    delimiter: str
    header_row: int  # from 1
    padded_width: int  # of a row that ends in delimiters, as the header or all rows do
    boundaries: Sequence[int] = ()  # between the columns of a fixed-width file


def open_delimited(path: Path, encoding: str, wanted: Sequence[str]) -> Source:
    """Find the delimiter and the header that name the most wanted columns."""
    with path.open(encoding=encoding, newline="") as file:
        sample = file.read(_SAMPLE_CHARACTERS)
    if not sample.strip(f'{_DELIMITERS} \r\n"\x1a'):
        raise empty_file(path)
    layouts = [_try_delimiter(sample, delimiter, wanted) for delimiter in _DELIMITERS]
    layout = max(layouts, key=lambda tried: (tried.n_named, len(tried.headers)))
    spaced = _try_delimiter(sample, " ", wanted)
    is_plain = not set(_DELIMITERS) & set("".join(spaced.headers))
    has_no_delimiter = not layout.n_named and len(layout.headers) == 1
    if is_plain and (spaced.n_named > layout.n_named or has_no_delimiter):
        layout = _try_fixed_width(path, encoding, spaced)
    check_size(path, n_columns=len(layout.headers))
    note = f"{path.name} is not UTF-8, so it was read as Windows-1252. If wrong, use --encoding."
    return Source(
        layout.headers,
        lambda positions: _chunks(path, encoding, layout, positions),
        is_semicolon_separated=layout.delimiter == ";",
        notes=(note,) if encoding == FALLBACK else (),
    )


def _try_delimiter(sample: str, delimiter: str, wanted: Sequence[str]) -> _Layout:
    text = io.StringIO(sample, newline="")
    lines = map(_without_padding(" "), text) if delimiter == " " else text
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, 2 * HEADER_SEARCH_ROWS))
    except csv.Error:  # Reading the rows reports it, if this is the delimiter.
        rows.append([])
    index, n_named = find_header(rows[:HEADER_SEARCH_ROWS], wanted)
    headers, body = rows[index], [row for row in rows[index + 1 :] if "".join(row).strip()]
    widths = {len(row) for row in body}
    padded_width = widths.pop() if len(widths) == 1 and len(body) > 1 else len(headers)
    while headers and not headers[-1].strip():
        headers = headers[:-1]
    if _has_row_names(sample, delimiter, len(headers), body):
        headers = ["", *headers]
    return _Layout(n_named, headers, delimiter, index + 1, padded_width)


def _try_fixed_width(path: Path, encoding: str, layout: _Layout) -> _Layout:
    """Use fixed-width columns if they fit: only position reveals blanks and multi-word values."""
    with path.open(encoding=encoding) as file:
        found = find_boundaries(islice(file, layout.header_row - 1, None))
    if found and found[0] == layout.headers:
        return layout._replace(boundaries=found[1], padded_width=0)
    return layout


def _has_row_names(sample: str, delimiter: str, width: int, rows: list[list[str]]) -> bool:
    """Whether R's write.table put a row number, and no header, before each row.

    A stray decimal comma also adds a field, so between commas only quoted numbers count.
    """
    if not rows or any(len(row) != width + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    if len(set(names)) < len(names) or not all(name.isdigit() for name in names):
        return False
    is_counting = names == [str(number + 1) for number in range(len(names))]
    is_quoted = re.search(rf'[\r\n]"{names[0]}"{re.escape(delimiter)}', sample) is not None
    return is_quoted or (is_counting and delimiter != ",")


def _chunks(
    path: Path, encoding: str, layout: _Layout, positions: Sequence[int]
) -> Iterator[pl.DataFrame]:
    is_plain = layout.delimiter != " " and layout.padded_width <= len(layout.headers)
    n_read = (yield from _plain_chunks(path, encoding, layout, positions)) if is_plain else 0
    if n_read is None:
        return
    rows = _rows(path, encoding, layout, n_read)
    while batch := list(islice(rows, chunk_rows(len(layout.headers)))):
        columns = {str(at): [cells[at] for _, cells in batch] for at in positions}
        yield pl.DataFrame({**columns, ROW: [number for number, _ in batch]})


def _plain_chunks(
    path: Path, encoding: str, layout: _Layout, positions: Sequence[int]
) -> Generator[pl.DataFrame, None, int | None]:
    """The fast path: split lines in bulk, until one is quoted, blank or of the wrong width.

    Return how many rows were read, or None if all were.
    """
    n_read, width = 0, len(layout.headers)
    with path.open(encoding=encoding, newline="") as file:
        above = csv.reader(file, delimiter=layout.delimiter, skipinitialspace=True)
        try:
            deque(islice(above, layout.header_row), maxlen=0)
        except csv.Error:
            return 0
        while batch := list(islice(file, chunk_rows(width))):
            lines = pl.Series(batch).str.strip_chars_end("\r\n")
            fields = lines.str.split(layout.delimiter)
            is_blank = lines.str.strip_chars(f"{_BLANKS}{layout.delimiter}") == ""
            is_quoted = lines.str.contains('"', literal=True)
            if (is_quoted | is_blank | (fields.list.len() != width)).any():
                return n_read
            numbers = np.arange(len(batch)) + layout.header_row + 1 + n_read
            yield pl.DataFrame({**{str(at): fields.list.get(at) for at in positions}, ROW: numbers})
            n_read += len(batch)
    return None


def _rows(
    path: Path, encoding: str, layout: _Layout, n_skipped: int
) -> Iterator[tuple[int, list[str]]]:
    width, faults, number = len(layout.headers), [], layout.header_row
    with path.open(encoding=encoding, newline="") as file:
        # A title may hold anything, so only the rows under the header are read strictly.
        above = csv.reader(file, delimiter=layout.delimiter, skipinitialspace=True)
        lines = map(_without_padding(layout.delimiter), file)
        below = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        fixed_width = (split_at(line, layout.boundaries) for line in file)
        fields = fixed_width if layout.boundaries else below
        try:
            deque(islice(above, layout.header_row), maxlen=0)
            number += n_skipped
            deque(islice(file, n_skipped), maxlen=0)
            for number, cells in enumerate(fields, start=layout.header_row + n_skipped + 1):
                if not "".join(cells).strip(_BLANKS):
                    continue
                is_padded = len(cells) == layout.padded_width > width
                if len(cells) == width or (is_padded and not "".join(cells[width:]).strip()):
                    yield number, cells
                    continue
                message = f"it has {len(cells)} fields, but the header has {width}."
                faults.append(Fault(f"row {number}", message))
                if len(faults) == MAX_FAULTS_SHOWN:
                    break
        except csv.Error as error:
            message = f"its quotation marks do not pair up ({error})."
            faults.append(Fault(f"row {number + 1}", message))
    if faults:
        raise InputError(
            f"Some rows of {path.name} do not fit its header. Quote values that hold "
            f"{layout.delimiter!r}, and remove notes below the table.",
            faults,
        )


def _without_padding(delimiter: str) -> Callable[[str], str]:
    """A function that drops spaces after a closing quotation mark, which strict reading refuses.

    If the delimiter is a space, it drops those around the line.
    """
    if delimiter == " ":
        return lambda line: "" if is_underline(line) else line.replace("\t", " ").strip()
    padding = re.compile(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)')
    return lambda line: padding.sub('"', line) if '" ' in line else line
