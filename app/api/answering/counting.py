"""Feature counts for drift detection: each worker bins its requests and stores daily totals.

A request only appends its row to a buffer. Rows are soon binned, and the counts stay in memory
until they cover enough patients to hide any one of them.
"""

import threading
import uuid
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from app.datasets.bins import Layout
from app.models.model import Encoded, Model
from app.privacy import SMALLEST_GROUP
from engine.kernels import Integers
from models_store import Database
from models_store.feature_counts import write_counts
from models_store.schema import FeatureCounts, now

_BUFFER_SIZE = 1024


class Counts(NamedTuple):
    """A number of patients, and their counts in each cell of a histogram."""

    n: int = 0
    cells: Integers | int = 0

    def plus(self, other: "Counts") -> "Counts":
        """Add two sets of counts."""
        return Counts(self.n + other.n, self.cells + other.cells)


class Totals(NamedTuple):
    """Predicted patients by bin, and refused patients by the features at fault."""

    predicted: Counts = Counts()
    refused: Counts = Counts()

    def plus(self, other: "Totals") -> "Totals":
        """Add two sets of counts."""
        return Totals(*map(Counts.plus, self, other))


class FeatureCounter:
    """What one worker has counted for one version. Any thread may add to it."""

    def __init__(self, model: Model) -> None:
        self._version = {"model": model.name, "number": model.number, "writer": uuid.uuid4().hex}
        self._layout = Layout(model.details.features)
        self._fields = {f"features.{name}": j for j, name in enumerate(model.details.spec.features)}
        self._lock, self._write_lock = threading.Lock(), threading.Lock()
        self._buffer: list[Encoded] = []
        self._pending = Totals()
        self._days: dict[date, Totals] = {}
        self._unwritten: set[date] = set()

    def hold(self, encoded: Encoded) -> None:
        """Buffer one patient, to be counted later."""
        with self._lock:
            self._buffer.append(encoded)
        if len(self._buffer) >= _BUFFER_SIZE:
            self._flush_buffer()

    def count(self, encoded: Sequence[Encoded]) -> Totals:
        """Bin some patients, without yet adding them to the pending counts."""
        rows = [row for row in encoded if isinstance(row, list)]
        faults = [fault for row in encoded if not isinstance(row, list) for fault in row.faults]
        at_fault = [self._fields[where] for where, _ in faults if where in self._fields]
        predicted = Counts(len(rows), self._layout.count(np.array(rows))) if rows else Counts()
        by_feature = np.bincount(np.array(at_fault, np.int64), minlength=len(self._fields))
        return Totals(predicted, Counts(len(encoded) - len(rows), by_feature))

    def add(self, counts: Totals) -> None:
        """Add the result of `count` to the pending counts."""
        with self._lock:
            self._pending = self._pending.plus(counts)

    def close(self) -> None:
        """Move the pending counts to today's total, once they cover enough patients."""
        self._flush_buffer()
        with self._lock:
            ready = Totals(*(c if c.n >= SMALLEST_GROUP else Counts() for c in self._pending))
            if ready.predicted.n:  # A few refusals go with them, since those hold no values.
                ready = self._pending
            pairs = zip(ready, self._pending, strict=True)
            self._pending = Totals(*(Counts() if taken.n else counts for taken, counts in pairs))
            if ready.predicted.n or ready.refused.n:
                today = now().date()
                self._days[today] = self._days.get(today, Totals()).plus(ready)
                self._unwritten.add(today)

    def write(self, database: Database) -> None:
        """Store the days' totals that have changed. If that fails, they stay for the next time."""
        with self._write_lock:
            for day in sorted(self._unwritten):
                predicted, refused = total = self._days[day]
                row = FeatureCounts(
                    **self._version,
                    day=day,
                    predictions=predicted.n,
                    refusals=refused.n,
                    by_bin=np.broadcast_to(predicted.cells, self._layout.size).tolist(),
                    refused_by_feature=np.broadcast_to(refused.cells, len(self._fields)).tolist(),
                )
                write_counts(database, row)
                with self._lock:
                    if self._days[day] is total:
                        self._unwritten.remove(day)
                    for past in self._days.keys() - self._unwritten - {max(self._days)}:
                        del self._days[past]

    def _flush_buffer(self) -> None:
        with self._lock:
            buffered, self._buffer = self._buffer, []
        self.add(self.count(buffered))
