"""Excel workbooks."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import polars as pl

from app.errors import InputError, listed, quoted
from app.tables.sizes import HEADER_SEARCH_ROWS, MAX_CELLS, check_size
from app.tables.source import ROW, Source, as_typed, chunk_rows, empty_file, find_header

_LAST_CELL = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,7})"')


def open_workbook(path: Path, sheet: str | None, wanted: Sequence[str]) -> Source:
    """Open the named sheet, or else the only one that has the wanted columns."""
    try:
        _check_unpacked_size(path)
        book = fastexcel.read_excel(path.read_bytes())
        if sheet is not None and sheet not in book.sheet_names:
            sheets = listed(book.sheet_names)
            raise InputError(f"{path.name} has no sheet {quoted(sheet)}: {sheets}.")
        cells = {name: _cells(book, name) for name in ([sheet] if sheet else book.sheet_names)}
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path.name} cannot be read as a workbook: {cause}.") from error
    headers = {
        name: find_header(frame.head(HEADER_SEARCH_ROWS).rows(), wanted)
        for name, frame in cells.items()
        if not frame.is_empty()
    }
    if not headers:
        raise empty_file(path)
    most_named = max(n_named for _, n_named in headers.values())
    names = [name for name, (_, n_named) in headers.items() if n_named == most_named]
    if most_named and len(names) > 1:
        raise InputError(f"Several sheets of {path.name} fit: {listed(names)}. Use --sheet.")
    frame, (index, _) = cells[names[0]], headers[names[0]]
    check_size(path, n_rows=frame.height, n_columns=frame.width)
    is_filled = pl.any_horizontal(pl.exclude(ROW).str.strip_chars() != "")
    body = frame.with_row_index(ROW, offset=1).slice(index + 1).filter(is_filled)

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        chosen = body.select(*(frame.columns[at] for at in positions), ROW)
        return chosen.iter_slices(chunk_rows(len(positions)))

    return Source(list(frame.row(index)), chunks, has_typed_numbers=True)


def _check_unpacked_size(path: Path) -> None:
    """Refuse a workbook that would unpack, or spread its cells, past what memory holds."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_size(path, n_bytes=sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as part:
                last = _LAST_CELL.search(part.read(4096))
            if last:
                n_columns = sum((code - 64) * 26**i for i, code in enumerate(last[1][::-1]))
                if n_columns * int(last[2]) > MAX_CELLS:
                    raise InputError(
                        f"A sheet of {path.name} spans more than {MAX_CELLS:,} cells, which is "
                        "the limit. Delete stray cells far from the table."
                    )


def _cells(book: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """A sheet as text. fastexcel rounds numbers to nine decimals in text, so those are redone."""
    texts, numbers, booleans = (
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
        for dtype in ("string", "float", "boolean")  # Only numeric cells convert to booleans.
    )
    columns = []
    for text, number, boolean in zip(texts, numbers, booleans, strict=True):
        was_rounded = text.cast(pl.Float64, strict=False) != number
        exact = number.cast(pl.String).zip_with(was_rounded.fill_null(False), text)
        typed = pl.select(as_typed(pl.lit(exact))).to_series()
        columns.append(typed.zip_with(boolean.is_not_null(), text).fill_null("").alias(text.name))
    return pl.DataFrame(columns)
