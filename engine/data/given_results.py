"""Reading the outcome, patient ids and weights that a caller passes, in any of their forms."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from engine.data.columns import as_floats, exact_labels, read_column
from engine.data.features import hash_values
from engine.data.observations import Observations, codes_of_events, observe
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.warnings import ForestWarning

_MAX_REPEATED_ROWS = 200_000


def read_observations(y: Any, censoring: Any, event: Any, groups: Any = None) -> Observations:
    """Read ``y`` with its ``censoring`` or its ``event``, or a ``y`` that holds both."""
    if y is None:
        raise ForestError("A forest requires y to be passed, but the target y is None.")
    if is_structured(y):
        y, censoring, event = _unpacked(y, y.dtype.names, censoring is None and event is None)
    if event is not None:
        if censoring is not None:
            raise ForestError("Give event or censoring, not both.")
        happened = as_floats(event, "event")
        if not np.isin(happened, (0, 1)).all():
            raise ForestError("event must be 1 or True for the event, and 0 or False if censored.")
        censoring = codes_of_events(happened == 1)
    elif censoring is not None:
        column = read_column(censoring, "censoring")
        if any(isinstance(label, bool) for label in set(column.labels())):
            raise ForestError(
                "censoring must be -1 (below the limit in y), 0 (exact) or +1 (above). For True "
                "where the event happened, use event=."
            )
        censoring = as_floats(censoring, "censoring")
    values = as_floats(_flat(y), "y")
    if event is not None and len(censoring) != len(values):
        raise ForestError(f"event has {len(censoring)} rows, but y has {len(values)}.")
    ids = None if groups is None else exact_labels(read_column(groups, "groups"), "groups")
    return observe(values, censoring, ids)


def weighted_rows(X: Floats, observed: Observations, given: Any) -> tuple[Floats, Observations]:
    """Apply ``sample_weight`` to some rows. Under censoring, whole numbers repeat their rows.

    The censoring model depends on the sample's size, so only that equals repeated rows exactly.
    """
    weights = np.ones(len(observed)) if given is None else as_floats(given, "sample_weight")
    is_usable = np.isfinite(weights).all() and (weights >= 0).all() and weights.any()
    if not (is_usable and len(weights) == len(observed) == len(X)):
        raise ForestError(
            "X, y and sample_weight must have the same rows, and no weight be negative or infinite."
        )
    is_small = weights.sum() <= max(_MAX_REPEATED_ROWS, len(X))
    if is_small and (weights % 1 == 0).all() and not observed.is_exact.all():
        rows = np.repeat(np.arange(len(X)), weights.astype(np.int64))
        return X[rows], replace(observed[rows], patients=_copies(X[rows], observed[rows]))
    return X[weights > 0], replace(observed, weights=weights)[weights > 0]


def _copies(X: Floats, observed: Observations) -> Integers:
    """Take a row's copies for one patient, or they would predict each other's censoring.

    Where the features are so coarse that patients share them, equal rows are different patients.
    """
    rows = np.column_stack([X, observed.lower, observed.upper])
    _, firsts, inverse = np.unique(hash_values(rows), return_index=True, return_inverse=True)
    is_coarse = len(np.unique(hash_values(X))) < 0.9 * len(firsts)
    return np.arange(len(X)) if is_coarse else firsts[inverse]


def is_structured(y: Any) -> bool:
    """Whether ``y`` holds each result's censoring too."""
    return isinstance(y, np.ndarray) and bool(y.dtype.names)


def warn_if_misaligned(X: Any, **others: Any) -> None:
    """Warn if pandas indexes differ in order, because rows are paired by position."""
    index: Any = getattr(X, "index", None)
    for name, other in others.items():
        theirs: Any = getattr(other, "index", None)
        is_pandas = hasattr(index, "equals") and hasattr(theirs, "equals")
        differs = is_pandas and len(theirs) == len(index) and not theirs.equals(index)
        if differs and theirs.isin(index).all():
            message = f"{name} has the index of X in another order. Rows are paired by position."
            warnings.warn(ForestWarning("misaligned_index", message), stacklevel=3)


def _unpacked(y: Any, fields: tuple[str, ...], is_alone: bool) -> tuple[Any, Any, Any]:
    """Unpack scikit-survival's (event, time) array, or one of results and their `censoring`."""
    if is_alone and len(fields) == 2:
        if "censoring" in fields:
            return y[fields[1 - fields.index("censoring")]], y["censoring"], None
        if y.dtype[0].kind == "b":
            return y[fields[1]], None, y[fields[0]]
    raise ForestError(
        "A structured y has two fields, and stands alone: a boolean event and then the time, or "
        "the result and `censoring`."
    )


def _flat(y: Any) -> Any:
    if not hasattr(y, "dtype") and not isinstance(y, list | tuple):
        y = np.asarray(y)
    if getattr(y, "ndim", 1) == 2 and y.shape[1] == 1:
        exceptions = sys.modules.get("sklearn.exceptions")
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected.",
            exceptions.DataConversionWarning if exceptions else UserWarning,
            stacklevel=4,
        )
        return y[:, 0]
    return y
