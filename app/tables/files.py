"""Opening a table in any format, and picking its columns by name."""

import bz2
import gzip
import hashlib
import lzma
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from app.errors import Fault, InputError, listed, quoted, suggestion
from app.tables.delimited import open_delimited
from app.tables.encoding import find_encoding
from app.tables.formats import format_of
from app.tables.ids import joined, with_filled_ids
from app.tables.names import name_key, tidy
from app.tables.records import COMMENT, open_json_lines, open_parquet
from app.tables.results import DecimalMark
from app.tables.sizes import check_size
from app.tables.source import ROW, Codebook, Source, empty_file

_ROWS_SEARCHED = 5000
_DECOMPRESSORS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}


@dataclass(frozen=True)
class DataFile:
    """A file, and what the user said about how to read it. The path `-` is standard input."""

    path: Path
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    joins: tuple[Path, ...] = ()  # tables with one row for each id, whose columns are added


class Table:
    """An opened file, whose cells are text."""

    def __init__(
        self, file: DataFile, paths: Sequence[Path], source: Source, aliases: Mapping[str, str]
    ) -> None:
        """``paths`` are the file's and its joins'. ``aliases`` are further names of columns."""
        self._aliases = aliases
        self.file, self.source, self.name, self._paths = file, source, paths[0].name, paths
        self.headers = [tidy(header) for header in source.headers]
        self._positions: dict[str, list[int]] = {}
        self._blank: list[str] = []
        for at, header in enumerate(self.headers):
            self._positions.setdefault(name_key(header), []).append(at)

    def __contains__(self, column: str) -> bool:
        return name_key(self._aliases.get(column, column)) in self._positions

    def fill_absent(self, columns: Sequence[str]) -> list[str]:
        """From now on, read as blank those of some columns that the file lacks. Return them."""
        absent = [column for column in columns if column not in self]
        self._blank += absent
        return absent

    def sha256(self) -> str:
        """The file's checksum. With joins, that of all the files' checksums."""
        digests = []
        for path in self._paths:
            with path.open("rb") as stream:
                digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
        together = "".join([digests[0], *sorted(digests[1:])]).encode()
        return hashlib.sha256(together).hexdigest() if digests[1:] else digests[0]

    def chunks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Read the named columns in chunks, as trimmed text, with the row numbers in `ROW`."""
        wanted = list(dict.fromkeys(columns))
        names = [name for name in wanted if name not in self._blank]
        positions = self._find(names)
        distinct = sorted(set(positions)) or [0]
        is_empty = True
        for chunk in self.source.chunks(distinct):
            is_empty = False
            cells = (pl.nth(distinct.index(at)).str.strip_chars() for at in positions)
            cell_of = dict(zip(names, cells, strict=True))
            named = (cell_of.get(name, pl.lit("")).alias(name) for name in wanted)
            yield chunk.select(*named, pl.col(ROW).cast(pl.Int64))
        if is_empty:
            raise InputError(f"{self.name} has a header but no rows.")

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        """Read the named columns whole, in the form that `chunks` gives."""
        return pl.concat(self.chunks(columns), rechunk=False)

    def codebook(self, column: str) -> Codebook:
        """The labels and special missing values of a column that has been read."""
        if column in self._blank:
            return Codebook()
        return self.source.codebook(self._find([column])[0])

    def unique_headers(self) -> list[str]:
        """The headers that name one column each."""
        counts = Counter(self.headers)
        return [header for header in self.headers if header and counts[header] == 1]

    def _long_format_hint(self, name: str) -> str:
        """A hint for a name that is a value of some column, as in a long-format table."""
        with suppress(InputError, StopIteration):
            headers = self.unique_headers()[:200]
            chunk = next(self.chunks(headers) if headers else iter(())).head(_ROWS_SEARCHED)
            for header in headers:
                if (chunk[header].str.to_lowercase() == name.lower()).any():
                    return (
                        f" It is a value of the column {quoted(header)}: name the column that has "
                        f"the results, and pick these rows in the spec's [where]."
                    )
        return ""

    def _find(self, columns: Sequence[str]) -> list[int]:
        positions: list[int] = []
        faults: list[Fault] = []
        columns = [self._aliases.get(column, column) for column in columns]
        unclaimed = [header for header in self.headers if header and header not in columns]
        for column in columns:
            alike = self._positions.get(name_key(column), [])
            found = [at for at in alike if self.headers[at] == column] or alike
            positions += found
            if len(found) != 1:
                hint = self._long_format_hint(column) if not (found or faults) else ""
                missing = "there is no such column." + (hint or suggestion(column, unclaimed))
                message = f"{len(found)} columns have this name. Rename one." if found else missing
                faults.append(Fault(f"column {quoted(column)}", message))
        if faults:
            has = listed([header for header in self.headers if header])
            raise InputError(
                f"{self.name} lacks columns that are needed. It has {has}.",
                [*dict.fromkeys(faults)],
            )
        return positions


@contextmanager
def open_table(
    file: DataFile,
    wanted: Sequence[str],
    id_column: str | None = None,
    aliases: Mapping[str, str] | None = None,
    *,
    fills_ids: bool = False,
) -> Iterator[Table]:
    """Open a file by its content. ``wanted`` names help to tell the header from a title.

    ``fills_ids`` lets an id that is given only in a patient's first row stand for the rest.
    """
    aliases, paths, sources = aliases or {}, [], list[Source]()
    wanted = [aliases.get(name, name) for name in wanted]
    wanted += [id_column] if id_column and file.joins else []
    with ExitStack() as stack:
        for given in (file.path, *file.joins):
            paths.append(stack.enter_context(_rereadable(given)))
            plain = stack.enter_context(_unpacked(paths[-1]))
            each = _options_for(file, plain) if sources else file
            sources.append(_open_source(each, plain, list(dict.fromkeys(wanted)), id_column))
        source = with_filled_ids(sources[0], id_column) if id_column and fills_ids else sources[0]
        for path, other in zip(paths[1:], sources[1:], strict=True):
            source = joined(source, paths[0].name, other, path.name, id_column)
        yield Table(file, paths, source, aliases)


def _options_for(file: DataFile, joined: Path) -> DataFile:
    """A joined table shares the decimal mark, and the encoding if it is text."""
    return DataFile(joined, file.decimal, file.encoding if format_of(joined) == "text" else None)


def _open_source(
    file: DataFile, path: Path, wanted: Sequence[str], id_column: str | None
) -> Source:
    if not path.stat().st_size:
        raise empty_file(path)
    kind = format_of(path)
    if file.sheet is not None and kind not in ("workbook", "r"):
        raise InputError(
            f"--sheet applies to workbooks and R workspaces, and {path.name} is neither."
        )
    if file.encoding is not None and kind in ("workbook", "parquet"):
        raise InputError(f"--encoding applies to text files, and {path.name} is not one.")
    if kind in _DECOMPRESSORS:
        raise InputError(f"{path.name} is compressed twice. Unpack it first.")
    if kind == "workbook":
        from app.tables.workbook import open_workbook

        return open_workbook(path, file.sheet, wanted)
    if kind == "parquet":
        return open_parquet(path)
    if kind == "r":
        from app.tables.r_files import open_r_file

        return open_r_file(path, file.sheet, file.encoding, wanted)
    if kind != "text":
        from app.tables.statistical import open_statistical

        return open_statistical(path, kind, file.encoding)
    encoding = find_encoding(path, file.encoding)
    with path.open(encoding=encoding) as text:
        start = "".join(dropwhile(COMMENT.match, text.read(10_000).splitlines(keepends=True)))
    if start.lstrip().startswith(("{", "[{", "[\n")):
        return open_json_lines(path, encoding, id_column)
    return open_delimited(path, encoding, wanted)


def _unpacked(path: Path) -> AbstractContextManager[Path]:
    """The path itself, or what it unpacks to, under the same name."""
    check_size(path, n_bytes=path.stat().st_size)
    unpack = _DECOMPRESSORS.get(format_of(path))
    return _copied(unpack(path), path.name) if unpack else nullcontext(path)


def _rereadable(path: Path) -> AbstractContextManager[Path]:
    """The path itself, or a temporary copy of a pipe."""
    if path.is_file():
        return nullcontext(path)
    if str(path) != "-" and (path.is_dir() or not path.exists()):
        raise InputError(f"There is no file {path}.")
    return _copied(sys.stdin.buffer if str(path) == "-" else path.open("rb"), "input")


@contextmanager
def _copied(stream: BinaryIO, name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        with stream, copy.open("wb") as out:
            while block := _read_block(stream, name):
                out.write(block)
                check_size(copy, n_bytes=out.tell())
        yield copy


def _read_block(stream: BinaryIO, name: str) -> bytes:
    try:
        return stream.read(1 << 20)
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        if getattr(error, "errno", None):  # The disk failed, not the content.
            raise
        raise InputError(f"{name} is compressed, but damaged or cut short: {error}.") from None
