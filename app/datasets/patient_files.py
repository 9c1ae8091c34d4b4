"""A file of patients to predict, read as training reads it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from app.datasets import rows
from app.datasets.cells import Cells
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.encoder import Encoder
from app.datasets.encoding.profiles import Profile
from app.datasets.encoding.records import Reason
from app.datasets.file_features import settle_date_order
from app.datasets.summaries import Feature
from app.errors import Fault
from app.specs.spec import Spec
from app.tables.columns import find_notation
from app.tables.dates import DateOrder, orders_shown
from app.tables.files import Table
from app.tables.results import ABSENT
from app.tables.source import ROW, as_written
from engine.kernels import Floats, Integers
from engine.warnings import ForestWarning


class Patients(NamedTuple):
    """A batch of a file's rows, encoded for prediction."""

    rows: Integers  # their row numbers in the file
    carried: list[pl.Series]  # the id, and the columns that are to be kept
    X: Floats  # the rows that have no fault
    faults: dict[int, list[Fault]]  # by position
    profiles: Sequence[Profile] = ()  # with [history], those rows as a request would send them


def id_column_of(table: Table, spec: Spec) -> str | None:
    """The spec's id column; or, where the spec has none, a column named `id`."""
    column = spec.id_column or "id"
    return column if column in table and column not in spec.features else None


class RowCells(Cells):
    """Cells in which a fault refuses only the row that has it."""

    def __init__(self, frame: pl.DataFrame, file_name: str, id_column: str | None = None) -> None:
        super().__init__(frame, file_name, id_column)
        self.faults: dict[int, list[Fault]] = {}

    def refuse(self, column: str, is_bad: ArrayLike, reason: Reason) -> None:
        """Record the bad cells of a column, by row."""
        for row in np.flatnonzero(is_bad).tolist():
            self.is_refused[row] = True
            message = reason if isinstance(reason, str) else reason(row)
            self.faults.setdefault(row, []).append(Fault(f"features.{column}", message))


class PatientFile:
    """A file whose whole layout has been checked. Its rows are read as they are asked for."""

    def __init__(
        self, table: Table, spec: Spec, known: Sequence[Feature], kept: Sequence[str]
    ) -> None:
        self._table, self._spec, self._kept = table, spec, kept
        self._declared = rows.declared_texts(spec, known)
        self._warnings = rows.absent_features(table, spec)
        selectors = [name for name in (spec.id_column, *spec.selectors()) if name and name in table]
        self._names = [*spec.features, *selectors, *kept]
        carried = [name for name, feature in spec.features.items() if feature.baseline is not None]
        whole = table.read([*carried, *selectors]) if carried else pl.DataFrame()
        self._baselines = Baselines(spec, self._cells(whole))

        self.n_rows = self._n_not_picked = self._n_blank = 0
        self._orders: dict[str, set[DateOrder]] = {name: set() for name in spec.features_of("date")}
        self._notation = find_notation(table, self._surveyed(), spec.features_of("numeric"))
        features = spec.features | {
            name: settle_date_order(shown, name, spec.features[name], table.name)
            for name, shown in self._orders.items()
        }
        self._encoder = Encoder(spec.model_copy(update={"features": features}), known)

    def warnings(self) -> Iterator[ForestWarning]:
        """Warn of the rows that are skipped, and of how the others are read."""
        yield from self._warnings
        if self._n_blank and not self._kept:  # Nothing in the output then matches rows up.
            text = f"{self._n_blank:,} empty rows are skipped, so the output is that much shorter."
            yield ForestWarning("skipped_rows", text)
        if self._n_not_picked:
            text = f"{self._n_not_picked:,} rows are skipped by the spec's [where]."
            yield ForestWarning("skipped_rows", text)
        yield from rows.reading_warnings(self._table)
        yield from self._baselines.warnings(used=np.empty(0, np.int64))

    def chunks(self, max_rows: int) -> Iterator[Patients]:
        """Read the rows that the spec picks, in batches."""
        for stored, cells in self._chunks():
            is_picked = cells.matches(self._spec.where)
            parts = (part.filter(is_picked).iter_slices(max_rows) for part in (stored, cells.frame))
            yield from map(self._patients, *parts)

    def _cells(self, stored: pl.DataFrame) -> Cells:
        decoded = rows.decoded(stored, self._table, self._declared)
        return Cells(decoded, self._table.name, self._spec.id_column)

    def _chunks(self) -> Iterator[tuple[pl.DataFrame, Cells]]:
        for stored in self._table.chunks(self._names):
            self._baselines.carry(cells := self._cells(stored))
            yield stored, cells

    def _surveyed(self) -> Iterator[pl.DataFrame]:
        """Yield the picked rows, while counting them and noting the order of their dates."""
        last = None
        for _, cells in self._chunks():
            picked = cells.frame.filter(cells.matches(self._spec.where))
            self.n_rows += picked.height
            self._n_not_picked += len(cells) - picked.height
            first = cells[ROW][0] if last is None else last + 1
            last = cells[ROW][-1]
            self._n_blank += last + 1 - first - len(cells)
            for name, shown in self._orders.items():
                shown.update(orders_shown(cells[name].unique()))
            yield picked
        if not self.n_rows:
            raise cells.none_match(self._spec.where, "where")

    def _patients(self, stored: pl.DataFrame, frame: pl.DataFrame) -> Patients:
        chunk = RowCells(frame, self._table.name)
        chunk.notation = self._notation
        X = np.delete(self._encoder.encode_features(chunk), list(chunk.faults), axis=0)
        kept = [as_written(stored[name]).replace(ABSENT, None) for name in self._kept]
        return Patients(frame[ROW].to_numpy(), kept, X, chunk.faults)
