"""How each type of feature is encoded as a number. Missing is NaN."""

import math
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from app.datasets.encoding.records import Records, RefusedValueError, as_text, read_json_result
from app.errors import listed, quoted
from app.specs.spec import FeatureSpec
from app.tables.dates import NotADateError, read_date
from app.tables.names import level_key
from app.tables.results import ABSENT, MISSING_TEXTS, Kind, format_number
from engine.kernels import Floats

NO_LOWER_LIMIT = "a result that was not detected needs a limit."
NO_UPPER_LIMIT = "a result above the assay's range needs a limit."
_PLAIN_NUMBER = re.compile(r"[0-9]{1,15}(?:\.[0-9]{1,2})?")  # 1.250 may be a thousand and more.
_ALLOW_NEW_LEVELS = (
    "Use one of those. If it is a new level, a model that is trained with `optional = true` for "
    "this feature would treat it as unknown."
)
NEVER_MISSING = (
    "a value is needed, since this feature was never missing in training. A model that is trained "
    "with `optional = true` for it would answer."
)


class FeatureEncoder(ABC):
    """The rules for one feature, which are the same in a file and in a request."""

    def __init__(
        self, name: str, spec: FeatureSpec, levels: Sequence[str] = (), is_nullable: bool = True
    ) -> None:
        self.name, self._spec, self._levels, self._is_nullable = name, spec, levels, is_nullable
        self._missing_keys = MISSING_TEXTS | {level_key(text) for text in spec.missing}

    def encode(self, value: Any, records: Records | None = None) -> float:
        """Encode one value, from records or else from a request. Raises `RefusedValueError`."""
        if value == ABSENT:
            if self._spec.optional:
                return math.nan
            raise RefusedValueError("this feature is required.")
        number = self._encode(value, records)
        if math.isnan(number) and not self._is_nullable:
            raise RefusedValueError(NEVER_MISSING)
        return number

    def encode_column(self, records: Records) -> Floats:
        """Encode the feature's whole column. Bad values are recorded in the records."""
        return records.map(self.name, partial(self.encode, records=records))

    @abstractmethod
    def _encode(self, value: Any, records: Records | None) -> float: ...


class NumericFeature(FeatureEncoder):
    """A number, or a laboratory result: `<50` is the double just below 50."""

    def __init__(self, name: str, spec: FeatureSpec, *others: Any) -> None:
        super().__init__(name, spec, *others)
        self._vocabulary = spec.vocabulary()
        self._has_codes = self._vocabulary.listed or self._vocabulary.has_negative_limits
        self._min = -sys.float_info.max if spec.min is None else spec.min
        self._max = sys.float_info.max if spec.max is None else spec.max

    def encode_column(self, records: Records) -> Floats:
        """Encode plain numbers in bulk, and only the other values one at a time."""
        numbers = records.results(self.name, self._vocabulary).exact_values
        rows = np.flatnonzero(~((self._min <= numbers) & (numbers <= self._max)))
        numbers[rows] = records.map(self.name, partial(self.encode, records=records), rows)
        return numbers

    def _encode(self, value: Any, records: Records | None) -> float:
        is_digits = records is None and type(value) is str and _PLAIN_NUMBER.fullmatch(value)
        if is_digits or type(value) in (int, float):
            number = float(value) if is_digits else value
            if not self._has_codes and self._min <= number <= self._max:
                return float(number)
        key = f"features.{self.name}"
        if records is None:
            kind, number = read_json_result(value, self._vocabulary)
        else:
            kind, number = records.read(self.name, value, self._vocabulary, key)
        if kind in _UNSTATED_LIMITS:
            direction, setting, reason = _UNSTATED_LIMITS[kind]
            if (limit := getattr(self._spec, setting)) is None:
                advice = f"Set {key}.{setting} in the spec."
                raise RefusedValueError(f"{quoted(value)}: {reason} {advice}")
            number = math.nextafter(limit, direction)
        elif kind is not Kind.EXACT:
            number = math.nextafter(number, kind.value * math.inf)
        if number < self._min or number > self._max:
            end, name = (self._min, "minimum") if number < self._min else (self._max, "maximum")
            bound = f"the {name} is {format_number(end)}"
            raise RefusedValueError(f"{format_number(number)} is impossible: {bound}.")
        return number


_UNSTATED_LIMITS = {
    Kind.NOT_DETECTED: (-math.inf, "not_detected_limit", NO_LOWER_LIMIT),
    Kind.OVER_RANGE: (math.inf, "upper_limit", NO_UPPER_LIMIT),
}


class DateFeature(FeatureEncoder):
    """A date, as days since 1970."""

    def _encode(self, value: Any, records: Records | None) -> float:
        text = as_text(value, "a date")
        if level_key(text) in self._missing_keys:
            return math.nan
        try:
            return read_date(text, self._spec.date_order)
        except NotADateError as error:
            raise RefusedValueError(self._why_not(error)) from None

    def _why_not(self, error: NotADateError) -> str:
        return str(error)


class CategoricalFeature(FeatureEncoder):
    """A level, as its position among the known ones. A level's label stands for its code.

    A new level of an optional feature has the position after the last.
    """

    def __init__(self, name: str, spec: FeatureSpec, *others: Any) -> None:
        super().__init__(name, spec, *others)
        self._by_text = {level: float(code) for code, level in enumerate(self._levels)}
        self._by_key = {level_key(level): code for level, code in self._by_text.items()}
        self._code_by_label = spec.code_by_label()

    def _encode(self, value: Any, records: Records | None) -> float:
        text = value if type(value) is str else as_text(value, "a level")
        if (code := self._by_text.get(text)) is not None:
            return code
        key = level_key(as_text(text, "a level"))
        key = level_key(self._code_by_label[key]) if key in self._code_by_label else key
        if key in self._by_key or key in self._missing_keys:
            return self._by_key.get(key, math.nan)
        if self._spec.optional:
            return len(self._levels)
        problem = f"{quoted(value)} is not one of the known levels: {listed(self._levels)}."
        raise RefusedValueError(f"{problem} {_ALLOW_NEW_LEVELS}")


FEATURE_ENCODERS: dict[str, type[FeatureEncoder]] = {
    "numeric": NumericFeature,
    "categorical": CategoricalFeature,
    "date": DateFeature,
}
