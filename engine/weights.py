"""Forest weights: w_i(x), the mean over trees of 1 / N_b(x) where row i shares x's leaf.

Rows are routed in blocks, tree by tree, and then weighed one by one. A row's weights are summed
in the order of the trees, so they are the same, bit for bit, alone and in any batch.
"""

from typing import NamedTuple

import numpy as np

from engine import bitset
from engine.compiled import inline_kernel, kernel, prefetch
from engine.dtypes import Floats, Indices, Integers
from engine.trees import (
    Cursors,
    Trees,
    first_bound,
    new_cursors,
    route_one_row,
    route_rows,
    tree_at,
)

_FEWEST_ROWS_TREE_BY_TREE = 24
_TREES_AHEAD = 12
_START, _STOP = 0, 1


class Weights(NamedTuple):
    """Sparse weights: row r has `values` at `labels` for starts[r] <= k < starts[r + 1]."""

    starts: Integers
    labels: Indices  # increasing within a row
    values: Floats  # sums to one within a row, unless the row has no neighbours
    effective_neighbours: Floats  # (rows,) 1 / sum of w_i^2 over training rows


class LeftOut(NamedTuple):
    """The patients that out-of-bag prediction keeps away from their own rows."""

    patient_of_query: Indices  # (rows being predicted,) empty for new patients
    patient_of_row: Indices  # (training rows,)
    in_bag: Indices  # see `sampling.in_bag_bits`


class Scratch(NamedTuple):
    """One thread's room to weigh a row. It is clean between rows, so no call pays to clear it."""

    weight_of_row: Floats
    neighbours: Indices
    marks: bitset.Bitset
    cursors: Cursors


NOBODY = LeftOut(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty((0, 0), np.uint8))


def new_scratch(trees: Trees, n_rows: int) -> Scratch:
    """Room for a forest trained on ``n_rows`` rows."""
    return Scratch(
        np.zeros(n_rows),
        np.empty(n_rows + 1, np.uint32),
        bitset.new_bitset(n_rows),
        new_cursors(len(trees.leaf_rows)),
    )


def find_leaves(trees: Trees, keys: Integers, scratch: Scratch) -> tuple[Indices, Integers]:
    """Return each row's span of `leaf_rows` in each tree, (rows, trees, 2), and its total size."""
    n_rows, n_trees = len(keys), len(trees.leaf_rows)
    spans = np.empty((n_rows, n_trees, 2), trees.leaf_bounds.dtype)
    sizes = np.empty(n_rows, np.int64)
    leaves = np.empty(max(2 * n_rows, n_trees), np.uint32)
    _find_leaves(trees, keys, scratch.cursors, leaves, spans, sizes)
    return spans, sizes


def weigh(
    trees: Trees, keys: Integers, left_out: LeftOut, label_of_row: Indices, scratch: Scratch
) -> Weights:
    """Sum each row's forest weights by the non-decreasing label of the training rows."""
    spans, sizes = find_leaves(trees, keys, scratch)
    room = _count_room(sizes, int(label_of_row[-1]) + 1)
    weights = Weights(
        np.empty(len(keys) + 1, np.int64),
        np.empty(room, np.uint32),
        np.empty(room),
        np.empty(len(keys)),
    )
    _weigh(trees, spans, left_out, label_of_row, scratch, weights)
    return weights


@kernel
def _count_room(sizes: Integers, n_labels: int) -> int:
    room = 0
    for size in sizes:
        room += min(size, n_labels)
    return room


@kernel
def _find_leaves(
    trees: Trees, keys: Integers, cursors: Cursors, leaves: Indices, spans: Indices, sizes: Integers
) -> None:
    n_rows, n_trees = spans.shape[:2]
    sizes[:] = 0
    if n_rows < _FEWEST_ROWS_TREE_BY_TREE:
        for row in range(n_rows):
            route_one_row(trees, keys[row], cursors, leaves)
            for tree in range(n_trees):
                sizes[row] += _write_span(trees, tree, leaves[tree], spans[row, tree])
        return
    rows = leaves[n_rows : 2 * n_rows]
    for row in range(n_rows):
        rows[row] = row
    for tree in range(n_trees):
        route_rows(tree_at(trees, tree), keys, rows, cursors, leaves)
        for row in range(n_rows):
            sizes[row] += _write_span(trees, tree, leaves[row], spans[row, tree])


@inline_kernel
def _write_span(trees: Trees, tree: int, leaf: int, span: Indices) -> int:
    bound = np.uint64(first_bound(trees, tree) + leaf)
    start, stop = trees.leaf_bounds[bound], trees.leaf_bounds[bound + np.uint64(1)]
    span[_START], span[_STOP] = start, stop
    return int(np.int64(stop) - np.int64(start))


@kernel
def _weigh(
    trees: Trees,
    spans: Indices,
    left_out: LeftOut,
    label_of_row: Indices,
    scratch: Scratch,
    weights: Weights,
) -> None:
    weights.starts[0] = 0
    for row in range(len(spans)):
        if len(left_out.patient_of_query):
            patient = left_out.patient_of_query[row]
            n_neighbours = _spread_out_of_bag(trees, spans[row], left_out, patient, scratch)
        else:
            n_neighbours = _spread(trees, spans[row], scratch)
        for k in range(n_neighbours):
            bitset.add(scratch.marks, scratch.neighbours[k])
        bitset.drain(scratch.marks, scratch.neighbours)
        _collect(scratch, n_neighbours, label_of_row, weights, row)


@inline_kernel
def _spread(trees: Trees, spans: Indices, scratch: Scratch) -> int:
    """Share one unit among the rows of each leaf. Return the number of rows that got any."""
    n_trees, n_columns = trees.leaf_rows.shape
    n_neighbours = 0
    for tree in range(n_trees):
        ahead = min(tree + _TREES_AHEAD, n_trees - 1)
        prefetch(trees.leaf_rows, ahead * n_columns + spans[ahead, _START])
        prefetch(trees.leaf_rows, ahead * n_columns + spans[ahead, _STOP] - 1)
        leaf = trees.leaf_rows[tree][spans[tree, _START] : spans[tree, _STOP]]
        share = 1.0 / len(leaf)
        for k in range(len(leaf)):
            n_neighbours = _give(scratch, leaf[k], share, n_neighbours)
    return n_neighbours


@inline_kernel
def _spread_out_of_bag(
    trees: Trees, spans: Indices, left_out: LeftOut, patient: int, scratch: Scratch
) -> int:
    """As `_spread`, over the trees that did not grow on the patient, and not to their own rows."""
    n_neighbours = 0
    for tree in range(len(spans)):
        if (left_out.in_bag[patient, tree >> 3] >> (tree & 7)) & 1:
            continue
        leaf = trees.leaf_rows[tree][spans[tree, _START] : spans[tree, _STOP]]
        n_others = 0
        for row in leaf:
            n_others += left_out.patient_of_row[row] != patient
        for row in leaf:
            if left_out.patient_of_row[row] != patient:
                n_neighbours = _give(scratch, row, 1.0 / n_others, n_neighbours)
    return n_neighbours


@inline_kernel
def _give(scratch: Scratch, row: int, share: float, n_neighbours: int) -> int:
    weight = scratch.weight_of_row[row]
    scratch.weight_of_row[row] = weight + share
    scratch.neighbours[np.uint32(n_neighbours)] = row  # Kept only if this is its first share.
    return int(n_neighbours + (weight == 0))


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
