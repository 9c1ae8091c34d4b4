"""A slow Wilcoxon forest, written from the paper's formulas in exact arithmetic.

It shares only the random draws with the engine: which rows, and which features at which node.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.stats import rankdata

from engine.base import fitted
from engine.data import sampling
from engine.data.features import value_of_key
from engine.model.trees import FEATURE_BITS, KIND_SHIFT, LEVEL_MASK


@dataclass
class Node:
    rows: np.ndarray
    depth: int
    stream: int
    reduction: Fraction = Fraction(0)
    feature: int | None = None
    point: float | None = None
    goes_left: object = None
    children: tuple = ()


def squares(values):
    values = [Fraction(value) for value in values]
    return sum(value * value for value in values) - sum(values) ** 2 / len(values)


def rank_reduction(y, left):
    """Equation (2)."""
    ranks = rankdata(y)
    return squares(ranks) - squares(ranks[left]) - squares(ranks[~left])


def numeric_splits(x):
    values = np.unique(x[~np.isnan(x)])
    points = list((values[:-1] + values[1:]) / 2)
    if np.isnan(x).any():
        yield from ((point, lambda v, p=point: v <= p) for point in [*points, np.inf])
        yield from ((point, lambda v, p=point: ~(v > p)) for point in points)
        return
    for point in points:
        left_is_larger = 2 * (x <= point).sum() >= len(x)
        yield point, lambda v, p=point, left=left_is_larger: (v <= p) | (np.isnan(v) & left)


def categorical_splits(x, y):
    def named(v):
        return np.nan_to_num(v, nan=1e9)

    x, ranks = named(x), rankdata(y)
    levels = sorted(set(x), key=lambda v: (Fraction(ranks[x == v].sum()) / int((x == v).sum()), v))
    for k in range(1, len(levels)):
        if 2 * np.isin(x, levels[:k]).sum() >= len(x):
            yield None, lambda v, right=levels[k:]: ~np.isin(named(v), right)
        else:
            yield None, lambda v, left=levels[:k]: np.isin(named(v), left)


class ReferenceForest:
    def __init__(self, X, y, *, n_estimators, max_features, min_samples_leaf, **options):
        self.X, self.y = np.asarray(X, float), np.asarray(y, float)
        self.max_features, self.min_samples_leaf = max_features, min_samples_leaf
        self.options = options
        groups = options.get("groups", range(len(y)))
        order = list(dict.fromkeys(groups))
        self.patients = np.array([order.index(group) for group in groups], np.uint32)
        seed, n_drawn = options.get("random_state", 0), -(-632 * len(order) // 1000)
        plan = sampling.Sampling(seed, self.patients, len(order), n_drawn, False)
        self.bags = [sampling.roles_of_rows(plan, tree) > 0 for tree in range(n_estimators)]
        self.trees = [
            self.grow(np.flatnonzero(bag), sampling.tree_stream(seed, tree))
            for tree, bag in enumerate(self.bags)
        ]

    def grow(self, rows, stream):
        root = self.node(rows, 0, sampling.branch(stream, sampling.ROOT))
        leaves, least = [root], self.options.get("min_impurity_decrease", 0) * len(rows)
        while len(leaves) < self.options.get("max_leaf_nodes", np.inf):
            node = leaves.pop(max(range(len(leaves)), key=lambda i: leaves[i].reduction))
            if node.reduction == 0 or node.reduction < least:
                break
            left = node.goes_left(self.X[node.rows, node.feature])
            node.children = tuple(
                self.node(node.rows[side], node.depth + 1, sampling.branch(node.stream, turn))
                for side, turn in [(left, sampling.LEFT), (~left, sampling.RIGHT)]
            )
            leaves += node.children
        return root

    def node(self, rows, depth, stream):
        node = Node(rows, depth, stream)
        if depth >= self.options.get("max_depth", np.inf):
            return node
        features = np.empty(self.X.shape[1], np.uint32)
        sampling.draw_features(stream, self.max_features, features)
        for feature in features[: self.max_features]:
            x, y = self.X[rows, feature], self.y[rows]
            is_categorical = feature in self.options.get("categorical", ())
            for point, goes_left in (
                categorical_splits(x, y) if is_categorical else numeric_splits(x)
            ):
                left = goes_left(x)
                if min(left.sum(), (~left).sum()) < self.min_samples_leaf:
                    continue
                if (reduction := rank_reduction(y, left)) > node.reduction:
                    node = Node(rows, depth, stream, reduction, feature, point, goes_left)
        return node

    def splits(self, node):
        """(feature, split point) depth first."""
        if node.children:
            yield node.feature, node.point
            for child in node.children:
                yield from self.splits(child)

    def leaves(self, root, X):
        def leaf(x, node=root):
            while node.children:
                node = node.children[0 if node.goes_left(x[node.feature]) else 1]
            return id(node)

        return np.array([leaf(x) for x in X])

    def weights(self, X):
        """Equation (6)."""
        shared = [self.leaves(t, X)[:, None] == self.leaves(t, self.X) for t in self.trees]
        return np.mean([same / same.sum(axis=1, keepdims=True) for same in shared], axis=0)

    def out_of_bag_weights(self):
        total = np.zeros((len(self.y), len(self.y)))
        for tree, bag in zip(self.trees, self.bags, strict=True):
            leaves = self.leaves(tree, self.X)
            for i in np.flatnonzero(~bag):
                others = (leaves == leaves[i]) & (self.patients != self.patients[i])
                total[i] += others / others.sum()
        return total / np.sum([~bag for bag in self.bags], axis=0)[:, None]


def engine_splits(forest, tree):
    """(feature, split point) of one of the engine's trees, depth first."""
    trees = fitted(forest).predictor.forest.trees
    splits = trees.splits[trees.split_starts[tree] : trees.split_starts[tree + 1]]
    pending = [0][: len(splits)]
    while pending:
        split = splits[pending.pop()]
        pending += [child for child in (split["right"], split["left"]) if child >= 0]
        point = None
        if split["test"] >> KIND_SHIFT < LEVEL_MASK:
            point = float(
                np.nan_to_num(value_of_key(int(split["rule"])), nan=np.inf, posinf=np.inf)
            )
        yield split["test"] & FEATURE_BITS, point


def quantile(weights, y, level):
    """Equation (7)."""
    return min(value for value in y if weights[y <= value].sum() >= level - 1e-12)


def turnbull(lower, upper, weights, iterations=200_000):
    """Self-consistent mass on a fine grid, for closed intervals. Returns the grid and its CDF."""
    ends = np.unique(np.r_[lower, upper])
    covers = (lower[:, None] <= ends) & (ends <= upper[:, None])
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(iterations):
        previous, mass = mass, mass * ((weights / (covers @ mass)) @ covers) / weights.sum()
        if np.abs(mass - previous).max() < 1e-13:
            break
    return ends, np.cumsum(mass)


def as_intervals(y, censoring, nudge=1e-6):
    lower = np.where(censoring == -1, -np.inf, y + nudge * (censoring == 1))
    upper = np.where(censoring == 1, np.inf, y - nudge * (censoring == -1))
    return lower, upper
