"""The patients of a request, as records."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from app.datasets.encoding.records import (
    CAUSE,
    Reason,
    Records,
    RefusedValueError,
    read_json_result,
)
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError
from app.specs.spec import Spec
from app.tables.names import tidy
from app.tables.results import ABSENT, MISSING_TEXTS, Kind, Reading, Readings
from app.tables.vocabulary import Vocabulary
from engine.kernels import Booleans, Integers
from engine.warnings import ForestWarning

POSTED = "posted results"
_ID = "\0id"

_NO_ENTRIES = ForestWarning(
    "late_entry",
    "The model was trained with late entry, but no result has an `entry`, so every patient is "
    "taken to be at risk from 0. If some joined later, the observed risks are understated.",
)


class Posted(NamedTuple):
    """One patient whose result was due."""

    id: str | int | None
    features: Mapping[str, Any]
    outcome: Any
    others: Mapping[str, Any] = {}  # those of `cause`, `upper`, `entry` and `weight` that were sent


class PostedRecords(Records):
    """Posted results. Each row without an id is a separate patient. Faults name their field."""

    def __init__(self, posted: Sequence[Posted], spec: Spec) -> None:
        ids = [tidy("" if given is None else str(given)) for given, *_ in posted]
        ids = ["" if text.lower() in MISSING_TEXTS else text for text in ids]
        super().__init__(POSTED, _ID if any(ids) else None, len(posted))
        self._outcome, self._rows = spec.outcome.column, np.arange(len(posted))
        self._columns: dict[str, list[Any]] = {
            name: [patient.features.get(name, ABSENT) for patient in posted]
            for name in spec.features
        }
        self._profiles = [patient.features for patient in posted]
        self._columns[_ID] = [text or f"\0{row}" for row, text in enumerate(ids)]
        self._columns[self._outcome] = [patient.outcome for patient in posted]
        self._fields = {self._outcome: "outcome"}
        self.faults: list[tuple[int, Fault]] = []
        self._add(posted, "cause", CAUSE if spec.outcome.causes else None, None)
        self._add(posted, "upper", spec.outcome.upper_column, ABSENT)
        self._add(posted, "entry", spec.outcome.entry_column, 0)
        if spec.outcome.entry_column and not any("entry" in patient.others for patient in posted):
            self.warn(_NO_ENTRIES)
        has_weights = any("weight" in patient.others for patient in posted)
        self._add(posted, "weight", spec.weight_column, None if has_weights else 1)

    def _add(self, posted: Sequence[Posted], field: str, column: str | None, default: Any) -> None:
        """Make a field the spec's column. One that the model has no use for is refused."""
        if column:
            self._columns[column] = [patient.others.get(field, default) for patient in posted]
            self._fields[column] = field
            return
        rows = [row for row, patient in enumerate(posted) if patient.others.get(field) is not None]
        fault = Fault(field, "this model was not trained with one, so cannot use it.")
        self.faults += [(row, fault) for row in rows[:MAX_FAULTS_SHOWN]]

    def profiles(self) -> list[Mapping[str, Any]]:
        """The features of each row, as they were posted."""
        return [self._profiles[row] for row in self._rows]

    def refuse_patient(self, row: int, faults: Sequence[Fault]) -> None:
        """Record the faults of one row."""
        self.is_refused[row] = True
        self.faults += [(self._rows[row], fault) for fault in faults]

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
        field = self._fields.get(column, f"features.{column}")
        self.is_refused[rows] = True
        for row in rows[:MAX_FAULTS_SHOWN].tolist():
            message = reason if isinstance(reason, str) else reason(row)
            self.faults.append((self._rows[row], Fault(field, message)))

    def raise_faults(self, summary: str | None = None) -> None:
        """Refuse all patients for any one's fault, since leaving some out could bias a report."""
        if self.faults:
            in_order = sorted(self.faults, key=itemgetter(0))
            faults = [
                Fault(f"patients.{row}.{at}", why) for row, (at, why) in dict.fromkeys(in_order)
            ]
            raise InputError("Some patients cannot be used, so no report was made.", faults)

    def advice(self, for_a_file: str, for_a_request: str) -> str:
        """Choose the advice for a request, whose sender cannot change the spec."""
        return for_a_request
