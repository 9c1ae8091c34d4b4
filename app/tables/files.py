"""Opening a table in any format, and picking its columns by name."""

import hashlib
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from app.errors import Fault, InputError, listed, quoted, suggestion
from app.tables.delimited import open_delimited
from app.tables.encoding import find_encoding
from app.tables.names import name_key, tidy
from app.tables.records import open_json_lines, open_parquet
from app.tables.results import DecimalMark
from app.tables.sizes import check_size
from app.tables.source import ROW, Source, empty_file

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class DataFile:
    """A file, and what the user said about how to read it. The path `-` is standard input."""

    path: Path
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None


class Table:
    """An opened file, whose cells are text."""

    def __init__(self, file: DataFile, path: Path, source: Source) -> None:
        self.file, self.source, self.name, self._path = file, source, path.name, path
        self.headers = [tidy(header) for header in source.headers]
        self._positions: dict[str, list[int]] = {}
        for at, header in enumerate(self.headers):
            self._positions.setdefault(name_key(header), []).append(at)

    def __contains__(self, column: str) -> bool:
        return name_key(column) in self._positions

    def sha256(self) -> str:
        """The file's checksum."""
        with self._path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def chunks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Some rows at a time: the columns under the names given, trimmed, and `ROW`."""
        names = list(dict.fromkeys(columns))
        positions = self._find(names)
        distinct = sorted(set(positions))
        is_empty = True
        for chunk in self.source.chunks(distinct):
            is_empty = False
            cells = (pl.nth(distinct.index(at)).str.strip_chars() for at in positions)
            named = (cell.alias(name) for cell, name in zip(cells, names, strict=True))
            yield chunk.select(*named, pl.col(ROW).cast(pl.Int64))
        if is_empty:
            raise InputError(f"{self.name} has a header but no rows.")

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        """All of `chunks` at once."""
        return pl.concat(self.chunks(columns), rechunk=False)

    def _find(self, columns: Sequence[str]) -> list[int]:
        positions, faults = [], []
        unclaimed = [header for header in self.headers if header and header not in columns]
        for column in columns:
            alike = self._positions.get(name_key(column), [])
            found = [at for at in alike if self.headers[at] == column] or alike
            positions += found
            if len(found) != 1:
                missing = "there is no such column." + suggestion(column, unclaimed)
                message = f"{len(found)} columns have this name. Rename one." if found else missing
                faults.append(Fault(f"column {quoted(column)}", message))
        if faults:
            has = listed([header for header in self.headers if header])
            raise InputError(f"{self.name} lacks columns that are needed. It has {has}.", faults)
        return positions


@contextmanager
def open_table(
    file: DataFile, wanted: Sequence[str], id_column: str | None = None
) -> Iterator[Table]:
    """Open a file by its content. ``wanted`` names help to tell the header from a title."""
    with _rereadable(file.path) as path:
        yield Table(file, path, _open_source(file, path, wanted, id_column))


def _open_source(
    file: DataFile, path: Path, wanted: Sequence[str], id_column: str | None
) -> Source:
    check_size(path, n_bytes=path.stat().st_size)
    with path.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise empty_file(path)
    is_workbook = start.startswith(_WORKBOOK_STARTS)
    is_parquet = start.startswith(b"PAR1") and not start[4:].decode("latin-1").isprintable()
    if file.sheet is not None and not is_workbook:
        raise InputError(f"--sheet applies to workbooks, and {path.name} is not one.")
    if file.encoding is not None and (is_workbook or is_parquet):
        raise InputError(f"--encoding applies to text files, and {path.name} is not one.")
    if start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path.name} is compressed. Unpack it first.")
    if is_workbook:
        from app.tables.workbook import open_workbook

        return open_workbook(path, file.sheet, wanted)
    if is_parquet:
        return open_parquet(path)
    encoding = find_encoding(path, file.encoding)
    with path.open(encoding=encoding) as text:
        is_json = text.read(1000).lstrip().startswith(("{", "[{", "[\n"))
    if is_json:
        return open_json_lines(path, encoding, id_column)
    return open_delimited(path, encoding, wanted)


@contextmanager
def _rereadable(path: Path) -> Iterator[Path]:
    """The path itself, or a temporary copy of a pipe."""
    if path.is_file():
        yield path
        return
    if str(path) != "-" and (path.is_dir() or not path.exists()):
        raise InputError(f"There is no file {path}.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input")
        with (
            sys.stdin.buffer if str(path) == "-" else path.open("rb") as pipe,
            copy.open("wb") as out,
        ):
            while block := pipe.read(1 << 20):
                out.write(block)
                check_size(copy, n_bytes=out.tell())
        yield copy
