"""A table's cells, as records."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from app.datasets.encoding.records import Reason, Records, RefusedValueError
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError, quoted
from app.tables import columns
from app.tables.results import Reading, Readings, UnknownTextError, UnreadableError
from app.tables.source import ROW
from app.tables.vocabulary import Vocabulary
from engine.kernels import Booleans, Integers

_MAX_FAULTS_PER_COLUMN = 5


class Cells(Records):
    """Columns of text. A fault is named by its row and its column."""

    def __init__(self, frame: pl.DataFrame, file_name: str, id_column: str | None = None) -> None:
        super().__init__(file_name, id_column if id_column in frame.columns else None, frame.height)
        self.frame, self.n_faults = frame, 0
        self.notation: Mapping[str, columns.Notation] = {}
        """How each column that is read as results writes its numbers."""
        self.factor_levels: Mapping[str, Sequence[str]] = {}
        """The order that the file gives to the levels of some columns."""
        self._faults: list[Fault] = []

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    def __getitem__(self, column: str) -> pl.Series:
        return self.frame[column]

    def distinct(self, column: str, rows: Integers | None = None) -> tuple[list[Any], Integers]:
        """The different texts in a column, or in some of its rows, and which each row holds."""
        return columns.distinct(self[column] if rows is None else self[column].gather(rows))

    def results(self, column: str, vocabulary: Vocabulary) -> Readings:
        """Read a whole column as laboratory results."""
        return columns.read_results(self[column], self.notation[column], vocabulary)

    def read(self, column: str, value: Any, vocabulary: Vocabulary, key: str) -> Reading:
        """Read one result. An unknown word is refused, since it may mean censored or missing."""
        try:
            return columns.read_cell(value, self.notation[column], vocabulary)
        except UnreadableError as error:
            advice = (
                f" If it means below or above the limit, list it in {key}.below or {key}.above; "
                f"only if it means no result, in {key}.missing."
            )
            has_advice = bool(key) and isinstance(error, UnknownTextError)
            raise RefusedValueError(f"{error}{advice * has_advice}") from None

    def substitute(self, column: str, values: list[Any], index: Integers) -> None:
        """Give each row the text that ``index`` names."""
        self.frame = self.frame.with_columns(pl.Series(column, values, pl.String).gather(index))

    def keep(self, is_kept: Booleans) -> None:
        """Drop the other rows."""
        super().keep(is_kept)
        self.frame = self.frame.filter(pl.Series(is_kept))

    def advice(self, for_a_file: str, for_a_request: str) -> str:
        """Choose the advice for a file, whose supplier can change the spec."""
        return for_a_file

    def refuse(self, column: str, is_bad: ArrayLike, reason: Reason) -> None:
        """Record the bad cells of a column."""
        positions = np.flatnonzero(is_bad)
        self.n_faults += len(positions)
        self.is_refused[positions] = True
        # Distinct values come before repeats, so that each kind of fault is shown.
        candidates = positions[: 1000 * MAX_FAULTS_SHOWN]
        is_first = self[column].gather(candidates).is_first_distinct().to_numpy()
        firsts, repeats = candidates[is_first][:MAX_FAULTS_SHOWN], candidates[~is_first]
        n_repeats = max(0, _MAX_FAULTS_PER_COLUMN - len(firsts))
        for at in sorted([*firsts.tolist(), *repeats[:n_repeats].tolist()]):
            message = reason if isinstance(reason, str) else reason(at)
            fault = Fault(f"row {self[ROW][at]}, column {quoted(column)}", message)
            if fault in self._faults:  # A column may be read more than once.
                self.n_faults -= 1
            else:
                self._faults.append(fault)

    def refuse_column(self, column: str, reason: str) -> None:
        """Record a fault of a whole column once, without naming rows."""
        if (fault := Fault(f"column {quoted(column)}", reason)) not in self._faults:
            self.n_faults += 1
            self._faults.append(fault)

    def raise_faults(self, summary: str | None = None) -> None:
        """Raise `InputError` if anything was refused. Each column gets its share of the message."""
        if not self._faults:
            return
        counters: dict[str, Iterator[int]] = defaultdict(count)
        ranks = [next(counters[fault.where.partition("column ")[2]]) for fault in self._faults]
        shown = sorted(np.argsort(ranks, kind="stable")[:MAX_FAULTS_SHOWN])
        faults = [self._faults[at] for at in shown]
        summary = summary or f"{self.name} has values that cannot be used."
        raise InputError(summary, faults, self.n_faults)
