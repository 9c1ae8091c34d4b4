"""Encoding a caller's features as numbers, in the same way for fitting and for predicting."""

import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from engine.data.columns import Column, Kind, exact_labels, numbers_of, read_column, split_columns
from engine.data.features import ALLOW_UNKNOWN, MAX_FEATURES, Features, listed, shown, to_keys
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.warnings import ForestWarning

_MAX_EXACT_INTEGER = 2**53
_NEW_LEVEL = float(_MAX_EXACT_INTEGER)  # This is no known level's code.
_MANY_LEVELS = 20

Columns = Iterable[int | str] | None


class _Feature(NamedTuple):
    title: str  # for messages
    kind: Kind
    code_of: dict[Any, float]  # by level. A number that a float holds exactly is its own code.
    had_missing: bool = True
    is_optional: bool = False


class Coding:
    """The names, kinds and levels of the features that a forest was fitted to."""

    def __init__(self, names: list[Hashable] | None, features: list[_Feature]) -> None:
        self.names, self._features = names, features
        self.categorical = [j for j, feature in enumerate(features) if feature.kind == "levels"]
        self.optional = [j for j, feature in enumerate(features) if feature.is_optional]
        self._takes_floats = all(
            kind in ("numbers", "levels") and all(level == code for level, code in code_of.items())
            for _, kind, code_of, *_ in features
        )

    def __len__(self) -> int:
        return len(self._features)

    @property
    def titles(self) -> list[str]:
        """What warnings call each feature."""
        return [str(name) for name in self.names or (f.title for f in self._features)]

    @classmethod
    def learn(cls, X: Any, categorical: Columns, optional: Columns = None) -> tuple[Self, Floats]:
        """Learn the coding from training rows, and return it with those rows encoded."""
        names, given = split_columns(X)
        if not 1 <= len(given) <= MAX_FEATURES:
            shape = (len(X), len(given))
            raise ForestError(
                f"X has {len(given)} feature(s) (shape={shape}) while a minimum of 1 is required. "
                f"A forest takes 1 to {MAX_FEATURES}."
            )
        declared = _positions("categorical", categorical, names, len(given))
        may_lack = _positions("optional", optional, names, len(given))
        features, coded = [], []
        for j, each in enumerate(given):
            title = f"feature {j if names is None else repr(names[j])}"
            column = read_column(each, title)
            # An array has no types, so there a text is a level only if `categorical` says so.
            kind: Kind = "numbers" if column.kind in ("levels", "nothing") else column.kind
            feature = _Feature(title, kind, {})
            if j in declared or (column.kind == "levels" and names is not None):
                feature = _Feature(title, "levels", _levels(column, title, j in declared))
            coded.append(_coded(column, feature))
            had_missing = bool(np.isnan(coded[-1]).any())
            features.append(feature._replace(had_missing=had_missing, is_optional=j in may_lack))
        return cls(names, features), np.column_stack(coded)

    def keys(self, X: Any, features: Features) -> Integers:
        """Encode new rows as keys. Valid rows of plain numbers take a fast path."""
        is_plain = type(X) is np.ndarray or (type(X) is list and X and type(X[0]) is list)
        if self._takes_floats and is_plain:
            try:
                array = np.asarray(X)
                if array.ndim == 2 and array.dtype.kind in "fiub":
                    return to_keys(np.array(array, dtype=np.float64, order="C"), features)
            except ValueError:
                pass  # The general path raises a clearer error.
        return to_keys(self.matrix(X), features)

    def matrix(self, X: Any) -> Floats:
        """Encode new rows. A frame's columns are found by name, and an array's by position."""
        names, given = split_columns(X)
        if names is not None and self.names is not None:
            given = self._by_name(names, given)
        if len(given) != len(self):
            raise ForestError(
                f"X has {len(given)} features, but WilcoxonForest is expecting {len(self)} "
                "features as input."
            )
        pairs = zip(given, self._features, strict=True)
        coded = [_coded(read_column(each, feature.title), feature) for each, feature in pairs]
        return np.ascontiguousarray(np.column_stack(coded))

    def _by_name(self, names: list[Hashable], given: list[Any]) -> list[Any]:
        known, by_name = self.names or [], dict(zip(names, given, strict=True))
        absent = [j for j, name in enumerate(known) if name not in by_name]
        if absent and list(range(len(known))) in (known, names):  # One of the two has no names.
            return given
        if needed := [known[j] for j in absent if j not in self.optional or not given]:
            raise ForestError(f"X lacks the columns {listed(needed)}. It has {listed(names)}.")
        return [by_name[n] if n in by_name else np.full(len(given[0]), np.nan) for n in known]


def _positions(
    argument: str, columns: Iterable[Any] | None, names: list[Hashable] | None, n_features: int
) -> set[int]:
    """Resolve the names and indices in an argument to column positions."""
    if isinstance(columns, str | Integral):
        columns = [columns]
    found = set()
    for column in () if columns is None else columns:
        is_index = isinstance(column, Integral) and not isinstance(column, bool)
        if names and isinstance(column, str) and column in names:
            found.add(names.index(column))
        elif is_index and 0 <= int(column) < n_features:
            if names and int(column) in names and names[int(column)] != column:
                raise ForestError(
                    f"{argument} has {column}, which is one column's position and another's name."
                )
            found.add(int(column))
        else:
            by_name = f", or names among {listed(names)}" if names else ""
            raise ForestError(
                f"{argument} must list column indices from 0 to {n_features - 1}{by_name}, not "
                f"{column!r}."
            )
    return found


def _levels(column: Column, title: str, is_declared: bool) -> dict[Any, float]:
    """Codes follow the sorted labels, so a forest does not depend on a library's level order."""
    if column.kind not in ("numbers", "levels", "nothing"):
        raise ForestError(
            f"{title} holds {column.kind}, which cannot be categorical. Give it as text."
        )
    levels = set(exact_labels(column, title)) - {None}
    if all(isinstance(level, int | float) and abs(level) < _MAX_EXACT_INTEGER for level in levels):
        return {level: float(level) for level in sorted(levels)}
    try:
        ordered = sorted(levels)
    except TypeError:
        raise ForestError(f"{title} mixes numbers and texts. Make it one or the other.") from None
    has_many_undeclared = not is_declared and len(levels) > _MANY_LEVELS
    if has_many_undeclared and sum(map(_is_numeric_text, ordered)) > len(levels) / 2:
        message = (
            f"{title} holds numbers as text, so its {len(levels)} values are unordered levels. "
            "Convert it, or list it in `categorical`."
        )
        warnings.warn(ForestWarning("numbers_as_text", message), stacklevel=4)
    return {level: float(code) for code, level in enumerate(ordered)}


def _coded(column: Column, feature: _Feature) -> Floats:
    title, kind, code_of, had_missing, is_optional = feature
    if kind == "levels" and column.kind in ("numbers", "levels", "nothing"):
        labels = exact_labels(column, title)
        if (unknown := set(labels) - {None, *code_of}) and not is_optional:
            row = next(row for row, label in enumerate(labels) if label in unknown)
            raise ForestError(
                f"Row {row} has {shown(labels[row])}, not one of {title}'s levels: "
                f"{listed([*code_of])}. {ALLOW_UNKNOWN}"
            )
        code_of = code_of | dict.fromkeys(unknown, _NEW_LEVEL)
        values = np.array([code_of.get(label, np.nan) for label in labels], dtype=np.float64)
    elif kind == "numbers" and column.kind in ("numbers", "levels"):
        values = numbers_of(column, f"X ({title}, which is not categorical)")
    elif column.kind == kind or all(label is None for label in column.labels()):
        values = column.values.astype(np.float64)
    else:
        raise ForestError(f"X has {column.kind} for {title}, which had {kind} in training.")
    if not (had_missing or is_optional) and (is_missing := np.isnan(values)).any():
        raise ForestError(
            f"Row {is_missing.argmax()} has NaN, but {title} was never missing in training. "
            f"{ALLOW_UNKNOWN}"
        )
    return values


def _is_numeric_text(label: object) -> bool:
    with suppress(ValueError):
        return isinstance(label, str) and bool(np.isfinite(float(label)))
    return False
