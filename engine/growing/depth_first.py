"""Growing one tree (section 3.1 of the paper).

Training rows are numbered in the order of their results and every partition is stable, so a
node's rows are always sorted by outcome.
"""

from typing import Any, NamedTuple

import numpy as np

from engine.data.features import MISSING_KEY, Codes, order_key
from engine.data.outcome import Outcome
from engine.data.sampling import LEFT, RIGHT, ROOT, branch
from engine.growing import cuts, node_search
from engine.growing.cuts import Cut
from engine.growing.node_search import Best, Search, SplitSettings, Task
from engine.kernels import bitset
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats, Indices, Records
from engine.model import trees

_MAX_CODES_IN_A_MASK = 64
_NODE = np.dtype([(field, np.int64) for field in ("start", "stop", "depth", "stream", "parent")])


class TreeBuffers(NamedTuple):
    """The buffers into which a tree is grown."""

    splits: Records
    reductions: Floats  # for each split
    level_list: Indices
    leaf_of_row: Indices  # for the rows that it grows on
    pending: Records  # the stack of nodes still to visit


class Grower:
    """Grows one tree after another in the same memory. Each thread needs its own."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._capacity = 0

    def grow(self, rows: Indices, stream: int) -> tuple[trees.Tree, Floats]:
        """Grow a tree on increasing ``rows``; return it and each split's impurity reduction."""
        if len(rows) > self._capacity:
            self._allocate(len(rows))
        buffers = self._buffers
        n_splits, n_listed = _grow(self._task, rows, stream, self._search, buffers)
        tree = trees.Tree(buffers.splits[:n_splits].copy(), buffers.level_list[:n_listed].copy())
        return tree, buffers.reductions[:n_splits].copy()

    @property
    def leaf_of_row(self) -> Indices:
        """(training rows,): the leaves of the rows that the last tree grew on."""
        return self._buffers.leaf_of_row

    def _allocate(self, n_in_bag: int) -> None:
        n_rows = len(self._task.codes.by_row)
        self._capacity = size = max(n_in_bag, n_rows)
        self._search = node_search.new_search(self._task, size)
        self._buffers = TreeBuffers(
            splits=np.empty(size, trees.split_dtype(n_rows)),
            reductions=np.empty(size),
            # Lists name the smaller child's levels, and a row is in the smaller child at most
            # log2(size) times. Pages that are never written take no memory.
            level_list=np.empty(size * size.bit_length(), np.uint32),
            leaf_of_row=np.empty(n_rows, np.uint32),
            pending=np.empty(size + 1, _NODE),
        )


@kernel
def _grow(
    task: Task, rows: Indices, stream: int, search: Search, buffers: TreeBuffers
) -> tuple[int, int]:
    """Split nodes depth first. Return the number of splits, and of levels in the level list."""
    codes, outcome, settings, _ = task
    n_splits = n_leaves = n_listed = 0
    _push(buffers.pending[0], 0, len(rows), 0, branch(stream, ROOT), -1)
    n_pending = 1
    while n_pending:
        n_pending -= 1
        node = buffers.pending[n_pending]
        start, stop, depth, stream = node["start"], node["stop"], node["depth"], node["stream"]
        node_rows = rows[start:stop]

        best = Best(Cut(0.0, 0, False), 0, search.histograms[0], 0)
        if _may_split(outcome, settings, node_rows, depth):
            node_search.score_rows(task, node_rows, search)
            best = node_search.best_split(codes, settings, node_rows, stream, search)
        reduction = best.cut.reduction
        if reduction <= 0 or reduction / len(rows) < settings.min_impurity_decrease:
            _attach(buffers.splits, node["parent"], ~n_leaves)
            for row in node_rows:
                buffers.leaf_of_row[row] = n_leaves
            n_leaves += 1
            continue

        _attach(buffers.splits, node["parent"], n_splits)
        split = buffers.splits[n_splits]
        buffers.reductions[n_splits] = reduction
        _mark_sides(best, search.goes_right)
        middle = start + _partition(best.histogram.row_codes, node_rows, search)
        right_is_larger = stop - middle > middle - start
        if codes.is_categorical[best.feature]:
            level_list = buffers.level_list
            n_listed = _write_levels(codes, best, right_is_larger, split, level_list, n_listed)
        else:
            _write_point(codes, best, right_is_larger, split)

        # The larger child is visited first, so the likelier path lies together in memory.
        left = buffers.pending[n_pending + 1 - right_is_larger]
        right = buffers.pending[n_pending + right_is_larger]
        _push(left, start, middle, depth + 1, branch(stream, LEFT), 2 * n_splits)
        _push(right, middle, stop, depth + 1, branch(stream, RIGHT), 2 * n_splits + 1)
        n_pending += 2
        n_splits += 1
    return n_splits, n_listed


@inline_kernel
def _push(node: Any, start: int, stop: int, depth: int, stream: int, parent: int) -> None:
    """Write a pending node. ``parent`` is twice its split's number, plus one on the right."""
    node["start"], node["stop"], node["depth"] = start, stop, depth
    node["stream"], node["parent"] = stream, parent


@inline_kernel
def _attach(splits: Records, parent: int, child: int) -> None:
    if parent < 0:
        return
    if parent & 1:
        splits[parent >> 1]["right"] = child
    else:
        splits[parent >> 1]["left"] = child


@inline_kernel
def _may_split(outcome: Outcome, settings: SplitSettings, rows: Indices, depth: int) -> bool:
    is_all_tied = outcome.result_of_row[rows[0]] == outcome.result_of_row[rows[-1]]
    is_large_enough = len(rows) >= 2 * settings.min_samples_leaf
    return is_large_enough and depth < settings.max_depth and not is_all_tied


@inline_kernel
def _mark_sides(best: Best, goes_right: Indices) -> None:
    cut, _, histogram, n_codes = best
    for k in range(n_codes):
        goes_right[histogram.codes[k]] = k >= cut.n_codes_left
    if cut.missing_left:
        goes_right[histogram.codes[n_codes - 1]] = False


@inline_kernel
def _partition(row_codes: Indices, rows: Indices, search: Search) -> int:
    """Move the left child's rows to the front, keeping each side in order. Return their number."""
    for i in range(len(rows)):
        row_codes[i] = search.goes_right[row_codes[i]]
    n_right = np.uint32(0)
    for i in range(len(rows)):
        row, is_right = rows[i], row_codes[i]
        rows[np.uint32(i - n_right)] = search.right_rows[n_right] = row
        n_right = np.uint32(n_right + is_right)
    n_left = len(rows) - int(n_right)
    right = rows[n_left:]
    for i in range(len(right)):
        right[i] = search.right_rows[i]
    return n_left


@inline_kernel
def _write_point(codes: Codes, best: Best, right_is_larger: bool, split: Any) -> None:
    """Split at the midpoint. Where the node saw no missing value, those go to the larger child."""
    cut, feature, histogram, n_codes = best
    values = codes.values[codes.value_starts[feature] : codes.value_starts[feature + 1]]
    low, high = histogram.codes[cut.n_codes_left - 1], histogram.codes[cut.n_codes_left]
    if high == len(values):  # Every number goes left, and only the missing go right.
        split["rule"] = MISSING_KEY - 1
    else:
        split["rule"] = order_key(cuts.midpoint(values[low], values[high]))
    saw_missing = histogram.codes[n_codes - 1] == len(values)
    missing_right = not cut.missing_left if saw_missing else right_is_larger
    kind = trees.POINT_MISSING_RIGHT if missing_right else trees.POINT_MISSING_LEFT
    split["test"] = (kind << trees.KIND_SHIFT) + feature


@inline_kernel
def _write_levels(
    codes: Codes, best: Best, right_is_larger: bool, split: Any, level_list: Indices, n_listed: int
) -> int:
    """Record the smaller child's levels, so that all others go to the larger child."""
    cut, feature, histogram, n_codes = best
    first, stop = (0, cut.n_codes_left) if right_is_larger else (cut.n_codes_left, n_codes)
    if node_search.missing_code(codes, feature) < _MAX_CODES_IN_A_MASK:
        mask = 0
        for k in range(first, stop):
            mask |= 1 << np.int64(histogram.codes[k])  # type: ignore[assignment]
        split["rule"] = ~mask if right_is_larger else mask
        split["test"] = (trees.LEVEL_MASK << trees.KIND_SHIFT) + feature
        return n_listed
    for k in range(first, stop):
        bitset.add(histogram.marks, histogram.codes[k])
    length = bitset.drain(histogram.marks, level_list[n_listed:])
    kind = trees.LEVELS_GO_LEFT if right_is_larger else trees.LEVELS_GO_RIGHT
    split["rule"] = (n_listed << 32) + length
    split["test"] = (kind << trees.KIND_SHIFT) + feature
    return n_listed + length
