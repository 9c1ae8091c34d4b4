"""R's .rds and .RData files. They are only parsed, so no function or promise in them is run."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl
from rdata.parser import CharFlags, RObject, RObjectType, parse_data

from app.errors import InputError, listed, quoted
from app.tables.names import name_key
from app.tables.results import format_number
from app.tables.sizes import MAX_CELLS, check_size
from app.tables.source import ROW, Codebook, Source, as_typed, chunk_rows

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_DAMAGE = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
)


def open_r_file(
    path: Path, name: str | None, encoding: str | None, wanted: Sequence[str]
) -> Source:
    """Open the data frame that is named, or else the only one that has the wanted columns."""
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = parse_data(path.read_bytes())
        reader = _Reader(path.name, encoding or parsed.extra.encoding or "utf-8")
        frame = reader.choose_frame(parsed.object, name, wanted)
        headers, vectors = reader.texts(_attributes(frame).get("names")), frame.value
        pairs = zip(headers, map(_resolved, vectors), strict=True)
        nested = tuple(header for header, vector in pairs if _is_nested(vector))
    except _DAMAGE as error:
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        advice = "If R can read it, save the data frame by itself, or as CSV."
        raise InputError(f"{path.name} cannot be read as an R file ({cause}). {advice}") from None
    check_size(path, n_columns=len(headers))
    codebooks: dict[int, Codebook] = {}

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        columns = []
        for at in positions:
            try:
                cells, codebooks[at] = reader.column(headers[at], _resolved(vectors[at]))
            except _DAMAGE as error:
                raise InputError(f"The column {quoted(headers[at])} is damaged: {error}.") from None
            check_size(path, n_rows=len(cells))
            if len(cells) * len(positions) > MAX_CELLS:
                raise InputError(
                    f"{path.name} has more than {MAX_CELLS:,} cells, which is the limit."
                )
            columns.append(cells.alias(str(at)))
        if len(set(map(len, columns))) > 1:
            raise InputError(f"{path.name} is damaged: its columns differ in length.")
        table = pl.DataFrame(columns).with_columns((pl.int_range(pl.len()) + 1).alias(ROW))
        return table.iter_slices(chunk_rows(len(positions)))

    return Source(
        headers, chunks, has_typed_numbers=True, codebook=codebooks.__getitem__, nested=nested
    )


def _resolved(found: RObject) -> RObject:
    return found.referenced_object or found


def _pairs(pairlist: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """The names and the values of a pairlist, in which R keeps attributes and workspaces."""
    while pairlist is not None and pairlist.info.type is RObjectType.LIST and pairlist.tag:
        yield _resolved(pairlist.tag).value, _resolved(pairlist.value[0])
        pairlist = pairlist.value[1]


def _attributes(found: RObject) -> dict[str, RObject]:
    return {name.value.decode("latin-1"): value for name, value in _pairs(found.attributes)}


def _is_nested(vector: RObject) -> bool:
    shape = _attributes(vector).get("dim")
    return vector.info.type not in _VECTORS or bool(shape and np.prod(shape.value[1:]) != 1)


class _Reader:
    """Turns R's objects into texts."""

    def __init__(self, file_name: str, encoding: str) -> None:
        self._file_name, self._encoding = file_name, encoding

    def choose_frame(self, top: RObject, name: str | None, wanted: Sequence[str]) -> RObject:
        found = {self._text(tag): value for tag, value in _pairs(top)} or {"": top}
        if top.info.type is RObjectType.VEC and not self._is_frame(top):  # a list of tables
            found = dict(zip(self.texts(_attributes(top).get("names")), top.value, strict=False))
        frames = {key: value for key, value in found.items() if self._is_frame(value)}
        if not frames:
            advice = "In R, convert it with as.data.frame() and save that."
            raise InputError(f"{self._file_name} holds no data frame. {advice}")
        keys = set(map(name_key, wanted))
        suitable = [
            key
            for key, frame in frames.items()
            if keys <= set(map(name_key, self.texts(_attributes(frame).get("names"))))
        ]
        chosen = [name] if name is not None else suitable if len(frames) > 1 else [*frames]
        if len(chosen) != 1 or chosen[0] not in frames:
            held = f"{self._file_name} holds the data frames {listed([*frames])}."
            raise InputError(f"{held} Pick one with --sheet.")
        return frames[chosen[0]]

    def column(self, name: str, vector: RObject) -> tuple[pl.Series, Codebook]:
        attributes = _attributes(vector)
        if _is_nested(vector):
            raise InputError(f"The column {quoted(name)} holds lists or a matrix, not values.")
        classes, levels = (self.texts(attributes.get(key)) for key in ("class", "levels"))
        cells = self._cells(vector, classes, levels, self.texts(attributes.get("tzone")))
        labels, label = attributes.get("labels"), self.texts(attributes.get("label"))
        value_labels: dict[str, str] = {}
        if labels is not None and labels.info.type in _VECTORS:
            names = self.texts(_attributes(labels).get("names"))
            value_labels = dict(zip(self._cells(labels, [], [], []), names, strict=False))
        return cells, Codebook(
            next(iter(label), None),
            value_labels,
            levels=(*levels,),
            is_ordered="ordered" in classes,
        )

    def texts(self, vector: RObject | None) -> list[str]:
        is_text = vector is not None and vector.info.type is RObjectType.STR
        return [self._text(each) for each in vector.value] if vector and is_text else []

    def _is_frame(self, found: RObject) -> bool:
        is_list = found.info.type is RObjectType.VEC
        return is_list and "data.frame" in self.texts(_attributes(found).get("class"))

    def _text(self, characters: RObject) -> str:
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "latin-1"}
        marked = (encoding for flag, encoding in marks.items() if characters.info.gp & flag)
        try:
            return bytes(characters.value or b"").decode(next(marked, self._encoding))
        except (LookupError, UnicodeError):
            advice = "Name their encoding, as in --encoding latin1."
            raise InputError(
                f"The texts of {self._file_name} are not {self._encoding}. {advice}"
            ) from None

    def _cells(
        self, vector: RObject, classes: list[str], levels: list[str], zones: list[str]
    ) -> pl.Series:
        if vector.info.type is RObjectType.STR:
            return pl.Series(self.texts(vector), dtype=pl.String)
        values, is_missing = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
        if "integer64" in classes:
            values = values.view(np.int64)
            is_missing = values == np.iinfo(np.int64).min
        is_missing = is_missing | np.isnan(values)
        distinct, index = np.unique(values[~is_missing], return_inverse=True)
        zone = _time_zone(zones)
        texts = pl.Series([*(_written(v, classes, levels, zone) for v in distinct.tolist()), ""])
        of_row = np.full(len(values), len(distinct))
        of_row[~is_missing] = index
        return (texts if levels else pl.select(as_typed(pl.lit(texts))).to_series()).gather(of_row)


def _time_zone(names: list[str]) -> ZoneInfo | None:
    """A column's time zone. Without one, R too shows its times in the machine's."""
    with suppress(IndexError, OSError, ValueError, ZoneInfoNotFoundError):
        return ZoneInfo(names[0])
    return None


def _written(value: Any, classes: list[str], levels: list[str], zone: ZoneInfo | None) -> str:
    """One value, as R's write.csv would write it."""
    if "factor" in classes:
        return levels[range(1, len(levels) + 1).index(value)]
    if isinstance(value, bool):
        return str(value).upper()
    if "Date" in classes and np.isfinite(value):
        return (date(1970, 1, 1) + timedelta(value // 1)).isoformat()
    if "POSIXct" in classes and np.isfinite(value):
        return datetime.fromtimestamp(value, zone).strftime("%Y-%m-%d %H:%M:%S")
    return str(value) if isinstance(value, int) else format_number(value)
