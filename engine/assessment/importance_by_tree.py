"""Permutation importance, tree by tree and out of bag (equation 8 of the paper).

A permuted row follows its own path until a split on the permuted feature turns it aside. So one
walk down the path finds every feature that changes the row's leaf, however many features exist.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.assessment.threshold_events import Events
from engine.data import sampling
from engine.data.cohort import Cohort, plan_sampling
from engine.data.features import count_below
from engine.data.parameters import Parameters
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.kernels.parallel import Progress, n_threads
from engine.model.trees import FEATURE_BITS, Tree, Trees, child, first_bound, one_tree

_TREES_IN_A_TASK = 20
_NO_LEAF = -1


class _Rows(NamedTuple):
    """The training rows, in the order of their results."""

    keys: Integers
    positions: Floats  # increasing
    events: Floats  # (rows, thresholds, 2) the weight times the event, and the weight
    rates: Floats  # (thresholds,) for a leaf in which no row has weight
    patient_of_row: Indices
    rows_by_patient: Integers  # increasing within a patient
    patient_starts: Integers


class _Leaves(NamedTuple):
    """One tree's leaves, summed up so that a loss takes no pass over a leaf."""

    rows: Indices
    bounds: Indices
    leaf_of_row: Integers
    running: Floats  # the running sum of positions along `rows`
    spreads: Floats  # (leaves,) the sum of distances between pairs of rows
    events: Floats  # (leaves, thresholds, 2)


class _Shuffle(NamedTuple):
    """One tree's permutations: see `draw_permutations`."""

    left_out: Integers
    shifts: Integers
    last_turned: Integers  # by feature, the last row that it turned aside


def permutation_importance(
    trees: Trees,
    cohort: Cohort,
    parameters: Parameters,
    positions: Floats,
    events: Sequence[Events],
    n_jobs: int | None,
    progress: Progress | None = None,
) -> Floats:
    """(features, 1 + thresholds): the percent increase in CRPS, then in each Brier score.

    ``positions`` are those of the cohort's results. NaN marks a loss that was zero to begin with.
    """
    rows, plan = _arrange(cohort, positions, events), plan_sampling(cohort, parameters)
    numbers = range(len(trees.leaf_rows))
    groves = [numbers[i : i + _TREES_IN_A_TASK] for i in numbers[::_TREES_IN_A_TASK]]
    total = np.zeros((cohort.keys.shape[1] + 1, len(events) + 1))
    with ThreadPoolExecutor(n_threads(n_jobs)) as threads:  # The trees are here, so no cluster.
        for grove, losses in zip(
            groves, threads.map(partial(_grove_losses, trees, rows, plan), groves), strict=True
        ):
            total += losses
            if progress:
                progress(len(grove))
    return np.asarray(100 * total[:-1] / np.where(total[-1] > 1e-12, total[-1], np.nan))


def _arrange(cohort: Cohort, positions: Floats, events: Sequence[Events]) -> _Rows:
    weighted = np.empty((len(cohort.keys), len(events), 2))
    for t, (occurred, weights, *_) in enumerate(events):
        weighted[:, t] = np.column_stack([weights * occurred, weights])[cohort.given_index]
    totals = weighted.sum(axis=0)
    # Percentages have no unit, and small numbers keep the running sums precise.
    centred = positions[cohort.outcome.result_of_row] / 2 - np.median(positions / 2)
    return _Rows(
        cohort.keys,
        centred / (np.abs(centred).max() or 1),
        weighted,
        totals[:, 0] / np.where(totals[:, 1] > 0, totals[:, 1], 1),
        cohort.patient_of_row,
        np.argsort(cohort.patient_of_row, kind="stable"),
        np.append(0, np.cumsum(np.bincount(cohort.patient_of_row))),
    )


def _grove_losses(trees: Trees, rows: _Rows, plan: sampling.Sampling, numbers: range) -> Floats:
    """Summed over trees: each feature's increase in mean loss, and last the mean loss itself."""
    (n_rows, n_features), n_thresholds = rows.keys.shape, len(rows.rates)
    total = np.zeros((n_features + 1, n_thresholds + 1))
    for number in numbers:
        tree, start = one_tree(trees, number), first_bound(trees, number)
        n_leaves = len(tree.splits) + 1
        leaves = _Leaves(
            trees.leaf_rows[number],
            trees.leaf_bounds[start : start + n_leaves + 1],
            np.full(n_rows, _NO_LEAF),
            np.zeros(n_rows + 1),
            np.zeros(n_leaves),
            np.zeros((n_leaves, n_thresholds, 2)),
        )
        _sum_up(rows, leaves)
        left_out, shifts = draw_permutations(plan, number, n_features)
        if len(left_out):
            losses, room = np.zeros_like(total), np.empty((2, n_thresholds + 1))
            shuffle = _Shuffle(left_out, shifts, np.full(n_features, -1))
            _tree_losses(tree, rows, leaves, shuffle, room, losses)
            total += losses / len(left_out)
    return total


def draw_permutations(
    plan: sampling.Sampling, tree: int, n_features: int
) -> tuple[Integers, Integers]:
    """A tree's out-of-bag rows in random order, and how far each feature is rotated along them."""
    stream = sampling.branch(sampling.tree_stream(plan.seed, tree), sampling.PERMUTATION)
    left_out = np.flatnonzero(sampling.parts_of_rows(plan, tree) == 0)
    generator = np.random.default_rng(stream % 2**64)
    return generator.permutation(left_out), generator.integers(len(left_out) or 1, size=n_features)


@kernel
def _sum_up(rows: _Rows, leaves: _Leaves) -> None:
    for leaf in range(len(leaves.spreads)):
        start, stop = np.int64(leaves.bounds[leaf]), np.int64(leaves.bounds[leaf + 1])
        for k in range(start, stop):
            row = leaves.rows[k]
            leaves.leaf_of_row[row] = leaf
            leaves.running[k + 1] = leaves.running[k] + rows.positions[row]
            leaves.spreads[leaf] += rows.positions[row] * (2 * k + 1 - start - stop)
            for t in range(len(rows.rates)):
                leaves.events[leaf, t, 0] += rows.events[row, t, 0]
                leaves.events[leaf, t, 1] += rows.events[row, t, 1]


@kernel
def _tree_losses(
    tree: Tree, rows: _Rows, leaves: _Leaves, shuffle: _Shuffle, room: Floats, losses: Floats
) -> None:
    left_out, shifts, last_turned = shuffle
    own, permuted = room[0], room[1]
    for i in range(len(left_out)):
        row, node = left_out[i], 0 if len(tree.splits) else ~0
        keys = rows.keys[row]
        _write_losses(rows, leaves, row, _descend(tree, node, keys, -1, 0), own)
        for t in range(len(own)):
            losses[-1, t] += own[t]
        while node >= 0:
            split = tree.splits[node]
            feature = split["test"] & FEATURE_BITS
            donor = i + shifts[feature]
            key = rows.keys[left_out[donor - len(left_out) * (donor >= len(left_out))], feature]
            node, turned = (
                child(split, keys[feature], tree.level_list),
                child(split, key, tree.level_list),
            )
            if turned != node and last_turned[feature] != i:
                last_turned[feature] = i
                _write_losses(
                    rows, leaves, row, _descend(tree, turned, keys, feature, key), permuted
                )
                for t in range(len(own)):
                    losses[feature, t] += permuted[t] - own[t]


@inline_kernel
def _descend(tree: Tree, node: int, keys: Integers, permuted: int, permuted_key: int) -> int:
    while node >= 0:
        split = tree.splits[node]
        feature = split["test"] & FEATURE_BITS
        node = child(split, permuted_key if feature == permuted else keys[feature], tree.level_list)
    return ~node


@inline_kernel
def _distance_to_leaf(rows: _Rows, leaves: _Leaves, leaf: int, row: int) -> float:
    """The sum of distances from one row's result to those in a leaf."""
    start, stop = np.int64(leaves.bounds[leaf]), np.int64(leaves.bounds[leaf + 1])
    middle = start + count_below(leaves.rows[start:stop], row)
    sums = leaves.running[stop] - 2 * leaves.running[middle] + leaves.running[start]
    return float(sums + rows.positions[row] * (2 * middle - start - stop))


@inline_kernel
def _write_losses(rows: _Rows, leaves: _Leaves, row: int, leaf: int, losses: Floats) -> None:
    """The CRPS and Brier scores of predicting a row by a leaf, less its own patient's rows."""
    patient = rows.patient_of_row[row]
    own_rows = rows.rows_by_patient[rows.patient_starts[patient] : rows.patient_starts[patient + 1]]
    distance, spread = _distance_to_leaf(rows, leaves, leaf, row), leaves.spreads[leaf]
    n_own, own_sum = 0, 0.0
    for own in own_rows:
        if leaves.leaf_of_row[own] == leaf:
            position = rows.positions[own]
            distance -= abs(position - rows.positions[row])
            spread -= _distance_to_leaf(rows, leaves, leaf, own) - (n_own * position - own_sum)
            n_own, own_sum = n_own + 1, own_sum + position
    size = np.int64(leaves.bounds[leaf + 1]) - np.int64(leaves.bounds[leaf]) - n_own
    losses[0] = distance / size - spread / (size * size)

    for t in range(len(rows.rates)):
        occurred, weight = leaves.events[leaf, t, 0], leaves.events[leaf, t, 1]
        for own in own_rows[: len(own_rows) * (n_own > 0)]:
            if leaves.leaf_of_row[own] == leaf:
                occurred, weight = (
                    occurred - rows.events[own, t, 0],
                    weight - rows.events[own, t, 1],
                )
        probability = occurred / weight if weight > 1e-6 else rows.rates[t]
        losses[t + 1] = rows.events[row, t, 1] * (probability - (rows.events[row, t, 0] > 0)) ** 2
