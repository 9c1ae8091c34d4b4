"""Reading the outcome, patient ids and weights that a caller passes, in any of their forms."""

import re
import sys
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from engine.data.columns import as_floats, exact_labels, read_column
from engine.data.features import hash_values, listed
from engine.data.follow_up import overlapping_rows
from engine.data.observations import MAX_CAUSES, Observations, codes_of_events, observe
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.warnings import ForestWarning

_MAX_REPEATED_ROWS = 200_000
_CENSORED_FIELD = re.compile(r"(?:is_?)?(?:(?:right_?)?censored|cnsr|alive)", re.IGNORECASE)


def read_observations(
    y: Any,
    censoring: Any,
    event: Any,
    groups: Any = None,
    *,
    upper: Any = None,
    entry: Any = None,
    causes: Integers | None = None,
) -> Observations:
    """Read ``y`` with whatever says how it was observed. ``causes`` are from `number_causes`."""
    if y is None:
        raise ForestError("A forest requires y to be passed, but the target y is None.")
    ids = None if groups is None else exact_labels(read_column(groups, "groups"), "groups")
    if upper is not None:
        if is_structured(y) or any(given is not None for given in (censoring, event, causes)):
            raise ForestError(
                "upper says itself which results are censored, so it takes no censoring or event. "
                "Competing risks are not estimated from interval-censored times."
            )
        if entry is not None:
            raise ForestError("Late entry is not supported for interval-censored times.")
        return _read_intervals(as_floats(_flat(y), "y"), upper, ids)
    if causes is not None:
        if event is not None or censoring is not None or is_structured(y):
            raise ForestError("cause is 0 for a censored time, so it takes no event or censoring.")
        event = _one_for_each("cause", causes, len(_flat(y))) > 0
    observed = replace(
        _read_results(y, censoring, event, ids, is_time=entry is not None), causes=causes
    )
    return observed if entry is None else _with_entries(observed, entry)


def read_causes(given: Any) -> list[Hashable]:
    """Read each row's cause. 0 means censored."""
    labels = exact_labels(read_column(given, "cause"), "cause")
    if None in labels:
        raise ForestError(f"cause[{labels.index(None)}] is missing. Give 0 for a censored time.")
    return [0 if label == "0" else label for label in labels]


def distinct_causes(labels: Sequence[Any]) -> list[Hashable]:
    """The causes that occur, in order."""
    causes = sorted(set(labels) - {0}, key=lambda label: (isinstance(label, str), label))
    if not 1 <= len(causes) <= MAX_CAUSES:
        raise ForestError(f"cause must have 1 to {MAX_CAUSES} values beside 0, not {len(causes)}.")
    if len(causes) == len(set(labels)) and any(isinstance(label, str) for label in causes):
        raise ForestError(f"cause has only {listed(causes)}. Give 0 for a censored time.")
    return causes


def number_causes(labels: Sequence[Hashable], causes: Sequence[Hashable]) -> Integers:
    """Number each row's cause from 1, by its position among ``causes``."""
    numbers = {0: 0} | {cause: number for number, cause in enumerate(causes, start=1)}
    if unknown := [label for label in dict.fromkeys(labels) if label not in numbers]:
        raise ForestError(f"cause has {listed(unknown)}, but the causes are {listed(causes)}.")
    return np.array([numbers[label] for label in labels], np.int64)


def read_weights(given: Any, n_rows: int) -> Floats:
    """Read and check ``sample_weight``."""
    weights = _one_for_each("sample_weight", given, n_rows)
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = is_bad.argmax()
        raise ForestError(f"sample_weight[{row}] is {weights[row]}, not a finite number from 0 up.")
    if not weights.any():
        raise ForestError("sample_weight is all zero. At least one weight must be positive.")
    return weights


def _one_for_each(name: str, given: Any, n_rows: int) -> Floats:
    if len(numbers := as_floats(given, name)) != n_rows:
        raise ForestError(f"{name} has {len(numbers)} rows, but y has {n_rows}.")
    return numbers


def _read_intervals(y: Floats, given: Any, ids: Any) -> Observations:
    lower = np.where(np.isnan(y), -np.inf, y + 0.0)
    upper = np.nan_to_num(
        _one_for_each("upper", given, len(y)) + 0.0, True, np.inf, np.inf, -np.inf
    )
    if (is_bad := (lower > upper) | (np.isinf(lower) & np.isinf(upper))).any():
        row = is_bad.argmax()
        raise ForestError(
            f"Row {row} has the interval ({lower[row]}, {upper[row]}]. It needs a finite end, and "
            "y may not be over upper."
        )
    return replace(observe(np.zeros(len(y)), None, ids), lower=lower, upper=upper).as_intervals()


def _with_entries(observed: Observations, given: Any) -> Observations:
    entries = _one_for_each("entry", given, len(observed))
    if np.isinf(observed.lower).any():
        raise ForestError("Late entry is not supported for left-censored times.")
    if (is_bad := ~((entries == 0) | ((entries > 0) & (entries < observed.values)))).any():
        row = is_bad.argmax()
        raise ForestError(
            f"entry[{row}] is {entries[row]}, and y[{row}] is {observed.values[row]}. A row must "
            "enter at 0 or later, and before its time."
        )
    observed = observed.with_entries(entries)
    if (is_overlapping := overlapping_rows(observed)).any():
        row = is_overlapping.argmax()
        raise ForestError(
            f"Row {row} overlaps another row of the same patient, who would be at risk twice."
        )
    return observed


def _read_results(y: Any, censoring: Any, event: Any, ids: Any, *, is_time: bool) -> Observations:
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
    if (is_time or event is not None) and (values < 0).any():
        row = np.argmax(values < 0)
        raise ForestError(f"y[{row}] is {values[row]}, and a time cannot be before the start.")
    return observe(values, censoring, ids)


def weighted_rows(X: Floats, observed: Observations, given: Any) -> tuple[Floats, Observations]:
    """Apply ``sample_weight`` to some rows. Under censoring, whole numbers repeat their rows.

    The censoring model depends on the sample's size, so only that equals repeated rows exactly.
    """
    weights = np.ones(len(observed)) if given is None else read_weights(given, len(observed))
    if len(X) != len(observed):
        raise ForestError(f"X has {len(X)} rows, but y has {len(observed)}.")
    is_small = weights.sum() <= max(_MAX_REPEATED_ROWS, len(X))
    if is_small and (weights % 1 == 0).all() and not observed.is_exact.all():
        rows = np.repeat(np.arange(len(X)), weights.astype(np.int64))
        return X[rows], replace(observed[rows], patients=_copies(X[rows], observed[rows]))
    return X[weights > 0], observed[weights > 0].with_weights(weights[weights > 0])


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
        if y.dtype[0].kind == "b" and _CENSORED_FIELD.fullmatch(fields[0]):
            raise ForestError(
                f"The first field of y must be True for an event, but it is named {fields[0]!r}. "
                f"If True means censored, give the times as y, and event=~y[{fields[0]!r}]."
            )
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
