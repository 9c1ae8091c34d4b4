"""Pruning a grown tree to a subtree."""

import heapq

import numpy as np

from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Integers, Records
from engine.model.trees import Tree

_EMPTY = 1 << 40


def best_first(tree: Tree, reductions: Floats, max_leaf_nodes: int) -> Tree:
    """The tree that comes of always splitting the leaf with the greatest reduction.

    A node's split does not depend on when it is made, so this equals growing in that order.
    """
    if len(tree.splits) < max_leaf_nodes:
        return tree
    is_kept = np.zeros(len(tree.splits), dtype=bool)
    frontier = [(-reductions[0], 0)]
    for _ in range(max_leaf_nodes - 1):
        _, split = heapq.heappop(frontier)
        is_kept[split] = True
        for side in ("left", "right"):
            if (child := int(tree.splits[side][split])) >= 0:
                heapq.heappush(frontier, (-reductions[child], child))
    return subtree(tree, is_kept)


def subtree(tree: Tree, is_kept: Booleans) -> Tree:
    """Keep the marked splits, whose ancestors must be marked too; the rest become leaves."""
    splits = tree.splits[is_kept]
    new_number = np.cumsum(is_kept) - 1
    n_leaves = 0
    pending = [(0, "right"), (0, "left")] if len(splits) else []
    while pending:
        split, side = pending.pop()
        child = splits[side][split]
        if child >= 0 and is_kept[child]:
            splits[side][split] = new_number[child]
            pending += [(new_number[child], "right"), (new_number[child], "left")]
        else:
            splits[side][split] = ~n_leaves
            n_leaves += 1
    return Tree(splits, tree.level_list)


def without_empty_leaves(tree: Tree, is_filled: Booleans) -> Tree:
    """Replace each split that has an empty side by its other side."""
    splits, is_kept = tree.splits.copy(), np.empty(len(tree.splits), dtype=bool)
    _bypass_empty_sides(splits, is_filled, np.empty(len(splits), np.int64), is_kept)
    splits = splits[is_kept]
    # Indexed by a child, this gives a split's new number from the front and a leaf's from the back.
    new_number = np.append(np.cumsum(is_kept) - 1, -np.cumsum(is_filled, dtype=np.int64)[::-1])
    splits["left"], splits["right"] = new_number[splits["left"]], new_number[splits["right"]]
    return Tree(splits, tree.level_list)


@kernel
def _bypass_empty_sides(
    splits: Records, is_filled: Booleans, replacements: Integers, is_kept: Booleans
) -> None:
    for number in range(len(splits) - 1, -1, -1):
        split = splits[number]
        left = _replacement(split["left"], is_filled, replacements)
        right = _replacement(split["right"], is_filled, replacements)
        is_kept[number] = left != _EMPTY and right != _EMPTY
        replacements[number] = number if is_kept[number] else min(left, right)
        split["left"], split["right"] = left, right


@inline_kernel
def _replacement(child: int, is_filled: Booleans, replacements: Integers) -> int:
    if child >= 0:
        return int(replacements[child])
    return child if is_filled[~child] else _EMPTY
