"""The array types that the engine passes around, named once."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Censoring = NDArray[np.int8]
Indices = NDArray[Any]
"""Unsigned indices of rows, results or codes. numba skips its negative-index test on these."""
Records = NDArray[Any]
Arrays = TypeVar("Arrays", bound=tuple[NDArray[Any], ...])

_MAX_ROWS_IN_16_BITS = np.iinfo(np.int16).max


def row_dtype(n_rows: int) -> np.dtype[Any]:
    """The narrowest type that numbers these training rows. It halves a small forest's size."""
    return np.dtype(np.uint16 if n_rows <= _MAX_ROWS_IN_16_BITS else np.uint32)


def freeze(*arrays: NDArray[Any]) -> None:
    """Make arrays read-only, as mapped ones are, so that both use the same compiled kernels."""
    for array in arrays:
        array.flags.writeable = False


def frozen(arrays: Arrays) -> Arrays:
    """Apply `freeze` to a named tuple of arrays, and return it."""
    freeze(*arrays)
    return arrays


(NO_FLOATS,) = frozen((np.empty(0),))
"""Stands for an optional array that is absent, so that kernels keep one signature."""


def aligned_records(size: int, dtype: np.dtype[Any]) -> Records:
    """Allocate records that start at a multiple of their size, so none spans two cache lines."""
    memory = np.empty((size + 1) * dtype.itemsize, np.uint8)
    return np.ndarray(size, dtype, memory, offset=-memory.ctypes.data % dtype.itemsize)


def end_to_end(arrays: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], Integers]:
    """Concatenate arrays. Also return the offset of each, followed by the total length."""
    return np.concatenate(arrays), np.cumsum([0, *map(len, arrays)], dtype=np.int64)


def stack_parts(parts: Iterable[Sequence[NDArray[Any]]], n_rows: int) -> list[NDArray[Any]]:
    """Concatenate each of the arrays that the parts have, without holding all parts at once."""
    wholes, start = list[NDArray[Any]](), 0
    for part in parts:
        wholes = wholes or [np.empty((n_rows, *array.shape[1:]), array.dtype) for array in part]
        for whole, array in zip(wholes, part, strict=True):
            whole[start : start + len(array)] = array
        start += len(part[0])
    return wholes


def longest_span(starts: Integers) -> int:
    """The length of the longest of some arrays that lie end to end, given their offsets."""
    return int(starts[1] if len(starts) == 2 else np.diff(starts).max(initial=0))
