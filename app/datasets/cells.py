"""A table's cells, with a running account of those that cannot be used."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from app.errors import MOST_FAULTS_SHOWN, Fault, InputError, quoted
from app.tables.source import ROW

_MOST_IN_A_COLUMN = 5


class Cells:
    """Columns of text. Faults are gathered, so that the user sees them all at once."""

    def __init__(self, frame: pl.DataFrame, file_name: str) -> None:
        self.frame, self.file_name = frame, file_name
        self._faults: list[Fault] = []
        self.n_faults = 0
        self.is_refused = np.zeros(frame.height, dtype=bool)

    def __len__(self) -> int:
        return self.frame.height

    def __getitem__(self, column: str) -> pl.Series:
        return self.frame[column]

    def keep(self, is_kept: NDArray[np.bool_]) -> None:
        """Drop the other rows."""
        self.frame = self.frame.filter(pl.Series(is_kept))
        self.is_refused = self.is_refused[is_kept]

    def refuse(self, column: str, is_bad: ArrayLike, reason: str | Callable[[int], str]) -> None:
        """Record bad cells of a column. A function explains the one at a position."""
        positions = np.flatnonzero(is_bad)
        self.n_faults += len(positions)
        self.is_refused[positions] = True
        # Repeats of a value wait their turn, so that each kind of fault is shown.
        candidates = positions[: 1000 * MOST_FAULTS_SHOWN]
        is_first = self[column].gather(candidates).is_first_distinct().to_numpy()
        firsts, repeats = candidates[is_first][:MOST_FAULTS_SHOWN], candidates[~is_first]
        room = max(0, _MOST_IN_A_COLUMN - len(firsts))
        for at in sorted([*firsts.tolist(), *repeats[:room].tolist()]):
            message = reason if isinstance(reason, str) else reason(at)
            self._faults.append(Fault(f"row {self[ROW][at]}, column {quoted(column)}", message))

    def refuse_texts(self, column: str, reasons: Mapping[str, str]) -> None:
        """Record the cells that hold any of these texts."""
        if reasons:
            texts = self[column]
            self.refuse(column, texts.is_in(list(reasons)), lambda at: reasons[texts[at]])

    def refuse_quoting(self, column: str, is_bad: ArrayLike, reason: str) -> None:
        """Record bad cells, each with its text and the same reason."""
        self.refuse(column, is_bad, lambda at: f"{quoted(self[column][at])}: {reason}")

    def refuse_column(self, column: str, reason: str) -> None:
        """Record a fault of a whole column."""
        self.n_faults += 1
        self._faults.append(Fault(f"column {quoted(column)}", reason))

    def raise_faults(self) -> None:
        """Raise `InputError` if anything was refused. Each column gets its share of the message."""
        if not self._faults:
            return
        seen: dict[str, int] = {}
        turns = []
        for fault in self._faults:
            column = fault.where.partition("column ")[2]
            turns.append(seen.setdefault(column, 0))
            seen[column] += 1
        shown = sorted(np.argsort(turns, kind="stable")[:MOST_FAULTS_SHOWN])
        faults = [self._faults[at] for at in shown]
        raise InputError(f"{self.file_name} has values that cannot be used.", faults, self.n_faults)
