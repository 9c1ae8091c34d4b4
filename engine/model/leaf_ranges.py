"""Inferring a feature's training values from the trees, for a version that kept no counts.

A training row is in a leaf only if its value meets every split on the way there. So each tree rules
some ranges of values out for it, and many trees leave few.
"""

import numpy as np

from engine.data.features import MISSING_KEY, keys_of_values
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Booleans, Floats, Integers
from engine.model.stored_forest import StoredForest
from engine.model.trees import FEATURE_BITS, Trees, child, first_bound, one_tree

_MAX_STEPS = 1_000_000_000  # for all features; a second or two
_MAX_CELLS = 20_000_000
_MIN_TREES = 5


def possible_ranges(forest: StoredForest, feature: int, ends: Floats) -> Booleans:
    """(rows, ranges): whether a training row can have had a value in each of some ranges.

    ``ends`` are (ranges, 2), both included; of levels, their codes. NaN is the missing value.
    Of very many rows, an even sample is taken.
    """
    trees, n_rows, features = forest.trees, len(forest.outcome.result_of_row), forest.features
    if features.is_categorical[feature]:
        keys = np.nan_to_num(ends, nan=np.diff(features.level_starts)[feature]).astype(np.int64)
    else:
        keys = np.where(np.isnan(ends), MISSING_KEY, keys_of_values(ends))
    max_splits = int(np.diff(trees.split_starts).max())
    stride, steps = -(-n_rows * len(ends) // _MAX_CELLS), len(features.is_categorical) * len(ends)
    possible = np.ones((-(-n_rows // stride), len(ends)), bool)
    if max_splits * len(ends) <= _MAX_CELLS:
        n_trees = max(_MIN_TREES, _MAX_STEPS // (steps * (len(possible) + 2 * max_splits)))
        by_node = np.empty((2 * max_splits + 1, len(ends)), bool)
        for tree in range(min(n_trees, len(trees.leaf_rows))):
            _follow_splits(trees, tree, feature, keys, by_node)
            _rule_out(trees, tree, by_node, stride, possible)
    return possible


@kernel
def _follow_splits(
    trees: Trees, tree: int, feature: int, keys: Integers, by_node: Booleans
) -> None:
    """Mark the ranges that can reach each node. Leaves have negative numbers, so come last."""
    splits, level_list = one_tree(trees, tree)
    for k in range(len(keys)):
        by_node[0, k] = by_node[-1, k] = True
    for node in range(len(splits)):
        split = splits[node]
        left, right = split["left"], split["right"]
        for k in range(len(keys)):
            by_node[left, k] = by_node[right, k] = by_node[node, k]
        if split["test"] & FEATURE_BITS == feature:
            for k in range(len(keys)):
                by_node[left, k] &= child(split, keys[k, 0], level_list) == left
                by_node[right, k] &= child(split, keys[k, 1], level_list) == right


@kernel
def _rule_out(trees: Trees, tree: int, by_node: Booleans, stride: int, possible: Booleans) -> None:
    bounds = trees.leaf_bounds[first_bound(trees, tree) : first_bound(trees, tree + 1)]
    for leaf in range(len(bounds) - 1):
        reaching = by_node[~leaf]
        for row in trees.leaf_rows[tree][bounds[leaf] : bounds[leaf + 1]]:
            if row % stride == 0:
                of_row = possible[row // stride]
                for k in range(len(of_row)):
                    of_row[k] &= reaching[k]
