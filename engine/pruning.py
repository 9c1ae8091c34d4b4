"""Cutting a grown tree back to a subtree."""

import heapq

import numpy as np

from engine.dtypes import Booleans, Floats
from engine.trees import Tree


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
