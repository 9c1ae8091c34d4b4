"""SAS, Stata and SPSS files, with their labels and special missing values."""

import mmap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyreadstat

from app.errors import InputError
from app.tables.results import format_number
from app.tables.sizes import MAX_CELLS, MAX_ROWS, check_size
from app.tables.source import ROW, Codebook, Source, as_typed, chunk_rows

_READSTAT_ERRORS = (pyreadstat.PyreadstatError, pyreadstat.ReadstatError)
_MEMBER = b"HEADER RECORD*******MEMB"
_NAMES = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS", "por": "SPSS"}


def open_statistical(path: Path, kind: str, encoding: str | None) -> Source:
    """Open a file of one of ReadStat's kinds. A cell is the stored code, not its label."""
    if kind == "xport" and path.stat().st_size % 80:  # It has no count of rows to go by.
        raise InputError(f"{path.name} is cut short: a SAS transport file has records of 80 bytes.")
    if kind == "xport" and _has_several_members(path):
        raise InputError(f"{path.name} holds several SAS data sets. Export the one that you want.")
    _, metadata = _read(path, kind, encoding, metadataonly=True)
    headers: list[str] = [name or "" for name in metadata.column_names]
    check_size(path, n_rows=metadata.number_rows or 0, n_columns=len(headers))
    codebooks: dict[int, Codebook] = {}

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        max_rows = min(MAX_ROWS, MAX_CELLS // len(positions))
        chosen = [headers[at] for at in positions]
        values, read = _read(path, kind, encoding, usecols=chosen, row_limit=max_rows + 1)
        n_rows = len(values[chosen[0]])
        check_size(path, n_rows=n_rows)
        if n_rows > max_rows:
            raise InputError(f"{path.name} has more than {MAX_CELLS:,} cells, which is the limit.")
        if n_rows < (metadata.number_rows or 0):
            raise InputError(
                f"{path.name} is cut short: it has {n_rows:,} of its {metadata.number_rows:,} rows."
            )
        texts = []
        for at, name in zip(positions, chosen, strict=True):
            cells, codebooks[at] = _column(name, values.pop(name), read)
            texts.append(cells.alias(str(at)))
        frame = pl.DataFrame(texts).with_columns((pl.int_range(pl.len()) + 1).alias(ROW))
        return frame.iter_slices(chunk_rows(len(positions)))

    return Source(headers, chunks, has_typed_numbers=True, codebook=codebooks.__getitem__)


def _has_several_members(path: Path) -> bool:
    """Whether a transport file has several data sets, which ReadStat would read as one."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(_MEMBER) != content.rfind(_MEMBER)


def _read(path: Path, kind: str, encoding: str | None, **options: Any) -> tuple[Any, Any]:
    if encoding and kind != "por":
        options["encoding"] = encoding
    if kind not in ("xport", "por"):  # In those two, special missing values come as missing.
        options["user_missing"] = True
    try:
        with warnings.catch_warnings(action="ignore"):
            return getattr(pyreadstat, f"read_{kind}")(str(path), output_format="dict", **options)  # type: ignore[no-any-return]
    except (*_READSTAT_ERRORS, LookupError, TypeError, ValueError, OverflowError) as error:
        is_unicode, message = isinstance(error, UnicodeError), str(error)
        is_text = is_unicode or "encoding" in message or "character set" in message
        hint = " Name its encoding, as in --encoding latin1." if is_text else ""
        cause = "its texts are not UTF-8" if is_unicode else message.rstrip(".")
        raise InputError(f"{path.name} cannot be read as {_NAMES[kind]}: {cause}.{hint}") from None


def _column(name: str, values: list[Any], metadata: Any) -> tuple[pl.Series, Codebook]:
    stored_as = metadata.readstat_variable_types[name]
    ranges = [(each["lo"], each["hi"]) for each in metadata.missing_ranges.get(name, ())]

    def text(value: Any) -> str:
        if value is None or value != value:  # noqa: PLR0124
            return ""
        if isinstance(value, str):  # Among numbers, a letter is a special missing value.
            return value if stored_as == "string" else f".{value}"
        if not isinstance(value, int | float):
            return str(value)
        if stored_as == "float":  # The decimal that it prints as, as in a CSV of the same table.
            return format_number(float(str(np.float32(value))))
        return format_number(value)

    def is_special(value: Any) -> bool:
        if isinstance(value, str) and stored_as != "string":
            return True
        return any(type(low) is type(value) and low <= value <= high for low, high in ranges)

    def typed(texts: list[str]) -> pl.Series:
        cells = pl.Series(texts, dtype=pl.String)
        return cells if stored_as == "string" else pl.select(as_typed(pl.lit(cells))).to_series()

    text_of = {value: text(value) for value in set(values)}
    labels = metadata.variable_value_labels.get(name, {})
    special = typed([cell for value, cell in text_of.items() if is_special(value)])
    codebook = Codebook(
        metadata.column_names_to_labels.get(name),
        dict(zip(typed(list(map(text, labels))), map(str, labels.values()), strict=True)),
        frozenset(special),
    )
    return typed([text_of[value] for value in values]), codebook
