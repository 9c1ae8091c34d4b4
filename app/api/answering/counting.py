"""Counting the features that a worker is sent, and adding the counts to the registry.

A request only leaves its row here. Rows are soon put into bins, and bins stay in memory until they
hold enough patients to hide any one of them.
"""

import threading
import uuid
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from app.datasets.bins import Layout
from app.models.model import Model, Read
from app.privacy import SMALLEST_GROUP
from engine.kernels import Integers
from models_store import Database
from models_store.feature_counts import write_counts
from models_store.schema import FeatureCounts, now

_MOST_ROWS_HELD = 1024


class Counts(NamedTuple):
    """Some patients, and how many of them are in each of some cells."""

    n: int = 0
    cells: Integers | int = 0

    def plus(self, other: "Counts") -> "Counts":
        """Both together."""
        return Counts(self.n + other.n, self.cells + other.cells)


class Seen(NamedTuple):
    """Those who were predicted, by bin; and those who were refused, by the features at fault."""

    predicted: Counts = Counts()
    refused: Counts = Counts()

    def plus(self, other: "Seen") -> "Seen":
        """Both together."""
        return Seen(*map(Counts.plus, self, other))


class FeatureCounter:
    """What one worker has counted for one version. Any thread may add to it."""

    def __init__(self, model: Model) -> None:
        self._version = {"model": model.name, "number": model.number, "writer": uuid.uuid4().hex}
        self._layout = Layout(model.details.features)
        self._fields = {f"features.{name}": j for j, name in enumerate(model.details.spec.features)}
        self._adding, self._writing = threading.Lock(), threading.Lock()
        self._held: list[Read] = []
        self._waiting = Seen()
        self._days: dict[date, Seen] = {}
        self._unwritten: set[date] = set()

    def hold(self, read: Read) -> None:
        """Count one patient, later."""
        with self._adding:
            self._held.append(read)
        if len(self._held) >= _MOST_ROWS_HELD:
            self._count_held()

    def count(self, read: Sequence[Read]) -> Seen:
        """Put some patients into bins, for `add`."""
        rows = [row for row in read if isinstance(row, list)]
        faults = [fault for row in read if not isinstance(row, list) for fault in row.faults]
        at_fault = [self._fields[where] for where, _ in faults if where in self._fields]
        return Seen(
            Counts(len(rows), self._layout.count(np.array(rows))) if rows else Counts(),
            Counts(
                len(read) - len(rows),
                np.bincount(np.array(at_fault, np.int64), minlength=len(self._fields)),
            ),
        )

    def add(self, seen: Seen) -> None:
        """Add what `count` gave."""
        with self._adding:
            self._waiting = self._waiting.plus(seen)

    def close(self) -> None:
        """Add to today's total whatever is enough patients. The rest waits, even for days."""
        self._count_held()
        with self._adding:
            ready = Seen(*(own if own.n >= SMALLEST_GROUP else Counts() for own in self._waiting))
            if ready.predicted.n:  # A few refusals go with them, since those hold no values.
                ready = self._waiting
            pairs = zip(ready, self._waiting, strict=True)
            self._waiting = Seen(*(Counts() if taken.n else own for taken, own in pairs))
            if ready.predicted.n or ready.refused.n:
                today = now().date()
                self._days[today] = self._days.get(today, Seen()).plus(ready)
                self._unwritten.add(today)

    def write(self, database: Database) -> None:
        """Store the days' totals that have changed. If that fails, they stay for the next time."""
        with self._writing:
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
                with self._adding:
                    if self._days[day] is total:
                        self._unwritten.remove(day)
                    for past in self._days.keys() - self._unwritten - {max(self._days)}:
                        del self._days[past]

    def _count_held(self) -> None:
        with self._adding:
            held, self._held = self._held, []
        self.add(self.count(held))
