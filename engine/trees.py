"""The stored trees, and how a row finds its leaf in each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.compiled import inline_kernel, kernel, prefetch
from engine.dtypes import Indices, Integers, Records, freeze, row_dtype
from engine.features import MAX_FEATURES, MISSING_KEY, count_below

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


def split_dtype(n_rows: int) -> np.dtype[Any]:
    """A split's record: 14 bytes for a small cohort. Leaves take no record.

    `test` is (kind << KIND_SHIFT) + feature. A child is a later split of the same tree, or
    ``~leaf`` if negative. Splits are in depth-first order, and leaves from left to right.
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
    joined = Trees(
        splits=np.concatenate([tree.splits for tree in trees]),
        split_starts=np.cumsum([0, *(len(tree.splits) for tree in trees)], dtype=np.int64),
        level_lists=np.concatenate([tree.level_list for tree in trees]),
        level_list_starts=np.cumsum([0, *(len(tree.level_list) for tree in trees)], dtype=np.int64),
        leaf_rows=leaf_rows,
        leaf_bounds=np.concatenate(leaf_bounds),
    )
    freeze(*joined)
    return joined


def one_tree(trees: Trees, tree: int) -> Tree:
    """A view of one tree's splits."""
    return Tree(
        trees.splits[trees.split_starts[tree] : trees.split_starts[tree + 1]],
        trees.level_lists[trees.level_list_starts[tree] : trees.level_list_starts[tree + 1]],
    )


tree_at = inline_kernel(one_tree)
"""`one_tree` for kernels. Python must not call it: a kernel cannot hand an array back."""


@inline_kernel
def first_bound(trees: Trees, tree: int) -> int:
    """Where one tree's offsets start in `leaf_bounds`."""
    return int(trees.split_starts[tree] + 2 * tree)


@inline_kernel
def child(split: Any, key: int, level_list: Indices) -> int:
    """The child to which a split sends a key of its feature.

    The usual kinds are decided by arithmetic, since a branch here is mispredicted half the time.
    """
    kind, rule = split["test"] >> KIND_SHIFT, split["rule"]
    if kind >= LEVELS_GO_LEFT:
        goes_right = _is_listed(level_list, rule, key) == (kind == LEVELS_GO_RIGHT)
    else:
        is_above = (key > rule) & ((key != MISSING_KEY) | (kind == POINT_MISSING_RIGHT))
        is_in_mask = (rule >> (key & 63)) & 1 == 1
        goes_right = (is_in_mask & (kind == LEVEL_MASK)) | (is_above & (kind != LEVEL_MASK))
    return int(split["left"] + (split["right"] - split["left"]) * goes_right)


@inline_kernel
def _is_listed(level_list: Indices, rule: int, code: int) -> bool:
    levels = level_list[rule >> 32 : (rule >> 32) + (rule & LENGTH_BITS)]
    place = count_below(levels, code)
    return bool(place < len(levels) and levels[place] == code)


class Cursors(NamedTuple):
    """The rows, or trees, that are still on their way down, and the node that each has reached."""

    owners: Indices
    nodes: Indices


def new_cursors(n_trees: int = 0) -> Cursors:
    """Room for `route_rows`, and for `route_one_row` in so many trees."""
    size = max(n_trees, _ROWS_IN_FLIGHT)
    return Cursors(np.empty(size, np.uint32), np.empty(size, np.int32))


@kernel
def route_rows(
    tree: Tree, keys: Integers, rows: Indices, cursors: Cursors, leaves: Indices
) -> None:
    """Write the leaf of each of ``rows``. They descend together, so that their waits overlap."""
    for first in range(0, len(rows), _ROWS_IN_FLIGHT):
        in_flight = rows[first : first + _ROWS_IN_FLIGHT]
        for k in range(len(in_flight)):
            cursors.owners[k], cursors.nodes[k] = in_flight[k], 0 if len(tree.splits) else ~0
        n_descending = _retire(cursors, len(in_flight), leaves)
        while n_descending:
            for k in range(n_descending):
                split = tree.splits[np.uint32(cursors.nodes[k])]
                key = keys[cursors.owners[k], np.uint32(split["test"] & FEATURE_BITS)]
                cursors.nodes[k] = child(split, key, tree.level_list)
            n_descending = _retire(cursors, n_descending, leaves)


@kernel
def route_one_row(trees: Trees, keys: Integers, cursors: Cursors, leaves: Indices) -> None:
    """Write one row's leaf in each tree. Trees descend together, so that cache misses overlap."""
    starts = trees.split_starts
    for tree in range(len(trees.leaf_rows)):
        cursors.owners[tree], cursors.nodes[tree] = (
            tree,
            0 if starts[tree + 1] > starts[tree] else ~0,
        )
    n_descending = _retire(cursors, len(trees.leaf_rows), leaves)
    while n_descending:
        for k in range(n_descending):
            tree = cursors.owners[k]
            split = trees.splits[np.uint64(starts[tree] + cursors.nodes[k])]
            level_list = trees.level_lists[trees.level_list_starts[tree] :]
            node = child(split, keys[np.uint32(split["test"] & FEATURE_BITS)], level_list)
            cursors.nodes[k] = node
            prefetch(trees.splits, starts[tree] + node)
        n_descending = _retire(cursors, n_descending, leaves)


@inline_kernel
def _retire(cursors: Cursors, count: int, leaves: Indices) -> int:
    """Record and drop the cursors that have reached a leaf. Return how many remain."""
    lowest = 0
    for k in range(count):
        lowest = min(lowest, cursors.nodes[k])
    if lowest == 0:
        return count
    kept = 0
    for k in range(count):
        owner, node = cursors.owners[k], cursors.nodes[k]
        leaves[owner] = ~node
        cursors.owners[np.uint32(kept)], cursors.nodes[np.uint32(kept)] = owner, node
        kept += node >= 0
    return kept


def leaves_of(tree: Tree, keys: Integers, rows: Indices | None = None) -> Indices:
    """(rows of keys,): each row's leaf. Given ``rows``, the others' entries mean nothing."""
    leaves = np.empty(len(keys), np.uint32)
    rows = np.arange(len(keys), dtype=row_dtype(len(keys))) if rows is None else rows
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
