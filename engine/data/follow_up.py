"""Late entry and start/stop rows: who is at risk when, and what rows of one patient must obey."""

import numpy as np

from engine.data.observations import Observations
from engine.kernels.dtypes import Booleans, Floats, Integers

_FEWEST_AT_RISK, _ROWS_FOR_EACH_AT_RISK = (3, 10), 20


def fewest_at_risk(n_rows: int) -> int:
    """The smallest risk set from which a hazard is estimated."""
    return int(np.clip(n_rows // _ROWS_FOR_EACH_AT_RISK, *_FEWEST_AT_RISK))


def first_supported_entry(entries: Floats, exits: Floats) -> float:
    """The entry time from which enough rows stay at risk, up to the largest risk set.

    Before it, one event could take a product-limit estimate most of the way to zero.
    """
    times, n_entered = np.unique(entries, return_counts=True)
    entered, exits = n_entered.cumsum(), np.sort(exits)
    at_risk = entered - exits.searchsorted(times, "right")
    least_before_next = entered[:-1] - exits.searchsorted(times[1:])
    peak, fewest = at_risk.argmax(), min(fewest_at_risk(len(exits)), at_risk.max())
    return float(times[np.flatnonzero(least_before_next[:peak] < fewest).max(initial=-1) + 1])


def overlapping_rows(observed: Observations) -> Booleans:
    """Which rows start before the same patient's previous row has stopped."""
    earlier, later = _consecutive_rows(observed)
    is_overlapping = np.zeros(len(observed), bool)
    if observed.entries is not None:
        is_overlapping[later] = observed.entries[later] < observed.values[earlier]
    return is_overlapping


def has_recurrent_events(observed: Observations) -> bool:
    """Whether some patient has a start/stop row after one that ended in the event."""
    return bool(observed.is_exact[_consecutive_rows(observed)[0]].any())


def changing_features(X: Floats, observed: Observations) -> list[int]:
    """The features whose known values differ between consecutive start/stop rows of a patient."""
    earlier, later = (X[rows] for rows in _consecutive_rows(observed))
    return np.flatnonzero(((earlier < later) | (earlier > later)).any(axis=0)).tolist()


def _consecutive_rows(observed: Observations) -> tuple[Integers, Integers]:
    """Each pair of a patient's rows that follow each other. Without entry times there is none."""
    if observed.entries is None:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order = np.lexsort((observed.entries, observed.patients))
    is_same = observed.patients[order[1:]] == observed.patients[order[:-1]]
    return order[:-1][is_same], order[1:][is_same]
