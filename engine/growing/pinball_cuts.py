"""The best split by pinball loss (section 2.1 of the paper), found exactly.

Rows join a side one at a time. A Fenwick tree over their positions in the node, which is sorted by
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


class Search(NamedTuple):
    """The settings and the buffers for searching one feature."""

    levels: Floats
    min_leaf: int
    next_index: Integers  # by code
    by_code: Integers  # positions in the node, in the order of the histogram's codes
    fenwick: Floats  # (rows + 1, 2)
    losses: Floats  # (2, rows + 1) of the first k rows of `by_code`, and of the last k


def new_search(levels: Floats, min_leaf: int, n_rows: int, n_codes: int) -> Search:
    """Allocate the buffers for nodes of up to ``n_rows`` rows."""
    indices = np.empty(n_codes, np.int64), np.empty(2 * n_rows, np.int64)
    fenwick, losses = np.empty((n_rows + 1, 2)), np.empty((2, n_rows + 1))
    return Search(levels, min_leaf, *indices, fenwick, losses)


@inner_kernel
def _sort_by_code(histogram: Histogram, n: int, n_codes: int, search: Search) -> None:
    """List the node's rows by code, twice over, so that a slice can start with the missing rows."""
    start = 0
    for k in range(n_codes):
        search.next_index[histogram.codes[k]] = start
        start += int(histogram.counts[k])
    for i in range(n):
        code = histogram.row_codes[i]
        search.by_code[search.next_index[code]] = search.by_code[search.next_index[code] + n] = i
        search.next_index[code] += 1


@inner_kernel
def best_cut(
    histogram: Histogram, n_codes: int, ends_in_missing: bool, y: Floats, search: Search | None
) -> Cut:
    """As `cuts.best_cut`, with ``y`` by row. A ``search`` of None skips its compilation."""
    best, n = Cut(0.0, 0, False), len(y)
    if search is None:
        return best
    _sort_by_code(histogram, n, n_codes, search)
    counts, min_leaf = histogram.counts[:n_codes], search.min_leaf
    for missing_left in range(1 + ends_in_missing):
        n_left = int(counts[-1]) * missing_left
        order = search.by_code[n - n_left : 2 * n - n_left]
        _running_losses(order, 1, y, search, search.losses[0])
        _running_losses(order, -1, y, search, search.losses[1])
        whole = search.losses[0, n]
        for k in range(len(counts) - 1 - missing_left):
            n_left += int(counts[k])
            reduction = whole - search.losses[0, n_left] - search.losses[1, n - n_left]
            is_better = reduction > best.reduction + _ROUNDING_NOISE * whole
            if is_better and min(n_left, n - n_left) >= min_leaf:
                best = Cut(reduction, k + 1, missing_left == 1)
    return best


@inner_kernel
def _running_losses(order: Integers, step: int, y: Floats, search: Search, losses: Floats) -> None:
    n, total, fenwick = len(y), 0.0, search.fenwick
    first = 0 if step > 0 else n - 1
    fenwick[: n + 1] = 0.0
    for size in range(1, n + 1):
        position = order[first + step * (size - 1)]
        total += y[position]
        node = position + 1
        while node <= n:
            fenwick[node, _COUNT] += 1
            fenwick[node, _SUM] += y[position]
            node += node & -node
        losses[size] = 0.0
        for level in search.levels:
            n_below = max(math.ceil(level * size) - 1, 0)
            position, sum_below = _skip_smallest(fenwick, n, n_below)
            quantile = y[position]
            losses[size] += level * (total - size * quantile) - (sum_below - n_below * quantile)


@inline_kernel
def _skip_smallest(fenwick: Floats, n: int, count: int) -> tuple[int, float]:
    """The position of the next row after the ``count`` smallest, and the sum of those."""
    position, skipped, total, stride = 0, 0.0, 0.0, 1
    while 2 * stride <= n:
        stride *= 2
    while stride:
        if position + stride <= n and skipped + fenwick[position + stride, _COUNT] <= count:
            position += stride
            skipped += fenwick[position, _COUNT]
            total += fenwick[position, _SUM]
        stride >>= 1
    return position, total
