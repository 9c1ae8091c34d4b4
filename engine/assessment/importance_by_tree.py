"""Permutation importance, tree by tree and out of bag (equation 8 of the paper).

A permuted row follows its original path until a split on the permuted feature diverts it. So one
walk down the path finds every feature that changes the row's leaf, however many features exist.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.assessment.ipcw import Events
from engine.data import sampling
from engine.data.cohort import Cohort
from engine.data.features import count_below
from engine.data.sampling import Sampling
from engine.kernels.compiling import inline_kernel, inner_kernel, kernel
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.kernels.parallel import Progress, n_threads
from engine.model.trees import FEATURE_BITS, Tree, Trees, child, first_bound, one_tree
from engine.predicting.training_rows import OutOfBag

ROW_BUDGET, _MIN_ROWS_PER_TREE = 600_000, 200


class Importance(NamedTuple):
    """How much each loss rises when a feature is permuted. NaN marks a loss that was zero."""

    percents: Floats  # (features, 1 + thresholds) the CRPS, then each Brier score
    errors: Floats  # the standard errors from permuting at random and from sampling rows

    @classmethod
    def of(cls, increases: Floats, losses: Floats) -> "Importance":
        """Summarise the (draws, features, losses) increases over (draws, losses) baselines."""
        mean = np.where(losses.sum(axis=0) > 1e-12, losses.mean(axis=0), np.nan)
        ratios = increases.mean(axis=0) / mean
        residuals = increases - ratios * losses[:, None]
        variances = np.mean(residuals**2, axis=0) / (len(losses) - 1 or np.nan)
        return cls(100 * ratios, 100 * np.sqrt(variances) / mean)

    def summed(self, groups: Integers) -> "Importance":
        """Add up the features of each group, as if they were independent."""
        members = np.arange(groups.max() + 1)[:, None] == groups
        return Importance(members @ self.percents, np.sqrt(members @ self.errors**2))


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
    """One tree's leaves, with running sums so that a loss needs no pass over a leaf."""

    rows: Indices
    bounds: Indices
    running: Floats  # for each leaf, from zero, the running sum of its rows' positions
    spreads: Floats  # (leaves,) the sum of distances between pairs of rows; NaN until needed
    events: Floats  # (leaves, thresholds, 2)


class _Shuffle(NamedTuple):
    """One tree's permutations: see `draw_permutations`."""

    left_out: Integers
    shifts: Integers
    last_diverted: Integers  # by feature, the last row that it diverted


def permutation_importance(
    trees: Trees,
    out_of_bag: OutOfBag,
    positions: Floats,
    events: Events,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> Importance:
    """Average the importance over trees. ``positions`` are those of the cohort's results."""
    rows, plan = _arrange(out_of_bag.cohort, positions, events), out_of_bag.plan
    n_trees, by_tree = len(trees.leaf_rows), []
    max_rows = max(_MIN_ROWS_PER_TREE, ROW_BUDGET // n_trees)
    with ThreadPoolExecutor(n_threads(n_jobs)) as threads:  # The trees are here, so no cluster.
        for losses in threads.map(partial(_losses, trees, rows, plan, max_rows), range(n_trees)):
            by_tree.append(losses)
            if progress:
                progress(1)
    losses = np.array(by_tree)
    return Importance.of(losses[:, :-1], losses[:, -1])


def _arrange(cohort: Cohort, positions: Floats, events: Events) -> _Rows:
    occurred, weights, *_ = events.take(cohort.given_index)
    weighted = np.ascontiguousarray(np.stack([weights * occurred, weights], axis=-1))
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


def _losses(trees: Trees, rows: _Rows, plan: Sampling, max_rows: int, number: int) -> Floats:
    """For one tree: each feature's increase in mean loss, and last the mean loss itself."""
    (n_rows, n_features), n_thresholds = rows.keys.shape, len(rows.rates)
    tree, start = one_tree(trees, number), first_bound(trees, number)
    n_leaves = len(tree.splits) + 1
    leaves = _Leaves(
        trees.leaf_rows[number],
        trees.leaf_bounds[start : start + n_leaves + 1],
        np.empty(n_rows + n_leaves),
        np.full(n_leaves, np.nan),
        np.empty((n_leaves, n_thresholds, 2)),
    )
    left_out, shifts = draw_permutations(plan, number, n_features, max_rows)
    shuffle = _Shuffle(left_out, shifts, np.full(n_features, -1))
    losses = np.zeros((n_features + 1, n_thresholds + 1))
    _tree_losses(tree, rows, leaves, shuffle, np.empty((2, n_thresholds + 1)), losses)
    return losses / max(len(left_out), 1)


def draw_permutations(
    plan: Sampling, tree: int, n_features: int, max_rows: int = ROW_BUDGET
) -> tuple[Integers, Integers]:
    """Shuffle a sample of a tree's out-of-bag rows, and draw a cyclic shift for each feature."""
    stream = sampling.branch(sampling.tree_stream(plan.seed, tree), sampling.PERMUTATION)
    left_out = np.flatnonzero(sampling.roles_of_rows(plan, tree) == 0)
    generator = np.random.default_rng(stream % 2**64)
    if len(left_out) > max_rows:
        left_out = generator.choice(left_out, max_rows, replace=False)
    else:
        left_out = generator.permutation(left_out)
    return left_out, generator.integers(len(left_out) or 1, size=n_features)


@inner_kernel
def _summarise_leaf(rows: _Rows, leaves: _Leaves, leaf: int) -> None:
    start, stop = np.int64(leaves.bounds[leaf]), np.int64(leaves.bounds[leaf + 1])
    total = spread = 0.0
    for k in range(start, stop):
        leaves.running[k + leaf] = total
        total += rows.positions[leaves.rows[k]]
        spread += rows.positions[leaves.rows[k]] * (2 * k + 1 - start - stop)
    leaves.running[stop + leaf], leaves.spreads[leaf] = total, spread
    for t in range(len(rows.rates)):
        occurred = weight = 0.0
        for k in range(start, stop):
            occurred += rows.events[leaves.rows[k], t, 0]
            weight += rows.events[leaves.rows[k], t, 1]
        leaves.events[leaf, t, 0], leaves.events[leaf, t, 1] = occurred, weight


@inline_kernel
def _is_in_leaf(leaves: _Leaves, leaf: int, row: int) -> bool:
    members = leaves.rows[leaves.bounds[leaf] : leaves.bounds[leaf + 1]]
    index = count_below(members, row)
    return bool(index < len(members) and members[index] == row)


@kernel
def _tree_losses(
    tree: Tree, rows: _Rows, leaves: _Leaves, shuffle: _Shuffle, buffer: Floats, losses: Floats
) -> None:
    left_out, shifts, last_diverted = shuffle
    baseline, permuted = buffer[0], buffer[1]
    for i in range(len(left_out)):
        row, node = left_out[i], 0 if len(tree.splits) else ~0
        keys = rows.keys[row]
        _write_losses(rows, leaves, row, _descend(tree, node, keys, -1, 0), baseline)
        for t in range(len(baseline)):
            losses[-1, t] += baseline[t]
        while node >= 0:
            split = tree.splits[node]
            feature = split["test"] & FEATURE_BITS
            donor = i + shifts[feature]
            key = rows.keys[left_out[donor - len(left_out) * (donor >= len(left_out))], feature]
            node = child(split, keys[feature], tree.level_list)
            diverted = child(split, key, tree.level_list)
            if diverted != node and last_diverted[feature] != i:
                last_diverted[feature] = i
                leaf = _descend(tree, diverted, keys, feature, key)
                _write_losses(rows, leaves, row, leaf, permuted)
                for t in range(len(baseline)):
                    losses[feature, t] += permuted[t] - baseline[t]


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
    sums = leaves.running[stop + leaf] - 2 * leaves.running[middle + leaf]
    return float(sums + rows.positions[row] * (2 * middle - start - stop))


@inner_kernel
def _write_losses(rows: _Rows, leaves: _Leaves, row: int, leaf: int, losses: Floats) -> None:
    """The CRPS and Brier scores of predicting a row by a leaf, less its own patient's rows."""
    if np.isnan(leaves.spreads[leaf]):
        _summarise_leaf(rows, leaves, leaf)
    patient = rows.patient_of_row[row]
    visits = rows.rows_by_patient[rows.patient_starts[patient] : rows.patient_starts[patient + 1]]
    distance, spread = _distance_to_leaf(rows, leaves, leaf, row), leaves.spreads[leaf]
    n_excluded, excluded_sum = 0, 0.0
    for visit in visits:
        if _is_in_leaf(leaves, leaf, visit):
            position = rows.positions[visit]
            distance -= abs(position - rows.positions[row])
            to_excluded = n_excluded * position - excluded_sum
            spread -= _distance_to_leaf(rows, leaves, leaf, visit) - to_excluded
            n_excluded, excluded_sum = n_excluded + 1, excluded_sum + position
    size = np.int64(leaves.bounds[leaf + 1]) - np.int64(leaves.bounds[leaf]) - n_excluded
    losses[0] = distance / size - spread / (size * size)

    for t in range(len(rows.rates)):
        occurred, weight = leaves.events[leaf, t, 0], leaves.events[leaf, t, 1]
        for visit in visits[: len(visits) * (n_excluded > 0)]:
            if _is_in_leaf(leaves, leaf, visit):
                occurred -= rows.events[visit, t, 0]
                weight -= rows.events[visit, t, 1]
        probability = occurred / weight if weight > 1e-6 else rows.rates[t]
        losses[t + 1] = rows.events[row, t, 1] * (probability - (rows.events[row, t, 0] > 0)) ** 2
