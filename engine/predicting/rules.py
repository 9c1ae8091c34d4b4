"""A single tree, read back as rules."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from engine.data.estimators import estimator_for
from engine.data.features import MISSING_KEY, value_of_key
from engine.kernels.dtypes import Indices, Integers
from engine.model import trees as layout
from engine.model.stored_forest import StoredForest
from engine.predicting.distributions import Distributions
from engine.predicting.weights import Weights

_ROUNDING_NOISE = 1e-18


class Condition(NamedTuple):
    """What the rows on one side of a split have in common."""

    feature: int
    is_right: bool
    point: float | None  # for a numeric feature; infinite if only missing values are split off
    codes: list[int]  # for a categorical one
    takes_missing: bool


class Rule(NamedTuple):
    """One node of the tree, with the condition that leads to it."""

    depth: int
    condition: Condition | None  # None at the root
    n_rows: int
    z: float | None  # of the node's split, positive if the left child's results are higher
    median: tuple[float, int] | None  # of a leaf: the value and its censoring


def tree_rules(forest: StoredForest) -> Iterator[Rule]:
    """The nodes of the forest's first tree, depth first."""
    tree = layout.one_tree(forest.trees, 0)
    rows, bounds = forest.trees.leaf_rows[0], forest.trees.leaf_bounds
    spans = _leaf_spans(tree)
    pending: list[tuple[int, int, Condition | None]] = [(0 if len(tree.splits) else ~0, 0, None)]
    while pending:
        node, depth, condition = pending.pop()
        members = rows[slice(*bounds[spans[node]])]
        if node < 0:
            median, censoring = _distribution(forest, members).quantiles(np.array([0.5]))
            yield Rule(depth, condition, len(members), None, (median.item(), censoring.item()))
            continue
        left, right = int(tree.splits["left"][node]), int(tree.splits["right"][node])
        z = _wilcoxon_z(forest, np.sort(members), rows[slice(*bounds[spans[left]])])
        yield Rule(depth, condition, len(members), z, None)
        pending.append((right, depth + 1, _condition(forest, tree, node, True)))
        pending.append((left, depth + 1, _condition(forest, tree, node, False)))


def _leaf_spans(tree: layout.Tree) -> Integers:
    """(nodes, 2): each node's range of leaves, indexed as children are, so with leaves last."""
    n_splits = len(tree.splits)
    spans = np.arange(2 * n_splits + 1)[::-1, None] + np.array([0, 1])
    for split in reversed(range(n_splits)):
        below = spans[[tree.splits["left"][split], tree.splits["right"][split]]]
        spans[split] = below.min(), below.max()
    return np.asarray(spans)


def _condition(forest: StoredForest, tree: layout.Tree, node: int, is_right: bool) -> Condition:
    split, features = tree.splits[node], forest.features
    feature, rule = int(split["test"] & layout.FEATURE_BITS), int(split["rule"])
    side = split["right" if is_right else "left"]

    def takes(key: int) -> bool:
        return bool(layout.child(split, key, tree.level_list) == side)

    if features.is_categorical[feature]:
        n_levels = int(np.diff(features.level_starts)[feature])
        point, codes, missing = None, list(filter(takes, range(n_levels))), n_levels
    else:
        point = np.inf if rule == MISSING_KEY - 1 else value_of_key(rule)
        codes, missing = [], MISSING_KEY
    takes_missing = features.had_missing[feature] and takes(missing)
    return Condition(feature, is_right, point, codes, takes_missing)


def _wilcoxon_z(forest: StoredForest, rows: Indices, left: Indices) -> float:
    """The tie-corrected Wilcoxon z of the paper's section 2.2, on Peto-Peto scores."""
    steps = _distribution(forest, rows).steps
    scores = np.add(*forest.outcome.cdf_intervals(steps.results, steps.cumulative))
    by_row = scores[np.unique(forest.outcome.result_of_row[rows], return_inverse=True)[1]] - 1
    n = len(rows)
    by_row *= forest.outcome.weights[rows] if len(forest.outcome.weights) else 1
    variance = by_row @ by_row * len(left) * (n - len(left)) / (n * (n - 1))
    total = by_row[np.searchsorted(rows, left)].sum()
    return float(total / np.sqrt(variance)) if variance > _ROUNDING_NOISE else 0.0


def _distribution(forest: StoredForest, rows: Indices) -> Distributions:
    results, inverse = np.unique(forest.outcome.result_of_row[rows], return_inverse=True)
    counts = np.bincount(
        inverse, forest.outcome.weights[rows] if len(forest.outcome.weights) else None
    )
    starts = np.array([0, len(results)])
    weights = Weights(starts, results.astype(np.uint32), counts / counts.sum(), np.ones(1))
    masses = estimator_for(forest.outcome).masses(*weights[:3])
    return Distributions(forest.outcome, weights, masses)
