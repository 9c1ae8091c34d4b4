"""Reading arrays, lists, masked arrays and data frames as plain columns."""

import math
from collections.abc import Hashable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.errors import ForestError, NotAValueError
from engine.kernels.dtypes import Floats

Kind = Literal["numbers", "levels", "dates", "dates with a time zone", "durations", "nothing"]
_SECONDS_IN_A_DAY = 86_400


class Column(NamedTuple):
    """Numbers keep their type, and so every digit. Times are days. Missing is NaN or None."""

    kind: Kind
    values: NDArray[Any]

    def labels(self) -> list[Any]:
        """Return the values as Python objects, with None for missing."""
        items = self.values.tolist()
        if self.values.dtype.kind in "fiub" and not np.isnan(self.values).any():
            return list(items)
        values = (item.item() if isinstance(item, np.number | np.bool_) else item for item in items)
        return [None if _is_missing(value) else value for value in values]


def exact_labels(column: Column, name: str) -> list[Any]:
    """Read a column of codes or ids. A float too large to hold every digit is refused."""
    labels, dtype = column.labels(), column.values.dtype
    limit = 2 ** (np.finfo(dtype if dtype.kind == "f" else float).nmant + 1)
    for label in set(labels):
        if isinstance(label, float) and limit <= abs(label) < np.inf:
            raise ForestError(
                f"{name} has {label:.0f} as a float, which cannot tell it from its neighbours. "
                "Give such codes as whole numbers or as text."
            )
    return labels


def split_columns(X: Any) -> tuple[list[Hashable] | None, list[Any]]:
    """Return the column names (None unless X is a frame), and the columns for `read_column`."""
    if hasattr(type(X), "columns"):
        import narwhals  # Slow to import, and a server never needs it.

        try:
            frame = narwhals.from_native(X, eager_only=True)
        except (TypeError, ValueError) as error:
            raise ForestError(f"X cannot be read as a data frame: {error}") from None
        return list(frame.columns), list(frame.iter_columns())
    if hasattr(X, "tocsr"):
        raise ForestError("X is sparse, which is not supported. Pass X.toarray().")
    array = _as_array(X)
    if array.ndim != 2:
        raise ForestError(
            f"X must have the shape (rows, features), not {array.shape}. Reshape your data: "
            "one patient is [[...]]."
        )
    return None, list(array.T)


def read_column(given: Any, name: str) -> Column:
    """Read one column of `split_columns`, or any flat list, array or series."""
    if not isinstance(given, np.ndarray | list | tuple) and hasattr(given, "dtype"):
        import narwhals

        series = narwhals.from_native(given, series_only=True, pass_through=True)
        if isinstance(series, narwhals.Series):
            return _read_series(series, name)
    if isinstance(given, list | tuple):
        given = np.array(given, dtype=object)
    array = np.asanyarray(given)
    if array.ndim != 1:
        raise ForestError(f"{name} must have the shape (rows,), not {array.shape}.")
    if np.ma.isMaskedArray(array):
        array = np.ma.getdata(array).copy()
        if (mask := np.ma.getmaskarray(given)).any():
            array = array if array.dtype.kind in "fmM" else array.astype(object)
            array[mask] = None
    match array.dtype.kind:
        case "b" | "i" | "u" | "f":
            return Column("numbers", array)
        case "M" | "m":
            return Column("dates" if array.dtype.kind == "M" else "durations", _days(array, name))
        case "c":
            raise ForestError(f"Complex data not supported, but {name} has some.")
    return _read_objects(array.astype(object), name)


def as_floats(given: Any, name: str) -> Floats:
    """Read a flat list of numbers, NaN where missing. Times have no unit, so are refused."""
    return numbers_of(read_column(given, name), name)


def as_levels(given: Any) -> Floats:
    """Read and check quantile levels."""
    levels = as_numbers("levels", given)
    if (listed := levels.tolist()) and not 0 < min(listed) <= max(listed) < 1:
        raise ForestError(f"levels must be between 0 and 1, exclusive, not {listed}.")
    return levels


def as_numbers(name: str, given: Any) -> Floats:
    """Read one number or a flat list of them, without NaN."""
    try:
        numbers = np.array(given, ndmin=1)
    except (TypeError, ValueError):
        raise ForestError(f"{name} must be a list of numbers, not {given!r}.") from None
    if numbers.dtype.kind not in "fiu" or isinstance(given, np.ma.MaskedArray):
        numbers = as_floats(np.atleast_1d(given), name)
    if numbers.ndim != 1 or any(map(math.isnan, numbers.tolist())):
        raise ForestError(f"{name} must be a flat list of numbers, without NaN.")
    return numbers.astype(np.float64, copy=False)


def numbers_of(column: Column, name: str) -> Floats:
    """Convert a column to floats. Numbers written as text are accepted."""
    if column.kind not in ("numbers", "levels", "nothing"):
        raise ForestError(
            f"{name} must hold numbers, not {column.kind}. Choose a unit: for days, divide a "
            'duration by np.timedelta64(1, "D").'
        )
    try:
        return np.array(column.values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ForestError(f"{name} must hold numbers: {error}") from None


def _as_array(X: Any) -> NDArray[Any]:
    if not isinstance(X, list | tuple):
        return X if np.ma.isMaskedArray(X) else np.asarray(X)
    if any(hasattr(row, "keys") for row in X):
        raise ForestError("X is a list of rows that have names. Make a data frame of them.")
    dtypes = {getattr(row, "dtype", None) for row in X} - {None}
    if len(dtypes) == 1 and len({np.shape(row) for row in X}) == 1:
        return np.ma.array(X)
    return np.array(X, dtype=object)  # An 18-digit code beside a float then keeps its digits.


def _read_series(series: Any, name: str) -> Column:
    import narwhals

    dtype = series.dtype
    if dtype == narwhals.Datetime and dtype.time_zone:
        in_utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return Column("dates with a time zone", read_column(in_utc.to_numpy(), name).values)
    is_plain_integer = dtype.is_integer() and dtype != narwhals.Int128 and not series.null_count()
    if dtype.is_float() or dtype in (narwhals.Datetime, narwhals.Duration) or is_plain_integer:
        return read_column(series.to_numpy(), name)
    objects = np.fromiter(series.to_list(), dtype=object, count=len(series))
    if dtype in (narwhals.Categorical, narwhals.Enum):
        return Column("levels", _with_none_for_missing(objects))
    return _read_objects(objects, name)


def _read_objects(objects: NDArray[Any], name: str) -> Column:
    objects = _with_none_for_missing(objects)
    present = [value for value in objects.tolist() if value is not None]
    kinds = {_kind_of(value, name) for value in present}
    if kinds == {"numbers", "levels"}:
        return Column("levels", objects)
    if len(kinds) > 1:
        raise ForestError(f"{name} mixes {' and '.join(sorted(kinds))}.")
    kind: Kind = kinds.pop() if kinds else "nothing"
    if kind == "dates with a time zone":
        objects = np.array([time and time.astimezone(UTC).replace(tzinfo=None) for time in objects])
    if kind in ("numbers", "levels", "nothing"):
        return Column(kind, objects)
    return Column(kind, _days(objects.astype("m8[us]" if kind == "durations" else "M8[us]"), name))


def _kind_of(value: object, name: str) -> Kind:
    if isinstance(value, timedelta | np.timedelta64):
        return "durations"
    if isinstance(value, Real | Decimal | np.bool_):
        return "numbers"
    if isinstance(value, str | bytes) or type(value).__name__ == "Interval":  # from pandas.cut
        return "levels"
    if isinstance(value, date | np.datetime64):
        return "dates with a time zone" if isinstance(value, datetime) and value.tzinfo else "dates"
    raise NotAValueError(
        f"{name} has a {type(value).__name__}, but each value of an argument must be a string, a "
        "number or a time."
    )


def _with_none_for_missing(objects: NDArray[Any]) -> NDArray[Any]:
    objects = objects.copy()
    objects[np.fromiter(map(_is_missing, objects), dtype=bool, count=len(objects))] = None
    return objects


def _is_missing(value: Any) -> bool:
    """Whether a value is None, NaN, NaT, pandas's NA or a masked value."""
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return True
    return not isinstance(value, np.ndarray) and bool(value != value)  # noqa: PLR0124


def _days(times: NDArray[Any], name: str) -> Floats:
    """Convert times to days. Whole seconds are split off, so every unit gives the same bits."""
    if times.dtype.kind == "m" and np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):
        raise ForestError(f"{name} has durations in a unit of no fixed length. Give days.")
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    rest = (times - seconds).astype("m8[ns]").astype(np.int64) / 1e9
    return np.where(np.isnat(times), np.nan, (seconds.astype(np.int64) + rest) / _SECONDS_IN_A_DAY)
