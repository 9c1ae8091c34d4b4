"""A file of patients to predict, read as training reads it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from app.datasets import rows
from app.datasets.features import read_dates, read_numbers, settle_date_order
from app.datasets.summaries import Feature
from app.errors import Fault
from app.specs.spec import FeatureSpec, Spec
from app.tables.columns import Notation, find_notation
from app.tables.dates import DateOrder, format_date, orders_shown
from app.tables.files import Table
from app.tables.records import ABSENT
from app.tables.source import ROW, as_written


class FilePatient(NamedTuple):
    """One row of a file."""

    row: int
    carried: Sequence[str | None]  # the id, and the columns that are to be kept
    features: dict[str, Any]  # as the API would receive them
    faults: list[Fault]  # cells that could not be read; the row is then not to be predicted


def id_column_of(table: Table, spec: Spec) -> str | None:
    """The spec's id column; or, where the spec has none, a column named `id`."""
    column = spec.id_column or "id"
    return column if column in table and column not in spec.features else None


class PatientFile:
    """A file whose whole layout has been checked. Its rows are read as they are asked for."""

    def __init__(
        self, table: Table, spec: Spec, known: Sequence[Feature], carried: Sequence[str]
    ) -> None:
        self._table, self._spec, self._carried = table, spec, carried
        self._meant = rows.meant_texts(spec, known)
        optional = [name for name in (spec.id_column, *spec.selectors()) if name and name in table]
        self._names = [*spec.features, *optional, *carried]
        self._baselines = {}
        if carrying := [
            name for name, feature in spec.features.items() if feature.baseline is not None
        ]:
            whole = rows.decoded(table.read([*carrying, *optional]), table, self._meant)
            self._baselines = rows.baseline_values(whole, spec, table.name)
        self.n_rows = self.n_not_picked = self.n_blank = 0
        self._orders: dict[str, set[DateOrder]] = {
            name: set() for name, feature in spec.features.items() if feature.type == "date"
        }
        numeric = [name for name, feature in spec.features.items() if feature.type == "numeric"]
        self._notation = find_notation(table, self._surveyed(), numeric)
        self._features = spec.features | {
            name: settle_date_order(shown, name, spec.features[name], table.name)
            for name, shown in self._orders.items()
        }

    def chunks(self) -> Iterator[list[FilePatient]]:
        """The rows that the spec picks, some at a time."""
        for stored, cells in self._chunks():
            is_picked = rows.matches(cells, self._spec.where)
            if is_picked.any():
                yield self._patients(stored.filter(is_picked), cells.filter(is_picked))

    def _chunks(self) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        for stored in self._table.chunks(self._names):
            cells = rows.decoded(stored, self._table, self._meant)
            yield stored, rows.with_baselines(cells, self._spec, self._baselines)

    def _surveyed(self) -> Iterator[pl.DataFrame]:
        """The picked rows, counted on their way to the search for a decimal mark."""
        last = None
        for _, cells in self._chunks():
            picked = cells.filter(rows.matches(cells, self._spec.where))
            self.n_rows += picked.height
            self.n_not_picked += cells.height - picked.height
            self.n_blank += (
                cells[ROW][-1] - (cells[ROW][0] - 1 if last is None else last) - cells.height
            )
            last = cells[ROW][-1]
            for name, shown in self._orders.items():
                shown.update(orders_shown(cells[name].unique()))
            yield picked
        if not self.n_rows:
            raise rows.none_picked(cells, self._spec.where, "where", self._table.name)

    def _patients(self, stored: pl.DataFrame, cells: pl.DataFrame) -> list[FilePatient]:
        faults: list[list[Fault]] = [[] for _ in range(cells.height)]
        columns = []
        for name, feature in self._features.items():
            values, refused = _values(cells[name], name, feature, self._notation.get(name))
            refused[ABSENT] = "this feature is required."
            for at in cells[name].is_in(list(refused)).arg_true():
                faults[at].append(Fault(f"features.{name}", refused[cells[name][at]]))
            columns.append(values)
        kept = [as_written(stored[name]).replace(ABSENT, None).to_list() for name in self._carried]
        carried = zip(*kept, strict=True) if kept else [()] * cells.height
        features = (
            dict(zip(self._features, row, strict=True)) for row in zip(*columns, strict=True)
        )
        return list(map(FilePatient, cells[ROW].to_list(), carried, features, faults))


def _values(
    cells: pl.Series, name: str, spec: FeatureSpec, notation: Notation | None
) -> tuple[list[Any], dict[str, str]]:
    """Levels as they are; numbers and dates in a form that needs nothing of the file to be read."""
    if spec.type == "categorical":
        return cells.to_list(), {}
    if notation:
        numbers, refused = read_numbers(cells, name, spec, notation)
        return pl.Series(numbers).fill_nan(None).to_list(), refused
    days, refused = read_dates(cells, spec)
    return [None if np.isnan(day) else format_date(day) for day in days], refused
