"""Forest weights: w_i(x), the mean over trees of 1 / N_b(x) where row i shares x's leaf.

Rows are routed in blocks, tree by tree, and then weighed one by one. A row's weights are summed
in the order of the trees, so they are the same, bit for bit, alone and in any batch.
"""

from typing import NamedTuple

import numpy as np

from engine.kernels import bitset
from engine.kernels.compiling import inline_kernel, kernel, prefetch
from engine.kernels.dtypes import Floats, Indices, Integers, freeze, row_dtype
from engine.model.trees import (
    Cursors,
    Trees,
    first_bound,
    new_cursors,
    one_tree,
    route_one_row,
    route_rows,
)

MOST_ROWS = 512
"""In one block."""
_FEWEST_ROWS_TREE_BY_TREE = 24
_TREES_AHEAD = 12
_ROWS_SCANNED_FOR_EACH_TREE = 40
_START, _STOP = 0, 1


class Weights(NamedTuple):
    """Sparse weights: row r has `values` at `labels` for starts[r] <= k < starts[r + 1]."""

    starts: Integers
    labels: Indices  # increasing within a row
    values: Floats  # sums to one within a row, unless the row has no neighbours
    effective_neighbours: Floats  # (rows,) 1 / sum of w_i^2 over training rows


class Labels(NamedTuple):
    """What weights are summed by: each training row's result, or the row itself."""

    of_row: Indices  # non-decreasing
    most_reached: int  # by one prediction


def label_rows(trees: Trees, of_row: Indices) -> Labels:
    """Labels, with the room that one prediction can need."""
    largest_leaf = np.diff(trees.leaf_bounds.view(f"i{trees.leaf_bounds.itemsize}")).max()
    return Labels(of_row, min(int(of_row[-1]) + 1, len(trees.leaf_rows) * int(largest_leaf)))


def each_row(trees: Trees, n_rows: int) -> Labels:
    """The labels under which weights stay apart for each training row."""
    rows = np.arange(n_rows, dtype=row_dtype(n_rows))
    freeze(rows)
    return label_rows(trees, rows)


def by_result(by_row: Weights, result_of_row: Indices) -> Weights:
    """Label weights on training rows by those rows' results. Tied results are not summed."""
    results = result_of_row[by_row.labels[: by_row.starts[-1]]]
    return by_row._replace(labels=results.astype(np.uint32))


class LeftOut(NamedTuple):
    """The patients that out-of-bag prediction keeps away from their own rows."""

    patient_of_query: Indices  # (rows being predicted,) empty for new patients
    patient_of_row: Indices  # (training rows,)
    in_bag: Indices  # see `sampling.in_bag_bits`
    mu: Floats  # (rows being predicted,) the linear predictor, fitted without the patient


class Scratch(NamedTuple):
    """One thread's room to weigh a row. It is clean between rows, so no call pays to clear it."""

    weight_of_row: Floats
    neighbours: Indices
    marks: bitset.Bitset
    cursors: Cursors
    rows: Indices
    leaves: Indices
    spans: Indices  # (trees, 2) of one row's leaves, in all trees' `leaf_rows` end to end


class _Block(NamedTuple):
    """The rows that are weighed together."""

    keys: Integers
    left_out: LeftOut
    spans: Indices  # room for `find_leaves`


NOBODY = LeftOut(
    np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty((0, 0), np.uint8), np.empty(0)
)


def new_scratch(trees: Trees, n_rows: int) -> Scratch:
    """Room for a forest trained on ``n_rows`` rows."""
    n_trees = len(trees.leaf_rows)
    return Scratch(
        np.zeros(n_rows),
        np.empty(n_rows + 1, np.uint32),
        bitset.new_bitset(n_rows),
        new_cursors(n_trees),
        np.empty(MOST_ROWS + 1, np.uint32),
        np.empty(max(n_trees, MOST_ROWS), np.uint32),
        np.empty((n_trees, 2), np.uint64),
    )


def find_leaves(trees: Trees, keys: Integers, scratch: Scratch) -> Indices:
    """(trees, rows, 2): where each row's leaf starts and stops in each tree's `leaf_rows`."""
    spans = _new_spans(trees, len(keys))
    _find_leaves(trees, _Block(keys, NOBODY, spans), scratch)
    return spans


def weigh(
    trees: Trees, keys: Integers, left_out: LeftOut, labels: Labels, scratch: Scratch
) -> Weights:
    """Sum each row's forest weights by the labels of the training rows."""
    n_rows = len(keys)
    room = n_rows * labels.most_reached  # Pages that are never written take no memory.
    weights = Weights(
        np.empty(n_rows + 1, np.int64), np.empty(room, np.uint32), np.empty(room), np.empty(n_rows)
    )
    block = _Block(keys, left_out, _new_spans(trees, n_rows))
    _weigh(trees, trees.leaf_rows.ravel(), block, labels.of_row, scratch, weights)
    return weights


def _new_spans(trees: Trees, n_rows: int) -> Indices:
    if n_rows > MOST_ROWS:
        raise ValueError(f"A block has at most {MOST_ROWS} rows.")
    return np.empty((len(trees.leaf_rows), n_rows, 2), trees.leaf_bounds.dtype)


@kernel
def _find_leaves(trees: Trees, block: _Block, scratch: Scratch) -> None:
    keys, left_out, spans = block
    n_trees, n_rows = spans.shape[:2]
    rows, leaves = scratch.rows, scratch.leaves
    if n_rows < _FEWEST_ROWS_TREE_BY_TREE:
        for row in range(n_rows):
            route_one_row(trees, keys[row], scratch.cursors, leaves)
            for tree in range(n_trees):
                _write_span(trees, tree, leaves[tree], spans[tree, row])
        return
    for tree in range(n_trees):
        n_routed = 0
        for row in range(n_rows):
            rows[n_routed] = row
            n_routed += not _is_in_bag(left_out, row, tree)
        route_rows(one_tree(trees, tree), keys, rows[:n_routed], scratch.cursors, leaves)
        for row in rows[:n_routed]:
            _write_span(trees, tree, leaves[row], spans[tree, row])


@inline_kernel
def _is_in_bag(left_out: LeftOut, row: int, tree: int) -> bool:
    if not len(left_out.patient_of_query):
        return False
    return bool((left_out.in_bag[left_out.patient_of_query[row], tree >> 3] >> (tree & 7)) & 1)


@inline_kernel
def _write_span(trees: Trees, tree: int, leaf: int, span: Indices) -> None:
    bound = np.uint64(first_bound(trees, tree) + leaf)
    span[_START], span[_STOP] = trees.leaf_bounds[bound], trees.leaf_bounds[bound + np.uint64(1)]


@kernel
def _weigh(
    trees: Trees,
    leaf_rows: Indices,
    block: _Block,
    label_of_row: Indices,
    scratch: Scratch,
    weights: Weights,
) -> None:
    keys, left_out, spans = block
    _find_leaves(trees, block, scratch)
    weights.starts[0], own = 0, scratch.spans
    for row in range(len(keys)):
        n_leaves, n_columns = 0, trees.leaf_rows.shape[1]
        for tree in range(len(own)):
            own[n_leaves, _START] = tree * n_columns + spans[tree, row, _START]
            own[n_leaves, _STOP] = tree * n_columns + spans[tree, row, _STOP]
            n_leaves += not _is_in_bag(left_out, row, tree)
        if len(left_out.patient_of_query):
            patient = left_out.patient_of_query[row]
            n_neighbours = _spread_out_of_bag(leaf_rows, own[:n_leaves], left_out, patient, scratch)
        else:
            n_neighbours = _spread(leaf_rows, own, scratch)
        _collect(scratch, n_neighbours, label_of_row, weights, row)


@inline_kernel
def _spread(leaf_rows: Indices, spans: Indices, scratch: Scratch) -> int:
    """Share one unit among the rows of each leaf. List the rows that got any, in order."""
    n_trees, n_rows = len(spans), len(scratch.weight_of_row)
    is_dense, n_neighbours = n_rows <= _ROWS_SCANNED_FOR_EACH_TREE * n_trees, 0
    for tree in range(n_trees):
        _fetch_ahead(leaf_rows, spans, tree)
        leaf = leaf_rows[spans[tree, _START] : spans[tree, _STOP]]
        share = 1.0 / len(leaf)
        if is_dense:
            for k in range(len(leaf)):
                scratch.weight_of_row[leaf[k]] += share
        else:
            for k in range(len(leaf)):
                n_neighbours = _give(scratch, leaf[k], share, n_neighbours)
    return _scan_for_neighbours(scratch) if is_dense else _sort_neighbours(scratch, n_neighbours)


@inline_kernel
def _spread_out_of_bag(
    leaf_rows: Indices, spans: Indices, left_out: LeftOut, patient: int, scratch: Scratch
) -> int:
    """As `_spread`, over the trees that did not grow on the patient, and not to their own rows."""
    n_neighbours = 0
    for tree in range(len(spans)):
        _fetch_ahead(leaf_rows, spans, tree)
        leaf = leaf_rows[spans[tree, _START] : spans[tree, _STOP]]
        n_others = 0
        for row in leaf:
            n_others += left_out.patient_of_row[row] != patient
        for row in leaf:
            if n_others == len(leaf) or left_out.patient_of_row[row] != patient:
                n_neighbours = _give(scratch, row, 1.0 / n_others, n_neighbours)
    return _sort_neighbours(scratch, n_neighbours)


@inline_kernel
def _fetch_ahead(leaf_rows: Indices, spans: Indices, at: int) -> None:
    ahead = min(at + _TREES_AHEAD, len(spans) - 1)
    prefetch(leaf_rows, spans[ahead, _START])
    prefetch(leaf_rows, spans[ahead, _STOP] - np.uint64(1))


@inline_kernel
def _give(scratch: Scratch, row: int, share: float, n_neighbours: int) -> int:
    weight = scratch.weight_of_row[row]
    scratch.weight_of_row[row] = weight + share
    scratch.neighbours[np.uint32(n_neighbours)] = row  # Kept only if this is its first share.
    return int(n_neighbours + (weight == 0))


@inline_kernel
def _sort_neighbours(scratch: Scratch, n_neighbours: int) -> int:
    for k in range(n_neighbours):
        bitset.add(scratch.marks, scratch.neighbours[k])
    return bitset.drain(scratch.marks, scratch.neighbours)


@inline_kernel
def _scan_for_neighbours(scratch: Scratch) -> int:
    """Where rows are few beside the shares given, looking at each beats noting them one by one."""
    for start in range(0, len(scratch.weight_of_row), 64):
        block, word = scratch.weight_of_row[start : start + 64], 0
        for k in range(len(block)):
            word |= (block[k] > 0) << k
        bitset.add_word(scratch.marks, start, word)
    return bitset.drain(scratch.marks, scratch.neighbours)


@inline_kernel
def _collect(
    scratch: Scratch, n_neighbours: int, label_of_row: Indices, weights: Weights, row: int
) -> None:
    """Move one row's weights out of the scratch, summed by label and scaled to sum to one."""
    labels, values = weights.labels[weights.starts[row] :], weights.values[weights.starts[row] :]
    n_labels, previous = 0, -1
    total = squares = label_total = 0.0
    for k in range(n_neighbours):
        neighbour = scratch.neighbours[k]
        weight, label = scratch.weight_of_row[neighbour], np.int64(label_of_row[neighbour])
        scratch.weight_of_row[neighbour] = 0.0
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
