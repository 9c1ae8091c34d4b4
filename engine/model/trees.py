"""The stored trees, and how a row finds its leaf in each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.data.features import MAX_FEATURES, MISSING_KEY, count_below
from engine.kernels.compiling import choose, inline_kernel, inner_kernel, kernel, prefetch
from engine.kernels.dtypes import (
    Booleans,
    Floats,
    Indices,
    Integers,
    Records,
    end_to_end,
    frozen,
    row_dtype,
)

# A split's kind says what its `rule` means.
POINT_MISSING_LEFT = 0  # the key of a split point; greater keys go right
POINT_MISSING_RIGHT = 1
LEVEL_MASK = 2  # one bit for each of up to 64 codes, set if it goes right
LEVELS_GO_LEFT = 3  # (start << 32) + length of a sorted run in the tree's level list
LEVELS_GO_RIGHT = 4

KIND_SHIFT = MAX_FEATURES.bit_length() - 1
FEATURE_BITS = MAX_FEATURES - 1
LENGTH_BITS = (1 << 32) - 1
_ROWS_IN_FLIGHT = 256
_CACHE_LINE = 64


def split_dtype(n_rows: int) -> np.dtype[Any]:
    """A split's record: 14 bytes for a small cohort. Leaves take no record.

    `test` is (kind << KIND_SHIFT) + feature. A child is a later split of the same tree, or
    ``~leaf`` if negative. Splits and leaves are each numbered depth first.
    """
    child = f"<i{row_dtype(n_rows).itemsize}"
    return np.dtype([("rule", "<i8"), ("left", child), ("right", child), ("test", "<u2")])


class Tree(NamedTuple):
    """One tree's splits. It has one leaf more than it has splits."""

    splits: Records
    level_list: Indices


class Trees(NamedTuple):
    """All trees, end to end, with the training rows in their leaves."""

    splits: Records
    split_starts: Integers  # (trees + 1,)
    level_lists: Indices
    level_list_starts: Integers  # (trees + 1,)
    leaf_rows: Indices  # (trees, rows that fill one) leaf after leaf, increasing within each
    leaf_bounds: Indices  # for each tree, (leaves + 1) offsets into its `leaf_rows`


def join_trees(trees: Sequence[Tree], leaf_bounds: Sequence[Indices], leaf_rows: Indices) -> Trees:
    """Lay separately grown trees end to end."""
    splits = end_to_end([tree.splits for tree in trees])
    level_lists = end_to_end([tree.level_list for tree in trees])
    return frozen(Trees(*splits, *level_lists, leaf_rows, np.concatenate(leaf_bounds)))


@inline_kernel
def one_tree(trees: Trees, tree: int) -> Tree:
    """A view of one tree's splits."""
    return Tree(
        trees.splits[trees.split_starts[tree] : trees.split_starts[tree + 1]],
        trees.level_lists[trees.level_list_starts[tree] : trees.level_list_starts[tree + 1]],
    )


@inline_kernel
def first_bound(trees: Trees, tree: int) -> int:
    """Where one tree's offsets start in `leaf_bounds`."""
    return int(trees.split_starts[tree] + 2 * tree)


@inline_kernel
def prefetch_tree(trees: Trees, tree: int, max_splits: int) -> None:
    """Start loading a tree's splits and leaf bounds, unless it has more splits than some number."""
    start, stop = trees.split_starts[tree], trees.split_starts[tree + 1]
    if stop - start <= max_splits:
        for split in range(start, stop, _CACHE_LINE // trees.splits.itemsize):
            prefetch(trees.splits, split)
        for bound in range(start, stop + 2, _CACHE_LINE // trees.leaf_bounds.itemsize):
            prefetch(trees.leaf_bounds, bound + 2 * tree)


@inline_kernel
def child(split: Any, key: int, level_list: Indices) -> int:
    """The child to which a split sends a key of its feature."""
    kind = split["test"] >> KIND_SHIFT
    if kind < LEVELS_GO_LEFT:
        return _child_without_list(split, key)
    goes_right = _is_listed(level_list, split["rule"], key) == (kind == LEVELS_GO_RIGHT)
    return int(split["right"] if goes_right else split["left"])


@inline_kernel
def _child_without_list(split: Any, key: int) -> int:
    """Pick the child without a branch, which would be mispredicted half the time."""
    kind, rule = split["test"] >> KIND_SHIFT, split["rule"]
    if key == MISSING_KEY:
        goes_right = kind == POINT_MISSING_RIGHT
    else:
        goes_right = choose(kind == LEVEL_MASK, (rule >> (key & 63)) & 1 == 1, key > rule)
    return int(choose(goes_right, split["right"], split["left"]))


@inline_kernel
def _is_listed(level_list: Indices, rule: int, code: int) -> bool:
    levels = level_list[rule >> 32 : (rule >> 32) + (rule & LENGTH_BITS)]
    index = count_below(levels, code)
    return bool(index < len(levels) and levels[index] == code)


class Cursors(NamedTuple):
    """The rows, or trees, that are still on their way down, and the node that each has reached."""

    owners: Indices
    nodes: Indices


def new_cursors(n_trees: int = 0) -> Cursors:
    """Allocate the cursors for `route_rows`, and for `route_one_row` in ``n_trees`` trees."""
    size = max(n_trees, _ROWS_IN_FLIGHT)
    return Cursors(np.empty(size, np.uint32), np.empty(size, np.int32))


@kernel
def route_rows(
    tree: Tree, keys: Integers, rows: Indices, cursors: Cursors, leaves: Indices
) -> None:
    """Write the leaf of each of ``rows``. They descend together, so cache misses overlap."""
    for first in range(0, len(rows), _ROWS_IN_FLIGHT):
        in_flight = rows[first : first + _ROWS_IN_FLIGHT]
        for k in range(len(in_flight)):
            cursors.owners[k], cursors.nodes[k] = in_flight[k], 0
            leaves[in_flight[k]] = 0
            prefetch(keys, in_flight[k] * keys.shape[1])
            prefetch(keys, (in_flight[k] + 1) * keys.shape[1] - 1)
        n_descending = len(in_flight) if len(tree.splits) else 0
        while n_descending:
            if len(tree.level_list):
                n_descending = _advance_rows(tree, keys, cursors, n_descending, leaves, True)
            else:
                n_descending = _advance_rows(tree, keys, cursors, n_descending, leaves, False)


@inner_kernel
def route_one_row(trees: Trees, keys: Integers, cursors: Cursors, leaves: Indices) -> None:
    """Write one row's leaf in each tree. Trees descend together, so that cache misses overlap."""
    starts, n_descending = trees.split_starts, 0
    for tree in range(len(trees.leaf_rows)):
        root = 0 if starts[tree + 1] > starts[tree] else ~0
        n_descending = _move(cursors, n_descending, tree, root, leaves)
        prefetch(trees.splits, starts[tree])
    while n_descending:
        if len(trees.level_lists):
            n_descending = _advance_trees(trees, keys, cursors, n_descending, leaves, True)
        else:
            n_descending = _advance_trees(trees, keys, cursors, n_descending, leaves, False)


@inline_kernel
def route_columns(tree: Tree, columns: Integers, nodes: Integers) -> None:
    """Write ``~leaf`` for each row of (features, rows) keys, by trying every split on every row.

    For a tree of a few dozen splits that is the quickest way, since these loops are vectorised.
    """
    nodes[:] = 0 if len(tree.splits) else ~0
    for number in range(len(tree.splits)):
        split = tree.splits[number]
        keys, kind = columns[split["test"] & FEATURE_BITS], split["test"] >> KIND_SHIFT
        rule, left, right = split["rule"], np.int64(split["left"]), np.int64(split["right"])
        if kind < LEVEL_MASK:
            highest = MISSING_KEY - (kind == POINT_MISSING_LEFT)
            for row in range(len(nodes)):
                reached = right if (keys[row] > rule) & (keys[row] <= highest) else left
                nodes[row] = reached if nodes[row] == number else nodes[row]
        elif kind == LEVEL_MASK:
            for row in range(len(nodes)):
                reached = right if (rule >> (keys[row] & 63)) & 1 else left
                nodes[row] = reached if nodes[row] == number else nodes[row]
        else:
            for row in range(len(nodes)):
                if nodes[row] == number:
                    nodes[row] = child(split, keys[row], tree.level_list)


# These take each cursor one level down, and return how many are left. With `has_lists` a
# constant, the usual loops are compiled without the search of a level list.


@inline_kernel
def _advance_rows(
    tree: Tree, keys: Integers, cursors: Cursors, count: int, leaves: Indices, has_lists: bool
) -> int:
    for k in range(count):
        row, split = cursors.owners[k], tree.splits[np.uint32(cursors.nodes[k])]
        key = keys[row, np.uint32(split["test"] & FEATURE_BITS)]
        cursors.nodes[k] = (
            child(split, key, tree.level_list) if has_lists else _child_without_list(split, key)
        )
    lowest = n_kept = 0  # With the tree in the cache, these are quicker as separate passes.
    for k in range(count):
        lowest = min(lowest, cursors.nodes[k])
    if lowest == 0:
        return count
    for k in range(count):
        n_kept = _move(cursors, n_kept, cursors.owners[k], cursors.nodes[k], leaves)
    return n_kept


@inline_kernel
def _advance_trees(
    trees: Trees, keys: Integers, cursors: Cursors, count: int, leaves: Indices, has_lists: bool
) -> int:
    n_kept = 0
    for k in range(count):
        tree = cursors.owners[k]
        root = trees.split_starts[tree]
        split = trees.splits[np.uint64(root + cursors.nodes[k])]
        key = keys[np.uint32(split["test"] & FEATURE_BITS)]
        if has_lists:
            node = child(split, key, trees.level_lists[trees.level_list_starts[tree] :])
        else:
            node = _child_without_list(split, key)
        n_kept = _move(cursors, n_kept, tree, node, leaves)
        prefetch(trees.splits, root + max(node, 0))
        prefetch(trees.splits, root + max(node, 0) + 1)  # A record may straddle two cache lines.
    return n_kept


@inline_kernel
def _move(cursors: Cursors, n_kept: int, owner: int, node: int, leaves: Indices) -> int:
    """Keep a cursor unless it has reached a leaf, without branching. Return the number kept."""
    leaves[owner] = ~node
    cursors.owners[np.uint64(n_kept)], cursors.nodes[np.uint64(n_kept)] = owner, node
    return n_kept + (node >= 0)


def leaves_of(tree: Tree, keys: Integers) -> Indices:
    """(rows,): each row's leaf."""
    rows, leaves = np.arange(len(keys), dtype=np.uint32), np.empty(len(keys), np.uint32)
    route_rows(tree, keys, rows, new_cursors(), leaves)
    return leaves


@kernel
def fill_leaves(rows: Indices, leaf_of_row: Indices, bounds: Indices, leaf_rows: Indices) -> None:
    """Group increasing ``rows`` by leaf (a counting sort, so each leaf stays in order)."""
    bounds[:] = 0
    for row in rows:
        bounds[leaf_of_row[row]] += 1
    for leaf in range(1, len(bounds)):
        bounds[leaf] += bounds[leaf - 1]
    for row in rows[::-1]:
        leaf = leaf_of_row[row]
        bounds[leaf] -= 1
        leaf_rows[bounds[leaf]] = row


def leaf_shares(trees: Trees, is_counted: Booleans) -> Floats:
    """(training rows,): the mean share of the other rows in each row's leaves that are counted."""
    totals = np.zeros((2, len(is_counted)))
    _sum_leaf_shares(trees, is_counted, totals[0], totals[1])
    return np.asarray(totals[0] / totals[1].clip(min=1))


@kernel
def _sum_leaf_shares(trees: Trees, is_counted: Booleans, shares: Floats, n_leaves: Floats) -> None:
    for tree in range(len(trees.leaf_rows)):
        bounds = trees.leaf_bounds[first_bound(trees, tree) : first_bound(trees, tree + 1)]
        for leaf in range(len(bounds) - 1):
            rows, count = trees.leaf_rows[tree][bounds[leaf] : bounds[leaf + 1]], 0
            for row in rows:
                count += is_counted[row]
                n_leaves[row] += 1
            for row in rows[: len(rows) * (count > 0)]:
                shares[row] += (count - is_counted[row]) / max(len(rows) - 1, 1)
