"""Precomputed look-up tables for a guided forest of few, large leaves.

A row's H (see `corrections`) is the mean of its leaves', and the sum of its squared weights is the
mean overlap of two of its leaves. With both in tables, predicting never visits a training row.
"""

from typing import NamedTuple

import numpy as np

from engine.kernels.compiling import call_without_dispatch, inline_kernel, kernel
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.model.trees import Trees, first_bound, one_tree, route_columns, route_one_row
from engine.predicting.corrections import Cells, cdfs_of
from engine.predicting.weights import MIN_ROWS_TREE_BY_TREE, Scratch, Weights

MAX_LEAVES, _MAX_MEMBERS = 2048, 4_000_000  # The tables then take 50 MB, and about a second.
_MIN_LEAF_SIZE = 150


class LeafTables(NamedTuple):
    """The tables, in which leaves are numbered tree after tree."""

    cdfs: Floats  # (leaves, edges) H
    overlaps: Floats  # (leaves, leaves) the sum over rows of the two leaves' weights, multiplied


def table_bytes(trees: Trees, cells: Cells) -> int:
    """The size of the tables in bytes, or zero if they would not be worth building."""
    n_leaves, n_members = len(trees.splits) + len(trees.leaf_rows), trees.leaf_rows.size
    pays = n_leaves <= MAX_LEAVES and _MIN_LEAF_SIZE * n_leaves <= n_members <= _MAX_MEMBERS
    return 8 * n_leaves * (n_leaves + len(cells.edges)) * pays


def tabulate(trees: Trees, cells: Cells) -> LeafTables:
    """Compute each leaf's H, and the overlap of each pair of leaves."""
    firsts = [first_bound(trees, tree) for tree in range(1, len(trees.leaf_rows))]
    bounds = np.split(trees.leaf_bounds.astype(np.int64), firsts)
    sizes = np.concatenate([np.diff(ends) for ends in bounds])
    by_tree = zip(trees.leaf_rows, bounds, strict=True)
    members = np.concatenate([rows[ends[0] : ends[-1]] for rows, ends in by_tree]).astype(np.uint32)
    by_leaf = Weights(np.append(0, sizes.cumsum()), members, np.ones(len(members)), np.empty(0))
    leaves = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(members, kind="stable")]
    shared = np.zeros((len(sizes), len(sizes)))
    _count_shared_rows(leaves, np.append(0, np.bincount(members).cumsum()), shared)
    return LeafTables(cdfs_of(cells, by_leaf), shared / np.outer(sizes, sizes))


def find_leaf_numbers(trees: Trees, keys: Integers, scratch: Scratch) -> Indices:
    """(rows, trees): the number in the tables of each row's leaf."""
    leaves = np.empty((len(keys), len(trees.leaf_rows)), np.uint32)
    variant = trees.leaf_rows.itemsize
    if len(keys) < MIN_ROWS_TREE_BY_TREE:
        call_without_dispatch(_number_by_row, variant, trees, keys, scratch, leaves)
    else:
        nodes = np.empty(len(keys), np.int64)
        call_without_dispatch(_number_by_tree, variant, trees, keys.T.copy(), nodes, leaves)
    return leaves


def look_up(tables: LeafTables, leaves: Indices) -> tuple[Floats, Floats]:
    """(rows, edges) H, and the effective neighbours."""
    cdfs, neighbours = np.empty((len(leaves), tables.cdfs.shape[1])), np.empty(len(leaves))
    _average(tables, leaves, cdfs, neighbours)
    return cdfs, neighbours


@kernel
def _count_shared_rows(leaves_by_row: Integers, starts: Integers, shared: Floats) -> None:
    for row in range(len(starts) - 1):
        leaves = leaves_by_row[starts[row] : starts[row + 1]]
        for one in leaves:
            for other in leaves:
                shared[one, other] += 1


@kernel
def _number_by_row(trees: Trees, keys: Integers, scratch: Scratch, leaves: Indices) -> None:
    for row in range(len(keys)):
        route_one_row(trees, keys[row], scratch.cursors, scratch.leaves)
        for tree in range(leaves.shape[1]):
            leaves[row, tree] = trees.split_starts[tree] + tree + scratch.leaves[tree]


@kernel
def _number_by_tree(trees: Trees, columns: Integers, nodes: Integers, leaves: Indices) -> None:
    for tree in range(leaves.shape[1]):
        route_columns(one_tree(trees, tree), columns, nodes)
        first = trees.split_starts[tree] + tree
        for row in range(len(nodes)):
            leaves[row, tree] = first + ~nodes[row]


@kernel
def _average(tables: LeafTables, leaves: Indices, cdfs: Floats, neighbours: Floats) -> None:
    n_trees = leaves.shape[1]
    for row in range(len(cdfs)):
        reached, squares = leaves[row], 0.0
        average_rows(tables.cdfs, reached, cdfs[row])
        for tree in range(n_trees):
            overlaps = tables.overlaps[reached[tree]]
            squares += overlaps[reached[tree]]
            for other in reached[:tree]:
                squares += 2 * overlaps[other]
        neighbours[row] = n_trees * n_trees / squares


@inline_kernel
def average_rows(table: Floats, rows: Indices, mean: Floats) -> None:
    """Average some of a table's rows. Four are added in a pass, so that cache misses overlap."""
    n_in_fours, mean[:] = len(rows) - len(rows) % 4, 0.0
    for k in range(0, n_in_fours, 4):
        a, b, c, d = table[rows[k]], table[rows[k + 1]], table[rows[k + 2]], table[rows[k + 3]]
        for at in range(len(mean)):
            mean[at] = mean[at] + a[at] + b[at] + c[at] + d[at]
    for row in rows[n_in_fours:]:
        for at in range(len(mean)):
            mean[at] += table[row, at]
    for at in range(len(mean)):
        mean[at] /= len(rows)
