"""The patients of a request, as records."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.datasets.encoding.records import Reason, Records, RefusedValueError, read_json_result
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError
from app.specs.spec import Spec
from app.tables.names import tidy
from app.tables.results import ABSENT, MISSING_TEXTS, Kind, Reading, Readings
from app.tables.vocabulary import Vocabulary
from engine.kernels import Booleans, Integers

Posted = tuple[str | int | None, Mapping[str, Any], Any]
"""An id, features, and an outcome."""

POSTED = "posted results"
_ID = "\0id"


class PostedRecords(Records):
    """Posted results. Each row without an id is a separate patient. Faults name their field."""

    def __init__(self, posted: Sequence[Posted], spec: Spec) -> None:
        ids = [tidy("" if given is None else str(given)) for given, _, _ in posted]
        ids = ["" if text.lower() in MISSING_TEXTS else text for text in ids]
        super().__init__(POSTED, _ID if any(ids) else None, len(posted))
        self._outcome, self._rows = spec.outcome.column, np.arange(len(posted))
        self._columns: dict[str, list[Any]] = {
            name: [features.get(name, ABSENT) for _, features, _ in posted]
            for name in spec.features
        }
        self._columns[_ID] = [text or f"\0{row}" for row, text in enumerate(ids)]
        self._columns[self._outcome] = [outcome for _, _, outcome in posted]
        self.faults: list[tuple[int, Fault]] = []

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def distinct(self, column: str, rows: Integers | None = None) -> tuple[list[Any], Integers]:
        """Treat every row's value as distinct, since JSON values need not be hashable."""
        values = [self._columns[column][row] for row in self._rows[... if rows is None else rows]]
        return values, np.arange(len(values))

    def results(self, column: str, vocabulary: Vocabulary) -> Readings:
        """Read a whole column as laboratory results."""
        values, kinds = np.full(len(self), np.nan), np.full(len(self), Kind.MISSING.value, np.int8)
        for row, value in enumerate(self.distinct(column)[0]):
            with suppress(RefusedValueError):
                kind, values[row] = read_json_result(value, vocabulary)
                kinds[row] = kind.value
        return Readings(values, kinds, {})

    def read(self, column: str, value: Any, vocabulary: Vocabulary, key: str) -> Reading:
        """Read one result."""
        return read_json_result(value, vocabulary)

    def substitute(self, column: str, values: list[Any], index: Integers) -> None:
        """Give each row the value that ``index`` names."""
        for row, at in zip(self._rows, index, strict=True):
            self._columns[column][row] = values[at]

    def keep(self, is_kept: Booleans) -> None:
        """Drop the other rows."""
        super().keep(is_kept)
        self._rows = self._rows[is_kept]

    def refuse(self, column: str, is_bad: ArrayLike, reason: Reason) -> None:
        """Record the bad values of a column."""
        rows = np.flatnonzero(is_bad)
        field = "outcome" if column == self._outcome else f"features.{column}"
        self.is_refused[rows] = True
        for row in rows[:MAX_FAULTS_SHOWN].tolist():
            message = reason if isinstance(reason, str) else reason(row)
            self.faults.append((self._rows[row], Fault(field, message)))

    def raise_faults(self, summary: str | None = None) -> None:
        """Refuse all patients for any one's fault, since leaving some out could bias a report."""
        if self.faults:
            in_order = sorted(self.faults, key=itemgetter(0))
            faults = [Fault(f"patients.{row}.{at}", why) for row, (at, why) in in_order]
            raise InputError("Some patients cannot be used, so no report was made.", faults)

    def advice(self, for_a_file: str, for_a_request: str) -> str:
        """Choose the advice for a request, whose sender cannot change the spec."""
        return for_a_request
