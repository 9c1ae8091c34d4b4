"""Forest weights: w_i(x), the mean over trees of 1 / N_b(x) where row i shares x's leaf.

Rows are routed in blocks, tree by tree, and then weighed one by one. A row's weights are summed
in the order of the trees, so they are the same, bit for bit, alone and in any batch. Case weights
multiply those sums, which are then normalised once: within each leaf, they would cancel.
Of start/stop rows, N_b(x) counts patients. Counting rows would understate the longest survivors.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from engine.data.outcome import Outcome
from engine.kernels import bitset
from engine.kernels.compiling import (
    call_without_dispatch,
    inline_kernel,
    inner_kernel,
    kernel,
    prefetch,
)
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers, freeze
from engine.model import trees as layout
from engine.model.trees import Trees

MAX_BLOCK_ROWS = 512
MIN_ROWS_TREE_BY_TREE = 16
_PREFETCH_DISTANCE = 12
_ROWS_SCANNED_FOR_EACH_TREE = 40
_SPLITS_FOR_EACH_ROW = 8  # A larger tree has many splits that a block never reaches.
_START, _STOP = 0, 1


class Weights(NamedTuple):
    """Sparse weights: row r has `values` at `labels` for starts[r] <= k < starts[r + 1]."""

    starts: Integers
    labels: Indices  # increasing within a row
    values: Floats  # sums to one within a row, unless the row has no neighbours
    effective_neighbours: Floats  # (rows,) 1 / sum of w_i^2 over training rows

    def by_result(self, result_of_row: Indices) -> Self:
        """Relabel weights on training rows by those rows' results. Ties are not summed."""
        return self._replace(labels=result_of_row[self.labels[: self.starts[-1]]].astype(np.uint32))


class RowLabels(NamedTuple):
    """The keys by which weights are summed: each training row's result, or the row itself."""

    of_row: Indices  # non-decreasing; empty if each row is its own label
    most_reached: int  # by one prediction
    case_weights: Floats
    patients: Indices  # as in `Outcome`


def label_rows(trees: Trees, of_row: Indices, outcome: Outcome) -> RowLabels:
    """Pair the labels with the greatest number of them that one prediction can reach."""
    sizes = np.diff(trees.leaf_bounds.view(f"i{trees.leaf_bounds.itemsize}"))
    firsts = trees.split_starts[:-1] + 2 * np.arange(len(trees.leaf_rows))
    n_labels = int(of_row[-1]) + 1 if len(of_row) else len(outcome.result_of_row)
    most_reached = min(n_labels, int(np.maximum.reduceat(sizes, firsts).sum()))
    return RowLabels(of_row, most_reached, outcome.weights, outcome.patients)


def each_row(trees: Trees, outcome: Outcome) -> RowLabels:
    """Label each training row by itself, so that no weights are summed together."""
    return label_rows(trees, outcome.result_of_row[:0], outcome)


class LeftOut(NamedTuple):
    """What out-of-bag prediction needs to exclude each patient's own trees and rows."""

    patient_of_query: Indices  # (rows being predicted,) empty for new patients
    rows_by_patient: Indices  # (training rows,) one patient's after another's
    patient_starts: Integers  # (patients + 1,)
    in_bag: Indices  # see `sampling.in_bag_bits`
    folds: Integers  # (rows being predicted,) the patient's fold in the guide's jackknife
    effects: Floats  # (folds, slots) the guide's effects, fitted without each fold
    by_cause: tuple[Any, ...] = ()  # for competing risks, the `LeftOut` of each cause's forest

    def take(self, rows: Integers) -> "LeftOut":
        """Select some of the rows being predicted."""
        if self is NOBODY:
            return self
        by_cause = tuple(cause.take(rows) for cause in self.by_cause)
        patients, folds = self.patient_of_query[rows], self.folds[rows]
        return self._replace(patient_of_query=patients, folds=folds, by_cause=by_cause)


class Scratch(NamedTuple):
    """One thread's buffers. Each row leaves them clean, so no call has to clear them."""

    sums: Floats  # of weights: for each training row, or for each of the `neighbours`
    neighbours: Indices
    marks: bitset.Bitset
    is_counted: Booleans  # by patient
    cursors: layout.Cursors
    rows: Indices
    leaves: Indices
    spans: Indices  # (trees, 2) of one row's leaves, in all trees' `leaf_rows` end to end

    @classmethod
    def new(cls, trees: Trees, n_rows: int) -> Self:
        """Allocate the buffers for a forest trained on ``n_rows`` rows."""
        n_trees = len(trees.leaf_rows)
        return cls(
            np.zeros(n_rows),
            np.empty(n_rows, np.uint32),
            bitset.new_bitset(n_rows),
            np.zeros(n_rows, bool),
            layout.new_cursors(n_trees),
            np.empty(MAX_BLOCK_ROWS + 1, np.uint32),
            np.empty(max(n_trees, MAX_BLOCK_ROWS), np.uint32),
            np.empty((n_trees, 2), np.uint64),
        )


class _Block(NamedTuple):
    """The rows that are weighed together."""

    keys: Integers
    spans: Indices  # the output buffer of `find_leaves`
    patient_of_query: Indices  # this and the rest are as in `LeftOut`
    rows_by_patient: Indices
    patient_starts: Integers
    in_bag: Indices


NOBODY = LeftOut(
    np.empty(0, np.uint32),
    np.empty(0, np.uint32),
    np.empty(0, np.int64),
    np.empty((0, 0), np.uint8),
    np.empty(0, np.int64),
    np.empty((0, 0)),
)
freeze(NOBODY.effects)


def find_leaves(trees: Trees, keys: Integers, scratch: Scratch) -> Indices:
    """(trees, rows, 2): where each row's leaf starts and stops in each tree's `leaf_rows`."""
    block = _new_block(trees, keys, NOBODY)
    call_without_dispatch(_find_leaves, trees.leaf_rows.itemsize, trees, block, scratch)
    return block.spans


def weigh(
    trees: Trees, keys: Integers, left_out: LeftOut, labels: RowLabels, scratch: Scratch
) -> Weights:
    """Sum each row's forest weights by the labels of the training rows."""
    n_rows = len(keys)
    size = n_rows * labels.most_reached  # Pages that are never written take no memory.
    starts = np.empty(n_rows + 1, np.int64)
    weights = Weights(starts, np.empty(size, np.uint32), np.empty(size), np.empty(n_rows))
    block = _new_block(trees, keys, left_out)
    arguments = (trees, trees.leaf_rows.ravel(), block, labels, scratch, weights)
    if left_out is NOBODY:
        variant = (trees.leaf_rows.itemsize, labels.of_row.itemsize)
        call_without_dispatch(_weigh, variant, *arguments)
    else:
        _weigh(*arguments)
    return weights


def _new_block(trees: Trees, keys: Integers, left_out: LeftOut) -> _Block:
    if len(keys) > MAX_BLOCK_ROWS:
        raise ValueError(f"A block has at most {MAX_BLOCK_ROWS} rows.")
    spans = np.empty((len(trees.leaf_rows), len(keys), 2), trees.leaf_bounds.dtype)
    return _Block(np.ascontiguousarray(keys, np.int64), spans, *left_out[:4])


@kernel
def _find_leaves(trees: Trees, block: _Block, scratch: Scratch) -> None:
    keys, spans = block.keys, block.spans
    n_trees, n_rows = spans.shape[:2]
    rows, leaves = scratch.rows, scratch.leaves
    if n_rows < MIN_ROWS_TREE_BY_TREE:
        for row in range(n_rows):
            layout.route_one_row(trees, keys[row], scratch.cursors, leaves)
            for tree in range(n_trees):
                _write_span(trees, tree, leaves[tree], spans[tree, row])
        return
    n_routed = 0
    for tree in range(n_trees):
        if tree == 0 or len(block.patient_of_query):
            n_routed = 0
            for row in range(n_rows):
                rows[n_routed] = row
                n_routed += not _is_in_bag(block, row, tree)
        layout.prefetch_tree(trees, min(tree + 1, n_trees - 1), _SPLITS_FOR_EACH_ROW * n_routed)
        layout.route_rows(
            layout.one_tree(trees, tree), keys, rows[:n_routed], scratch.cursors, leaves
        )
        for row in rows[:n_routed]:
            _write_span(trees, tree, leaves[row], spans[tree, row])


@inline_kernel
def _is_in_bag(block: _Block, row: int, tree: int) -> bool:
    if not len(block.patient_of_query):
        return False
    return bool((block.in_bag[block.patient_of_query[row], tree >> 3] >> (tree & 7)) & 1)


@inline_kernel
def _write_span(trees: Trees, tree: int, leaf: int, span: Indices) -> None:
    bound = np.uint64(layout.first_bound(trees, tree) + leaf)
    span[_START], span[_STOP] = trees.leaf_bounds[bound], trees.leaf_bounds[bound + np.uint64(1)]


@kernel
def _weigh(
    trees: Trees,
    leaf_rows: Indices,
    block: _Block,
    labels: RowLabels,
    scratch: Scratch,
    out: Weights,
) -> None:
    keys, spans = block.keys, block.spans
    _find_leaves(trees, block, scratch)
    out.starts[0], reached = 0, scratch.spans
    for row in range(len(keys)):
        n_leaves, n_columns = 0, trees.leaf_rows.shape[1]
        for tree in range(len(reached)):
            reached[n_leaves, _START] = tree * n_columns + spans[tree, row, _START]
            reached[n_leaves, _STOP] = tree * n_columns + spans[tree, row, _STOP]
            n_leaves += not _is_in_bag(block, row, tree)
        leaves, own = reached[:n_leaves], block.rows_by_patient[:0]
        if len(block.patient_of_query):
            patient, starts = block.patient_of_query[row], block.patient_starts
            own = block.rows_by_patient[starts[patient] : starts[patient + 1]]
        is_dense = len(scratch.sums) <= _ROWS_SCANNED_FOR_EACH_TREE * n_leaves
        if is_dense:
            n_found = _spread_over_all_rows(leaf_rows, leaves, own, labels.patients, scratch)
        else:
            n_found = _spread_over_neighbours(leaf_rows, leaves, own, labels.patients, scratch)
        _collect(scratch, n_found, is_dense, labels, out, row)


@inline_kernel
def _spread_over_all_rows(
    leaf_rows: Indices, spans: Indices, own: Indices, patients: Indices, scratch: Scratch
) -> int:
    """Share a unit weight among each leaf's rows, except the patient's own. Then list the rows."""
    for row in own:
        bitset.add(scratch.marks, row)
    for tree in range(len(spans)):
        _prefetch_leaf(leaf_rows, spans, tree)
        leaf, n_own = leaf_rows[spans[tree, _START] : spans[tree, _STOP]], 0
        for k in range(len(leaf) * (len(own) > 0)):
            n_own += bitset.contains(scratch.marks, leaf[k])
        share = _share(leaf, n_own, patients, scratch.is_counted)
        for k in range(len(leaf)):
            scratch.sums[leaf[k]] += share
    for row in own:
        bitset.discard(scratch.marks, row)
        scratch.sums[row] = 0.0
    for start in range(0, len(scratch.sums), 64):
        sums, word = scratch.sums[start : start + 64], 0
        for k in range(len(sums)):
            word |= (sums[k] > 0) << k
        bitset.add_word(scratch.marks, start, word)
    return bitset.drain(scratch.marks, scratch.neighbours)


@inline_kernel
def _spread_over_neighbours(
    leaf_rows: Indices, spans: Indices, own: Indices, patients: Indices, scratch: Scratch
) -> int:
    """List the rows first, and keep their sums in that order, where they fit in the cache."""
    for tree in range(len(spans)):
        _prefetch_leaf(leaf_rows, spans, tree)
        leaf = leaf_rows[spans[tree, _START] : spans[tree, _STOP]]
        for k in range(len(leaf)):
            bitset.add(scratch.marks, leaf[k])
    for row in own:
        bitset.discard(scratch.marks, row)
    n_neighbours = bitset.rank_members(scratch.marks, scratch.neighbours)
    for tree in range(len(spans)):
        leaf, n_own = leaf_rows[spans[tree, _START] : spans[tree, _STOP]], 0
        for k in range(len(leaf) * (len(own) > 0)):
            n_own += not bitset.contains(scratch.marks, leaf[k])
        share = _share(leaf, n_own, patients, scratch.is_counted)
        for k in range(len(leaf)):
            if bitset.contains(scratch.marks, leaf[k]):
                scratch.sums[bitset.rank_of(scratch.marks, leaf[k])] += share
    bitset.clear(scratch.marks, scratch.neighbours[:n_neighbours])
    return n_neighbours


@inline_kernel
def _share(leaf: Indices, n_own: int, patients: Indices, is_counted: Booleans) -> float:
    """1 / N_b(x), where ``n_own`` of the leaf's rows are those of the patient who is left out."""
    if len(patients):
        return 1.0 / (_count_patients(leaf, patients, is_counted) - (n_own > 0))
    return 1.0 / (len(leaf) - n_own)


@inner_kernel
def _count_patients(leaf: Indices, patients: Indices, is_counted: Booleans) -> int:
    count = 0
    for row in leaf:
        count += not is_counted[patients[row]]
        is_counted[patients[row]] = True
    for row in leaf:
        is_counted[patients[row]] = False
    return count


@inline_kernel
def _prefetch_leaf(leaf_rows: Indices, spans: Indices, at: int) -> None:
    ahead = min(at + _PREFETCH_DISTANCE, len(spans) - 1)
    prefetch(leaf_rows, spans[ahead, _START])
    prefetch(leaf_rows, spans[ahead, _STOP] - np.uint64(1))


@inline_kernel
def _collect(
    scratch: Scratch, n_neighbours: int, is_dense: bool, by: RowLabels, weights: Weights, row: int
) -> None:
    """Move one row's weights out of the scratch, summed by label and scaled to sum to one."""
    labels, values = weights.labels[weights.starts[row] :], weights.values[weights.starts[row] :]
    n_labels, previous = 0, -1
    total = squares = label_total = 0.0
    for k in range(n_neighbours):
        neighbour = scratch.neighbours[k]
        label = np.int64(by.of_row[neighbour] if len(by.of_row) else neighbour)
        at = neighbour if is_dense else np.uint32(k)
        weight, scratch.sums[at] = scratch.sums[at], 0.0
        if len(by.case_weights):
            weight *= by.case_weights[neighbour]
        total += weight
        squares += weight * weight
        n_labels += label != previous
        label_total = label_total * (label == previous) + weight
        labels[np.uint32(n_labels - 1)], values[np.uint32(n_labels - 1)] = label, label_total
        previous = label  # type: ignore[assignment]
    for k in range(n_labels):
        values[k] /= total
    weights.starts[row + 1] = weights.starts[row] + n_labels
    weights.effective_neighbours[row] = total * total / squares if n_neighbours else 0.0
