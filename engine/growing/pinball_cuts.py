"""The best split by pinball loss (section 2.1 of the paper), found exactly.

Rows join a side one at a time. A Fenwick tree over their places in the node, which is sorted by
outcome, gives that side's quantiles and losses in O(log n).
"""

import math
from typing import NamedTuple

import numpy as np

from engine.growing.cuts import Cut, Histogram
from engine.kernels.compiling import inline_kernel, inner_kernel
from engine.kernels.dtypes import Floats, Integers

_COUNT, _SUM = 0, 1
_ROUNDING_NOISE = 1e-12


class Room(NamedTuple):
    """Room to search one feature."""

    next_place: Integers  # by code
    by_code: Integers  # places in the node, in the order of the histogram's codes
    fenwick: Floats  # (rows + 1, 2)
    losses: Floats  # (2, rows + 1) of the first k rows of `by_code`, and of the last k


def new_room(n_rows: int, n_codes: int) -> Room:
    """Room for nodes of up to ``n_rows`` rows."""
    places = np.empty(n_codes, np.int64), np.empty(2 * n_rows, np.int64)
    return Room(*places, np.empty((n_rows + 1, 2)), np.empty((2, n_rows + 1)))


@inner_kernel
def arrange(histogram: Histogram, n: int, n_codes: int, room: Room) -> None:
    """List the node's rows by code, twice over, so that a slice can start with the missing."""
    start = 0
    for k in range(n_codes):
        room.next_place[histogram.codes[k]] = start
        start += int(histogram.counts[k])
    for i in range(n):
        code = histogram.row_codes[i]
        room.by_code[room.next_place[code]] = room.by_code[room.next_place[code] + n] = i
        room.next_place[code] += 1


@inner_kernel
def best_cut(
    counts: Floats, ends_in_missing: bool, y: Floats, levels: Floats, min_leaf: int, room: Room
) -> Cut:
    """As `cuts.best_cut`, after `arrange`. ``counts`` are by code, and ``y`` is by row."""
    best, n = Cut(0.0, 0, False), len(y)
    for missing_left in range(1 + ends_in_missing):
        n_left = int(counts[-1]) * missing_left
        order = room.by_code[n - n_left : 2 * n - n_left]
        _running_losses(order, 1, y, levels, room.fenwick, room.losses[0])
        _running_losses(order, -1, y, levels, room.fenwick, room.losses[1])
        whole = room.losses[0, n]
        for k in range(len(counts) - 1 - missing_left):
            n_left += int(counts[k])
            reduction = whole - room.losses[0, n_left] - room.losses[1, n - n_left]
            is_better = reduction > best.reduction + _ROUNDING_NOISE * whole
            if is_better and min(n_left, n - n_left) >= min_leaf:
                best = Cut(reduction, k + 1, missing_left == 1)
    return best


@inner_kernel
def _running_losses(
    order: Integers, step: int, y: Floats, levels: Floats, fenwick: Floats, losses: Floats
) -> None:
    n, total = len(y), 0.0
    first = 0 if step > 0 else n - 1
    fenwick[: n + 1] = 0.0
    for size in range(1, n + 1):
        place = order[first + step * (size - 1)]
        total += y[place]
        node = place + 1
        while node <= n:
            fenwick[node, _COUNT] += 1
            fenwick[node, _SUM] += y[place]
            node += node & -node
        losses[size] = 0.0
        for level in levels:
            n_below = max(math.ceil(level * size) - 1, 0)
            at, sum_below = _skip_smallest(fenwick, n, n_below)
            losses[size] += level * (total - size * y[at]) - (sum_below - n_below * y[at])


@inline_kernel
def _skip_smallest(fenwick: Floats, n: int, count: int) -> tuple[int, float]:
    """The place of the next row after the ``count`` smallest, and the sum of those."""
    place, skipped, total, stride = 0, 0.0, 0.0, 1
    while 2 * stride <= n:
        stride *= 2
    while stride:
        if place + stride <= n and skipped + fenwick[place + stride, _COUNT] <= count:
            place += stride
            skipped += fenwick[place, _COUNT]
            total += fenwick[place, _SUM]
        stride >>= 1
    return place, total
