"""Sentinel, heaping and leakage checks on columns of numbers."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from app.tables.results import format_number
from engine.kernels import Floats

_MIN_ROWS_AT_A_LIMIT, _MIN_SHARE_AT_A_LIMIT = 10, 0.03
_CODE = re.compile(r"-?(?:9+[5-9]|9+\.9+|88+|77+|666+)|-[6-9]")
_NEIGHBOURS = 5
_FEW_VALUES = 10
_SAMPLE_ROWS = 2000


class ValueCounts(NamedTuple):
    """A column's distinct numbers, increasing, and how often each occurs."""

    values: Floats
    counts: np.ndarray

    @classmethod
    def of(cls, numbers: Floats) -> "ValueCounts":
        """Count each distinct number, ignoring NaN."""
        return cls(*np.unique(numbers[~np.isnan(numbers)], return_counts=True))

    def excess(self, at: int) -> float:
        """How many times as common one value is as the commonest of its neighbours."""
        near = [*self.counts[max(0, at - _NEIGHBOURS) : at], *self.counts[at + 1 :][:_NEIGHBOURS]]
        return float(self.counts[at] / max(near, default=1))

    def share(self, at: int) -> float:
        """The share of the numbers that have one value."""
        return float(self.counts[at] / self.counts.sum())


def heaping_at_limit(counted: ValueCounts, limit: float) -> float:
    """The share of numbers that equal a stated limit, if that is more than chance; or 0."""
    for at in np.flatnonzero(counted.values == limit).tolist():
        if counted.counts[at] >= 3 and counted.share(at) >= 0.02 and counted.excess(at) >= 3:
            return counted.share(at)
    return 0


def heaping_at_end(counted: ValueCounts, side: int) -> float:
    """The share at the lowest (-1) or highest (1) value, if it stands out like a limit; or 0.

    Zero is seldom a limit, nor is the 1 from which counts begin.
    """
    at = 0 if side < 0 else len(counted.values) - 1
    if len(counted.values) <= _NEIGHBOURS + 1 or counted.values[at] == 0:
        return 0
    is_a_count = counted.values[at] == 1 and _are_whole(counted.values)
    stands_out = counted.counts[at] >= 5 and counted.share(at) >= 0.05 and counted.excess(at) >= 5
    return counted.share(at) if stands_out and not is_a_count else 0


def negative_sentinels(counted: ValueCounts) -> list[float]:
    """Find a few negative whole numbers that stand apart from otherwise non-negative results."""
    negative, others = counted.values[counted.values < 0], counted.values[counted.values >= 0]
    if not 0 < len(negative) <= 12 or len(others) <= _NEIGHBOURS or not _are_whole(negative):
        return []
    step = (others[_NEIGHBOURS] - others[0]) / _NEIGHBOURS
    low, high = np.quantile(others, [0.1, 0.9])
    are_round = all(len(f"{-x:.0f}".rstrip("0")) <= 2 or is_sentinel(x) for x in negative)
    is_skewed = are_round and others[0] > 0 and high >= 20 * low and np.median(others) < high / 4
    is_apart = others[0] - negative[-1] > 5 * step and (counted.counts[0] > 1 or are_round)
    return negative.tolist() if is_skewed or is_apart else []


def sentinel_values(counted: ValueCounts) -> list[float]:
    """Find sentinels such as 999 beyond all other values, or else a repeated extreme outlier."""
    if found := survey_codes(counted):
        return found
    values, counts = counted
    ends = {*range(min(4, len(values))), *range(max(0, len(values) - 4), len(values))}
    suspects = sorted(at for at in ends if is_sentinel(values[at]))
    rest, found = np.delete(values, suspects), []
    for at in suspects if len(rest) >= 2 else ():
        gap, span = _gap_and_span(values[at], rest)
        if counts[at] == 1:
            is_far = gap > span and abs(values[at]) > 98
        else:
            is_heaped = gap > 0 and abs(values[at]) > 900 and counted.excess(at) >= 3
            is_far = is_heaped or gap > span * (0.5 if len(rest) > _NEIGHBOURS else 2)
        if is_far:
            found.append(float(values[at]))
    if found or len(values) <= 8:
        return found
    for at in (0, -1):
        gap, span = _gap_and_span(values[at], np.delete(values, at))
        if counts[at] >= 3 and gap > 3 * span and values[at] != 0:
            return [float(values[at])]
    return []


def survey_codes(counted: ValueCounts) -> list[float]:
    """Find 7, 8 or 9 above a short scale, where questionnaires put "refused" and "unknown"."""
    is_code = np.isin(counted.values, (7, 8, 9))
    scale, counts = counted.values[~is_code], counted.counts[~is_code]
    if len(scale) < 2 or scale[0] not in (0, 1) or scale[-1] > 5 or (np.diff(scale) != 1).any():
        return []
    # A count thins out before its first gap, and a scale does not.
    is_scale = counts[-1] >= (5 if scale[-1] < 5 else max(10, 0.05 * counts.sum()))
    are_few = counted.counts[is_code].sum() < 0.4 * counts.sum()
    return counted.values[is_code].tolist() if is_scale and are_few else []


def _gap_and_span(value: float, others: Floats) -> tuple[float, float]:
    """How far a value lies outside the range of some sorted others, and that range's width."""
    low, high = float(others[0]), float(others[-1])
    return max(low - float(value), float(value) - high), high - low


def is_sentinel(value: float) -> bool:
    """Whether a number is of the kind that surveys use for "unknown"."""
    return bool(_CODE.fullmatch(format_number(value)))


def nearly_copies(feature: Floats, outcome: Floats) -> bool:
    """Whether a numeric feature is the outcome again, perhaps on another scale or rounded."""
    x, y = _paired(feature, outcome)
    if min(len(np.unique(x)), len(np.unique(y))) <= _FEW_VALUES:
        return partitions_the_outcome(feature, outcome)
    is_not_the_mode = y != pl.Series(y).mode().min()
    if np.mean((x == y)[is_not_the_mode]) >= 0.8:
        return True
    return bool(abs(np.corrcoef(pl.Series(x).rank(), pl.Series(y).rank())[0, 1]) >= 0.99)


def partitions_the_outcome(levels: Floats, outcome: Floats) -> bool:
    """Whether the levels cover disjoint ranges of the outcome, as a flag or a grade of it would."""
    x, y = _paired(levels, outcome)
    by_level = pl.DataFrame({"x": x, "y": y}).group_by("x")
    ranges = by_level.agg(low=pl.min("y"), high=pl.max("y"), n=pl.len()).sort("low", "high")
    if len(x) < 20 or not 2 <= ranges.height <= len(x) / 4 or ranges["n"].sort()[-2] < 3:
        return False
    highs, next_lows = ranges["high"][:-1], ranges["low"][1:]
    may_touch = len(np.unique(y)) > _FEW_VALUES  # With few values, levels can touch by chance.
    return (highs <= next_lows if may_touch else highs < next_lows).all()


def pair_that_sums_to(features: Floats, outcome: Floats) -> tuple[int, int] | None:
    """Find two columns whose sum or difference is the outcome, such as a baseline and a change."""
    rows = np.arange(len(outcome))[:: len(outcome) // 200 + 1]
    X, y = features[rows], outcome[rows, None, None]
    if len(np.unique(y)) <= _FEW_VALUES:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        first, second = X[:, :, None], X[:, None, :]
        tolerance = np.ptp(np.quantile(y, [0.25, 0.75])) / 1000
        for sign in (1, -1):
            errors = np.abs(first + sign * second - y)
            is_exact = (errors <= tolerance) & (first != 0) & (second != 0)
            is_pair = (is_exact.mean(axis=0) > 0.6) & ~np.eye(len(X.T), dtype=bool)
            for one, other in np.argwhere(is_pair):
                return int(one), int(other)
    return None


def _paired(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    rows = np.flatnonzero(~np.isnan(x) & ~np.isnan(y))
    rows = rows[:: len(rows) // _SAMPLE_ROWS + 1]
    return x[rows], y[rows]


def _are_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def limit_among_values(values: Floats) -> float | None:
    """The highest common lower limit that has many values under it. `<x` is the float before x."""
    present = values[~np.isnan(values)]
    distinct, counts = np.unique(present, return_counts=True)
    least = max(_MIN_ROWS_AT_A_LIMIT, _MIN_SHARE_AT_A_LIMIT * len(present))
    is_common = (counts >= least) & (counts.cumsum() - counts >= least)
    limits = np.nextafter(distinct[is_common], np.inf).tolist()
    return max((limit for limit in limits if limit == float(f"{limit:.10g}")), default=None)
