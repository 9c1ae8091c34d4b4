"""A single tree, read back as rules."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from engine import scores
from engine import trees as layout
from engine.distributions import Distributions
from engine.dtypes import Indices
from engine.features import MISSING_KEY, value_of_key
from engine.stored import StoredForest
from engine.weights import Weights


class Condition(NamedTuple):
    """What the rows on one side of a split have in common."""

    feature: int
    is_right: bool
    point: float | None  # for a numeric feature; infinite if the split parts only the missing
    codes: list[int]  # for a categorical one
    takes_missing: bool


class Rule(NamedTuple):
    """One node."""

    depth: int
    condition: Condition | None  # None at the root
    n_rows: int
    z: float | None  # of the node's split, positive if the left child's results are higher
    median: tuple[float, int] | None  # of a leaf: the value and its censoring


def tree_rules(forest: StoredForest) -> Iterator[Rule]:
    """The nodes of the forest's first tree, depth first."""
    tree = layout.one_tree(forest.trees, 0)
    rows, bounds = forest.trees.leaf_rows[0], forest.trees.leaf_bounds
    pending: list[tuple[int, int, Condition | None, int, int]] = [
        (0 if len(tree.splits) else ~0, 0, None, 0, len(tree.splits) + 1)
    ]
    while pending:
        node, depth, condition, first, stop = pending.pop()
        own = rows[bounds[first] : bounds[stop]]  # A node's leaves lie side by side.
        if node < 0:
            yield Rule(depth, condition, len(own), None, _median(forest, own))
            continue
        left, right = int(tree.splits["left"][node]), int(tree.splits["right"][node])
        middle = right
        while middle >= 0:
            middle = int(tree.splits["left"][middle])
        n_left = int(bounds[~middle]) - int(bounds[first])
        yield Rule(depth, condition, len(own), _wilcoxon_z(forest, own, n_left), None)
        pending.append((right, depth + 1, _condition(forest, tree, node, True), ~middle, stop))
        pending.append((left, depth + 1, _condition(forest, tree, node, False), first, ~middle))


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
        point, codes, missing = (
            np.inf if rule == MISSING_KEY - 1 else value_of_key(rule),
            [],
            MISSING_KEY,
        )
    return Condition(
        feature, is_right, point, codes, features.had_missing[feature] and takes(missing)
    )


def _wilcoxon_z(forest: StoredForest, rows: Indices, n_left: int) -> float:
    """The z of section 2.2, whose variance allows for ties."""
    n, order, by_row = len(rows), np.argsort(rows), np.empty(len(rows))
    scores.peto_scores(forest.outcome, rows[order], scores.new_node_results(n), by_row)
    variance = by_row @ by_row * n_left * (n - n_left) / (n * (n - 1))
    return float(by_row[order < n_left].sum() / np.sqrt(variance)) if variance else 0.0


def _median(forest: StoredForest, rows: Indices) -> tuple[float, int]:
    results, counts = np.unique(forest.outcome.result_of_row[rows], return_counts=True)
    weights = Weights(
        np.array([0, len(results)]), results.astype(np.uint32), counts / len(rows), np.ones(1)
    )
    values, censoring = Distributions(weights, forest.outcome, is_ranked=False).quantiles(
        np.array([0.5])
    )
    return values.item(), censoring.item()
