"""Rank-based cost-complexity pruning (section S1.1 of the paper).

The cost of a subtree is the sum of squares, within its leaves, of scores that are fixed once for
all rows, plus lambda for each leaf. The scores are global midranks, or for the squared-error
criterion the outcomes themselves.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.data.cohort import Cohort
from engine.data.sampling import assign_folds
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.model.trees import Tree, leaves_of

_FOLDS = 10


class PruningPath(NamedTuple):
    """The nested subtrees: the k-th is the best from `lambdas[k]` up to the next."""

    lambdas: Floats
    impurities: Floats
    n_leaves: Integers


def weakest_links(tree: Tree, leaf_of_row: Indices, scores: Floats) -> Floats:
    """For each split, the least lambda at which it is pruned.

    Splits are pruned in blocks, each at its mean gain. Going up the tree, a split's block takes
    in every block below it that would otherwise outlast it.
    """
    totals = _totals(tree, leaf_of_row, scores)
    gains = _gains(tree, totals, totals).tolist()
    n_splits, absorbed_by = [1] * len(gains), list(range(len(gains)))
    blocks_from: dict[int, list[tuple[float, int]]] = {}
    for split in reversed(range(len(gains))):
        sides = (blocks_from.pop(tree.splits[side][split], []) for side in ("left", "right"))
        fewer, blocks = sorted(sides, key=len)
        for block in fewer:
            heapq.heappush(blocks, block)
        while blocks and -blocks[0][0] >= gains[split] / n_splits[split]:
            _, top = heapq.heappop(blocks)
            gains[split] += gains[top]
            n_splits[split] += n_splits[top]
            absorbed_by[top] = split
        heapq.heappush(blocks, (-gains[split] / n_splits[split], split))
        blocks_from[split] = blocks
    links = np.array(gains) / n_splits
    for split, owner in enumerate(absorbed_by):
        links[split] = links[owner]
    return np.asarray(links)


def pruning_path(tree: Tree, leaf_of_row: Indices, scores: Floats) -> PruningPath:
    """Each lambda at which the best subtree changes, from the whole tree to its root."""
    links = np.sort(weakest_links(tree, leaf_of_row, scores))
    lambdas = np.unique(np.append(0, links))
    n_pruned = np.searchsorted(links, lambdas, side="right")
    still_gained = np.append(np.cumsum(links[::-1])[::-1], 0)[n_pruned]
    impurities = len(scores) * scores.var() - still_gained
    return PruningPath(lambdas, impurities, len(links) + 1 - n_pruned)


def cross_validated_lambda(
    cohort: Cohort, scores: Floats, lambdas: Floats, grow: Callable[[Integers], Tree], seed: int
) -> float:
    """The lambda with the least held-out squared error in the scores; in a tie, the greatest."""
    n_folds = min(_FOLDS, cohort.n_patients)
    if len(lambdas) == 1 or n_folds < 2:
        return float(lambdas[-1])
    candidates = np.append(np.sqrt(lambdas[:-1]) * np.sqrt(lambdas[1:]), 2 * lambdas[-1])
    folds, gained = assign_folds(cohort.patient_of_row, n_folds, seed), np.zeros(len(candidates))
    for fold in range(n_folds):
        is_held = folds == fold
        tree = grow(np.flatnonzero(~is_held))
        leaves = leaves_of(tree, cohort.keys)
        grown, held = (_totals(tree, leaves[rows], scores[rows]) for rows in (~is_held, is_held))
        # Gains grow with the rows, so a fold's are scaled up to the whole cohort's.
        links = weakest_links(tree, leaves[~is_held], scores[~is_held]) / np.mean(~is_held)
        order = np.argsort(links)
        gain_if_kept = np.append(np.cumsum(_gains(tree, grown, held)[order][::-1])[::-1], 0)
        gained += gain_if_kept[np.searchsorted(links[order], candidates, side="right")]
    return float(candidates[len(candidates) - 1 - np.argmax(gained[::-1])])


def _totals(tree: Tree, leaf_of_row: Indices, scores: Floats) -> Floats:
    """(nodes, 2): the count and the sum of scores. Indexed by a child, so leaves come last."""
    n_splits = len(tree.splits)
    totals = np.zeros((2 * n_splits + 1, 2))
    by_leaf = [np.bincount(leaf_of_row, weights, n_splits + 1) for weights in (None, scores)]
    totals[n_splits:] = np.column_stack(by_leaf)[::-1]
    for split in reversed(range(n_splits)):
        totals[split] = totals[tree.splits["left"][split]] + totals[tree.splits["right"][split]]
    return totals


def _gains(tree: Tree, grown: Floats, scored: Floats) -> Floats:
    """How much each split lowers the squared error of some rows, about the means of others."""
    means = grown[:, 1] / grown[:, 0]
    gains = np.zeros(len(tree.splits))
    for child in (tree.splits["left"], tree.splits["right"]):
        parent_mean, (count, total) = means[: len(gains)], scored[child].T
        gains += (means[child] - parent_mean) * (2 * total - count * (means[child] + parent_mean))
    return gains
