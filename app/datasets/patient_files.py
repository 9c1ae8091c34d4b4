"""A file of patients to predict, read as the API would receive them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from app.errors import Fault
from app.specs.spec import FeatureSpec, Spec
from app.tables.columns import Notation, find_notation, read_results
from app.tables.files import Table
from app.tables.records import ABSENT
from app.tables.results import Kind, format_number
from app.tables.source import ROW

_PREFIXES = {Kind.BELOW.value: "<", Kind.ABOVE.value: ">"}


class FilePatient(NamedTuple):
    """One row of a file."""

    row: int
    id: str | None
    features: dict[str, Any]
    faults: list[Fault]  # cells that could not be read; the row is then not to be predicted


def id_column_of(table: Table, spec: Spec) -> str | None:
    """The spec's id column; or, where the spec has none, a column named `id`."""
    column = spec.id_column or "id"
    return column if column in table and column not in spec.features else None


class PatientFile(NamedTuple):
    """A file whose layout has been checked."""

    n_rows: int
    n_blank: int  # rows between the first and the last that were skipped for being empty
    chunks: Iterator[list[FilePatient]]


def read_patients(table: Table, spec: Spec) -> PatientFile:
    """Check the whole file's layout now, and read its rows as they are asked for."""
    id_column = id_column_of(table, spec)
    names = [*spec.features, *([id_column] if id_column else [])]
    numeric = [name for name, feature in spec.features.items() if feature.type == "numeric"]
    extents: list[tuple[int, int, int]] = []

    def counted() -> Iterator[pl.DataFrame]:
        for chunk in table.chunks(names):
            extents.append((chunk.height, chunk[ROW][0], chunk[ROW][-1]))
            yield chunk

    notation = find_notation(table, counted(), numeric)
    heights, firsts, lasts = zip(*extents, strict=True)
    chunks = (_patients(chunk, spec, id_column, notation) for chunk in table.chunks(names))
    return PatientFile(sum(heights), lasts[-1] + 1 - firsts[0] - sum(heights), chunks)


def _patients(
    chunk: pl.DataFrame, spec: Spec, id_column: str | None, notation: dict[str, Notation]
) -> list[FilePatient]:
    faults: list[list[Fault]] = [[] for _ in range(chunk.height)]
    columns = []
    for name, feature in spec.features.items():
        cells = chunk[name]
        values, refused = cells.to_list(), {ABSENT: "this feature is required."}
        if name in notation:
            values, unreadable = _numbers(cells, feature, notation[name])
            refused = unreadable | refused
        for at in cells.is_in(list(refused)).arg_true():
            faults[at].append(Fault(f"features.{name}", refused[cells[at]]))
        columns.append(values)
    ids = chunk[id_column].replace(ABSENT, None).to_list() if id_column else [None] * chunk.height
    rows = (dict(zip(spec.features, row, strict=True)) for row in zip(*columns, strict=True))
    return list(map(FilePatient, chunk[ROW].to_list(), ids, rows, faults))


def _numbers(
    cells: pl.Series, spec: FeatureSpec, notation: Notation
) -> tuple[list[Any], dict[str, str]]:
    """Numbers, and for other results a text that needs no decimal mark or unit to be read."""
    numbers, kinds, refused = read_results(cells, notation, spec.unit, spec.missing)
    values: list[Any] = numbers.tolist()
    for at in np.flatnonzero(kinds).tolist():
        if kinds[at] in _PREFIXES:
            values[at] = _PREFIXES[kinds[at]] + format_number(values[at])
        else:
            values[at] = "TND" if kinds[at] == Kind.NOT_DETECTED.value else None
    return values, refused
