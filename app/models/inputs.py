"""One patient's features, checked and turned into a row of numbers."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from app.datasets.feature_values import (
    NEVER_MISSING,
    RefusedValueError,
    impossible,
    place_reading,
    unknown_level,
)
from app.datasets.summaries import Feature
from app.errors import MOST_FAULTS_SHOWN, Fault, InputError, quoted, suggestion
from app.models.details import Details
from app.specs.spec import FeatureSpec
from app.tables.dates import NotADateError, read_date
from app.tables.names import level_key
from app.tables.results import (
    MISSING_TEXTS,
    AmbiguousError,
    UnreadableError,
)
from engine.kernels import Floats

REFUSED_FEATURES = "Some features cannot be used."
LONGEST_TEXT = 10_000
_MOST_SUGGESTIONS = 5
A_NUMBER = 'a number, or a result such as "<50"'


class PredictionWarning(TypedDict):
    """A reason to take a prediction with care."""

    code: Annotated[
        str, Field(examples=["outside_training_range", "mostly_undecided", "stale_version"])
    ]
    feature: str | None
    message: str


class FeatureReader:
    """Reads patients for one model."""

    def __init__(self, details: Details) -> None:
        specs = details.spec.features
        kinds = {"numeric": _NumberReader, "categorical": _LevelReader, "date": _DateReader}
        self._readers: dict[str, Callable[[Any], float]] = {
            feature.name: kinds[feature.type](feature, specs[feature.name])
            for feature in details.features
        }
        self._features = details.features
        ranges = [feature.training_range or (-math.inf, math.inf) for feature in details.features]
        self._lows, self._highs = np.array(ranges).T

    def read(self, features: Mapping[str, Any]) -> list[float]:
        """The row that the forest takes. Raises `InputError` with all of a patient's faults."""
        try:
            if len(features) == len(self._readers):
                return [read(features[name]) for name, read in self._readers.items()]
        except (KeyError, RefusedValueError):
            pass
        raise InputError(REFUSED_FEATURES, self._faults(features))

    def warnings(self, X: Floats) -> Iterator[tuple[int, PredictionWarning]]:
        """A warning for each value outside the training range, with its row."""
        for row, at in zip(*((self._lows > X) | (self._highs < X)).nonzero(), strict=True):
            feature = self._features[at]
            low, high = (feature.shown(end[at], ".7g") for end in (self._lows, self._highs))
            message = (
                f"{feature.label} is {feature.shown(X[row, at] + 0.0)}, outside the training "
                f"range of {low} to {high}. It is treated as the nearest value inside."
            )
            yield (
                row,
                {"code": "outside_training_range", "feature": feature.name, "message": message},
            )

    def _faults(self, features: Mapping[str, Any]) -> list[Fault]:
        absent = [name for name in self._readers if name not in features]
        unknown = [name for name in features if name not in self._readers]
        faults = []
        for at, name in enumerate(unknown[:MOST_FAULTS_SHOWN]):
            hint = suggestion(name, absent) if at < _MOST_SUGGESTIONS else ""
            faults.append(Fault(f"features.{name[:200]}", f"the model has no such feature.{hint}"))
        for name, read in self._readers.items():
            try:
                read(features[name])
            except KeyError:
                faults.append(Fault(f"features.{name}", "this feature is required."))
            except RefusedValueError as error:
                faults.append(Fault(f"features.{name}", str(error)))
        return faults


class _Reader:
    def __init__(self, feature: Feature, spec: FeatureSpec) -> None:
        self._feature, self._spec = feature, spec
        self._missing_keys = {level_key(text) for text in spec.missing}

    def __call__(self, value: Any) -> float:
        raise NotImplementedError

    def _missing(self) -> float:
        if not self._feature.nullable:
            raise RefusedValueError(NEVER_MISSING)
        return math.nan


class _NumberReader(_Reader):
    def __init__(self, feature: Feature, spec: FeatureSpec) -> None:
        super().__init__(feature, spec)
        self._vocabulary = vocabulary = spec.vocabulary()
        self._has_codes = bool(vocabulary.listed or vocabulary.has_negative_limits)

    def __call__(self, value: Any) -> float:
        if value is None:
            return self._missing()
        if type(value) is str or (type(value) is bool and self._has_codes):
            number = self._read(str(value))
        else:
            number = finite_number(value, A_NUMBER)
            number = self._read(value) if self._has_codes else number
        if math.isnan(number):
            return self._missing()
        if reason := impossible(number, self._spec):
            raise RefusedValueError(reason)
        return number

    def _read(self, value: str | float) -> float:
        check_size(value, A_NUMBER)
        try:
            return place_reading(self._vocabulary.read(value), self._feature.name, self._spec)
        except AmbiguousError as error:
            raise RefusedValueError(f"{error} Write it without the comma.") from None
        except UnreadableError as error:
            raise RefusedValueError(str(error)) from None


class _DateReader(_Reader):
    def __call__(self, value: Any) -> float:
        check_size(value, "a date")
        if value is None or level_key(value) in self._missing_keys | MISSING_TEXTS:
            return self._missing()
        try:
            return read_date(str(value), self._spec.date_order)
        except NotADateError as error:
            raise RefusedValueError(str(error)) from None


class _LevelReader(_Reader):
    def __init__(self, feature: Feature, spec: FeatureSpec) -> None:
        super().__init__(feature, spec)
        self._levels = feature.levels or []
        self._by_label = {label: float(code) for code, label in enumerate(self._levels)}
        self._by_key = {level_key(label): code for label, code in self._by_label.items()}
        self._code_by_label = spec.code_by_label()

    def __call__(self, value: Any) -> float:
        if value is None:
            return self._missing()
        if type(value) not in (str, bool):
            finite_number(value, "a level")
        if (code := self._by_label.get(str(value))) is not None:
            return code
        check_size(value, "a level")
        key = level_key(self._code_by_label.get(level_key(value), value))
        if key in self._by_key:
            return self._by_key[key]
        if key in MISSING_TEXTS or key in self._missing_keys:
            return self._missing()
        raise RefusedValueError(unknown_level(value, self._levels))


def check_size(value: Any, expected: str) -> None:
    """Refuse what would take long, or much memory, to normalise."""
    if isinstance(value, list | dict) or (type(value) is str and len(value) > LONGEST_TEXT):
        raise RefusedValueError(f"this must be {expected}, not {quoted(value)}.")


def finite_number(value: Any, expected: str) -> float:
    """A JSON number as a float, or `RefusedValueError`."""
    if type(value) not in (int, float):
        raise RefusedValueError(f"this must be {expected}, not {quoted(value)}.")
    if not abs(value) <= sys.float_info.max:  # NaN fails this too.
        raise RefusedValueError("a number must be finite. Use null for a missing value.")
    return float(value)
