"""Features as integers: keys to send any row down a tree, and dense codes to grow one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.errors import ForestError
from engine.kernels.compiling import choose, inline_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers, end_to_end, frozen, row_dtype

MAX_FEATURES = 1 << 13
MISSING_KEY = np.iinfo(np.int64).max
ALLOW_UNKNOWN = "To allow that, list it in fit(optional=)."
_MAGNITUDE_BITS = np.iinfo(np.int64).max
_LEVELS_SHOWN = 20
_MIN_ROWS_COMPARED = 32
_ODD_MULTIPLIER = 0x1E3779B97F4A7C15


class Features(NamedTuple):
    """What a forest must know of its features to accept a row."""

    is_categorical: Booleans  # (features,)
    had_missing: Booleans  # (features,)
    levels: Floats  # each categorical feature's sorted levels, end to end
    level_starts: Integers  # (features + 1,)
    is_optional: Booleans  # (features,) whether it may be missing, or a new level, in any case

    @property
    def can_be_unknown(self) -> Booleans:
        """(features,): whether a row may lack each."""
        return self.had_missing | self.is_optional


class Codes(NamedTuple):
    """Training features as dense ranks. A missing value takes the code after the last."""

    by_feature: Indices  # (features, rows) quicker for a node that has many of the rows
    by_row: Indices  # (rows, features) the same, quicker for one that has few
    values: Floats  # each feature's sorted distinct values, end to end
    value_starts: Integers  # (features + 1,)
    is_categorical: Booleans  # (features,)


def describe_features(
    X: Floats, categorical: Sequence[int], optional: Sequence[int] = ()
) -> Features:
    """Learn each feature's levels, and whether it can be missing."""
    n_features = X.shape[1]
    is_categorical = np.isin(np.arange(n_features), categorical)
    is_missing = np.isnan(X)
    levels = [np.unique(X[is_categorical[j] & ~is_missing[:, j], j]) for j in range(n_features)]
    had_missing, is_optional = is_missing.sum(axis=0) > 0, np.isin(np.arange(n_features), optional)
    return frozen(Features(is_categorical, had_missing, *end_to_end(levels), is_optional))


def missing_keys(features: Features) -> Integers:
    """(features,): the key of a missing value. A new level has the key after it."""
    return np.where(features.is_categorical, np.diff(features.level_starts), MISSING_KEY)


def is_unknown(keys: Integers, features: Features) -> Booleans:
    """(rows, features): whether each key stands for a missing value or a new level."""
    return keys >= missing_keys(features)


def to_codes(X: Floats, features: Features) -> Codes:
    """Rank each feature once, so that no node has to sort."""
    of_row = np.empty(X.shape[::-1], dtype=row_dtype(len(X)))
    distinct = []
    for j, column in enumerate(X.T):
        values, of_row[j] = np.unique(column, return_inverse=True)  # NaN sorts last.
        distinct.append(values[~np.isnan(values)])
    return frozen(Codes(of_row, of_row.T.copy(), *end_to_end(distinct), features.is_categorical))


def to_keys(X: Floats, features: Features) -> Integers:
    """Return (rows, features) keys: a number's `order_key`, or a level's code."""
    n_features = len(features.is_categorical)
    if X.shape[1] != n_features:
        raise ForestError(f"X has {X.shape[1]} features, but the forest has {n_features}.")
    keys = np.empty(X.shape, dtype=np.int64)
    refused = _write_keys(X, features, keys)
    if refused >= 0:
        raise _cell_error(X, features, *divmod(refused, X.shape[1]))
    return keys


def hash_rows(rows: Integers) -> Integers:
    """(rows,): a 64-bit hash of each row."""
    return np.asarray((rows ^ (rows >> 32)) @ np.cumprod(np.full(rows.shape[1], _ODD_MULTIPLIER)))


def hash_values(rows: Floats) -> Integers:
    """`hash_rows` for numbers. All missing values are equal, as are both zeros."""
    return hash_rows(np.where(np.isnan(rows), np.nan, rows + 0.0).view(np.int64))


def distinct_rows(keys: Integers) -> tuple[Integers, Integers] | None:
    """Deduplicate rows: return `np.unique`'s index and inverse, or None if few rows repeat.

    With few, coarse features, leaves are large and predictions slow, but most rows are alike.
    """
    if len(keys) < _MIN_ROWS_COMPARED:
        return None
    _, firsts, inverse = np.unique(hash_rows(keys), return_index=True, return_inverse=True)
    is_worth_it = len(firsts) < 0.9 * len(keys) and (keys[firsts[inverse]] == keys).all()
    return (firsts, inverse) if is_worth_it else None


@inline_kernel
def order_key(value: float) -> int:
    """Map a double to an integer of the same order, so one record type holds every split."""
    bits = np.float64(value + 0.0).view(np.int64)
    return int(bits ^ ((bits >> 63) & _MAGNITUDE_BITS))


@inline_kernel
def value_of_key(key: int) -> float:
    """The inverse of `order_key`."""
    return float(np.int64(key ^ ((key >> 63) & _MAGNITUDE_BITS)).view(np.float64))


def keys_of_values(values: Floats) -> Integers:
    """`order_key` for an array."""
    bits = (values + 0.0).view(np.int64)
    return bits ^ ((bits >> 63) & _MAGNITUDE_BITS)


def values_of_keys(keys: Integers) -> Floats:
    """`value_of_key` for an array."""
    return (keys ^ ((keys >> 63) & _MAGNITUDE_BITS)).view(np.float64)


@kernel
def _write_keys(X: Floats, features: Features, keys: Integers) -> int:
    """Fill ``keys``; return the flat index of the first cell that has none, or -1."""
    n_rows, n_features = X.shape
    for row in range(n_rows):
        for j in range(n_features):
            value, is_optional = X[row, j], features.is_optional[j]
            if np.isinf(value) or (
                np.isnan(value) and not (features.had_missing[j] or is_optional)
            ):
                return int(row * n_features + j)
            if not features.is_categorical[j]:
                keys[row, j] = MISSING_KEY if np.isnan(value) else order_key(value)
                continue
            levels = features.levels[features.level_starts[j] : features.level_starts[j + 1]]
            code = len(levels) if np.isnan(value) else count_below(levels, value)
            if not np.isnan(value) and (code == len(levels) or levels[code] != value):
                if not is_optional:
                    return int(row * n_features + j)
                code = len(levels) + 1
            keys[row, j] = code
    return -1


@inline_kernel
def count_below(ascending: Floats | Indices, value: float) -> int:
    """How many elements of a sorted array are less than ``value``."""
    low, size = 0, len(ascending)
    while size > 1:  # This binary search has no branch to mispredict.
        half = size >> 1
        is_below = ascending[np.uint64(low + half - 1)] < value
        low, size = choose(is_below, low + half, low), size - half
    return int(low + (size > 0 and ascending[low] < value))


def _cell_error(X: Floats, features: Features, row: int, j: int) -> ForestError:
    cell, value = f"X[{row}, {j}]", X[row, j]
    if np.isinf(value):
        return ForestError(f"{cell} is {value}. Features must be finite, or NaN where missing.")
    if np.isnan(value):
        return ForestError(
            f"{cell} is missing, but feature {j} was never missing in training. {ALLOW_UNKNOWN}"
        )
    levels = features.levels[features.level_starts[j] : features.level_starts[j + 1]].tolist()
    return ForestError(
        f"{cell} is {shown(float(value))}, not one of feature {j}'s levels: {listed(levels)}. "
        f"{ALLOW_UNKNOWN}"
    )


def shown(label: object) -> str:
    """Format a level or a column name for a message."""
    return repr(label).removesuffix(".0")


def listed(labels: Sequence[object]) -> str:
    """Format the first few of some levels or column names for a message."""
    return ", ".join(map(shown, labels[:_LEVELS_SHOWN])) + ", ..." * (len(labels) > _LEVELS_SHOWN)
