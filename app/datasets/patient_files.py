"""A file of patients to predict, read as training reads it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from app.datasets import rows
from app.datasets.features import read_values, settle_date_order
from app.datasets.summaries import Feature
from app.errors import Fault
from app.specs.spec import Spec
from app.tables.columns import find_notation
from app.tables.dates import DateOrder, orders_shown
from app.tables.files import Table
from app.tables.records import ABSENT
from app.tables.source import ROW, as_written
from engine.kernels import Floats, Integers


class Patients(NamedTuple):
    """Some rows of a file."""

    rows: Integers  # their numbers
    carried: list[pl.Series]  # the id, and the columns that are to be kept
    X: Floats  # the rows that have no fault
    faults: dict[int, list[Fault]]  # by position


def id_column_of(table: Table, spec: Spec) -> str | None:
    """The spec's id column; or, where the spec has none, a column named `id`."""
    column = spec.id_column or "id"
    return column if column in table and column not in spec.features else None


class PatientFile:
    """A file whose whole layout has been checked. Its rows are read as they are asked for."""

    def __init__(
        self, table: Table, spec: Spec, known: Sequence[Feature], carried: Sequence[str]
    ) -> None:
        self._table, self._spec, self._known, self._carried = table, spec, known, carried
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

    def chunks(self, most_rows: int) -> Iterator[Patients]:
        """The rows that the spec picks, some at a time."""
        for stored, cells in self._chunks():
            is_picked = rows.matches(cells, self._spec.where)
            parts = (part.filter(is_picked).iter_slices(most_rows) for part in (stored, cells))
            yield from map(self._patients, *parts)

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

    def _patients(self, stored: pl.DataFrame, cells: pl.DataFrame) -> Patients:
        X, faults = np.empty((cells.height, len(self._known))), defaultdict(list)
        for j, known in enumerate(self._known):
            name, texts = known.name, cells[known.name]
            X[:, j], refused = read_values(
                texts, name, self._features[name], self._notation.get(name), known
            )
            refused[ABSENT] = "this feature is required."
            for at in texts.is_in(list(refused)).arg_true():
                faults[at].append(Fault(f"features.{name}", refused[texts[at]]))
        carried = [as_written(stored[name]).replace(ABSENT, None) for name in self._carried]
        return Patients(
            cells[ROW].to_numpy(), carried, np.delete(X, list(faults), axis=0), dict(faults)
        )
