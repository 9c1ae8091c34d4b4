"""Records: rows as a file or a request gives them, with the faults that are found in them."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.errors import Fault, InputError, listed, quoted
from app.specs.section import Where
from app.tables.names import level_key
from app.tables.results import (
    MISSING_TEXTS,
    AmbiguousError,
    Kind,
    Reading,
    Readings,
    UnreadableError,
)
from app.tables.vocabulary import Vocabulary
from engine.kernels import Booleans, Floats, Integers
from engine.warnings import ForestWarning

LONGEST_TEXT = 10_000
CAUSE = "\0cause"
"""The column in which posted results name their cause."""
_A_NUMBER = 'a number, or a result such as "<50"'

Reason = str | Callable[[int], str]
"""Why some values are refused. A function explains the one in a row."""


class RefusedValueError(ValueError):
    """A feature or an outcome cannot take this value."""


class Records(ABC):
    """Columns of raw values. Faults are gathered, so that the user sees them all at once."""

    def __init__(self, name: str, id_column: str | None, n_rows: int) -> None:
        self.name, self.id_column = name, id_column
        self.is_refused = np.zeros(n_rows, dtype=bool)
        self.warnings: list[ForestWarning] = []

    def __len__(self) -> int:
        return len(self.is_refused)

    @abstractmethod
    def __contains__(self, column: str) -> bool: ...

    @abstractmethod
    def distinct(self, column: str, rows: Integers | None = None) -> tuple[list[Any], Integers]:
        """The values in a column, or in some of its rows, and which of them each row holds."""

    @abstractmethod
    def results(self, column: str, vocabulary: Vocabulary) -> Readings:
        """Read a column as laboratory results. An unreadable value is missing, not refused."""

    @abstractmethod
    def read(self, column: str, value: Any, vocabulary: Vocabulary, key: str) -> Reading:
        """Read one result, or raise `RefusedValueError`. ``key`` is the column's spec key."""

    @abstractmethod
    def substitute(self, column: str, values: list[Any], index: Integers) -> None:
        """Give each row the value that ``index`` names."""

    @abstractmethod
    def refuse(self, column: str, is_bad: ArrayLike, reason: Reason) -> None:
        """Record the bad values of a column."""

    @abstractmethod
    def raise_faults(self, summary: str | None = None) -> None:
        """Raise `InputError` if anything was refused."""

    @abstractmethod
    def advice(self, for_a_file: str, for_a_request: str) -> str:
        """Choose the advice that whoever supplied these records can follow."""

    def keep(self, is_kept: Booleans) -> None:
        """Drop the other rows."""
        self.is_refused = self.is_refused[is_kept]

    def warn(self, warning: ForestWarning) -> None:
        """Record a doubt about how the rows were read."""
        self.warnings.append(warning)

    def refuse_column(self, column: str, reason: str) -> None:
        """Record a fault of a whole column, as a fault of every row."""
        self.refuse(column, np.ones(len(self)), reason)

    def refuse_quoting(self, column: str, is_bad: ArrayLike, reason: str) -> None:
        """Record the bad values of a column. Each is quoted in place of `$value` in the reason."""

        def explain(row: int) -> str:
            (value,), _ = self.distinct(column, np.array([row]))
            return reason.replace("$value", quoted(value))

        self.refuse(column, is_bad, explain)

    def map(
        self, column: str, encode: Callable[[Any], float], rows: Integers | None = None
    ) -> Floats:
        """Encode each distinct value once. One that raises `RefusedValueError` is refused."""
        values, index = self.distinct(column, rows)
        numbers, reasons = np.full(len(values), np.nan), {}
        for at, value in enumerate(values):
            try:
                numbers[at] = encode(value)
            except RefusedValueError as error:
                reasons[at] = str(error)
        if reasons:
            of_row = np.full(len(self), -1)
            of_row[slice(None) if rows is None else rows] = index
            self.refuse(column, np.isin(of_row, list(reasons)), lambda row: reasons[of_row[row]])
        return numbers[index]

    def matches(self, where: Where) -> Booleans:
        """Which rows `where` picks. A column that the records lack picks all."""
        is_picked = np.ones(len(self), bool)
        for column in filter(self.__contains__, where):
            keys, (values, index) = set(map(level_key, where[column])), self.distinct(column)
            is_picked &= np.array([level_key(value) in keys for value in values], bool)[index]
        return is_picked

    def none_match(self, where: Where, key: str) -> InputError:
        """The error for a choice of rows that leaves none."""
        faults = []
        for column in filter(self.__contains__, where):
            values, index = self.distinct(column)
            found = listed([values[at] for at in dict.fromkeys(index.tolist())])
            message = f"it asks for {listed(where[column])}, and the column has {found}."
            faults.append(Fault(f"{key}.{column}", message))
        return InputError(f"No row of {self.name} fits the spec's `{key}`.", faults)

    def patients(self) -> tuple[list[str], Integers]:
        """The patients' ids, in which letter case does not count, and each row's. "" is no id."""
        assert self.id_column is not None
        texts, index = self.distinct(self.id_column)
        numbers: dict[str, int] = {}
        keys = ("" if (key := text.lower()) in MISSING_TEXTS else key for text in texts)
        of_text = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
        return list(numbers), of_text[index]


def read_json_result(value: Any, vocabulary: Vocabulary) -> Reading:
    """Read a request's value as a laboratory result, or raise `RefusedValueError`."""
    if value is None:
        return Reading(Kind.MISSING)
    has_codes = vocabulary.listed or vocabulary.has_negative_limits
    is_text = type(value) is str or (type(value) is bool and has_codes)
    try:
        return vocabulary.read(as_text(value, _A_NUMBER) if is_text else _number(value, _A_NUMBER))
    except AmbiguousError as error:
        raise RefusedValueError(f"{error} Write it without the comma.") from None
    except UnreadableError as error:
        raise RefusedValueError(str(error)) from None


def as_text(value: Any, expected: str) -> str:
    """A raw value as text, and null as "". What would be costly to normalise is refused."""
    if type(value) in (int, float):
        _number(value, expected)
    elif isinstance(value, list | dict) or (type(value) is str and len(value) > LONGEST_TEXT):
        raise RefusedValueError(f"this must be {expected}, not {quoted(value)}.")
    return "" if value is None else str(value)


def _number(value: Any, expected: str) -> float:
    if type(value) not in (int, float):
        raise RefusedValueError(f"this must be {expected}, not {quoted(value)}.")
    if not abs(value) <= sys.float_info.max:  # NaN fails this too.
        raise RefusedValueError("a number must be finite. Use null for a missing value.")
    return value  # type: ignore[no-any-return]
