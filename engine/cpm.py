"""Cumulative probability model leaves: what is stored of them, and how they predict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.compiled import kernel
from engine.cpm_fitting import CpmFit
from engine.dtypes import Booleans, Floats, Indices, Integers, freeze
from engine.links import inverse_link
from engine.trees import Cursors, Trees, route_rows, tree_at

MAX_INTERCEPTS = 1 << 27
_RESULTS_AT_ONCE = 64


class Cpm(NamedTuple):
    """Each tree's model."""

    link: Integers  # (1,) an index into `links.LINKS`
    intercepts: Floats  # (trees, results - 1)
    shifts: Floats  # each tree's leaves, end to end
    is_separated: Booleans  # (trees,)


def join_fits(link: int, fits: Sequence[CpmFit]) -> Cpm:
    """Lay the trees' models end to end."""
    intercepts, shifts, is_separated = zip(*fits, strict=True)
    cpm = Cpm(
        np.array([link]), np.array(intercepts), np.concatenate(shifts), np.array(is_separated)
    )
    freeze(*cpm)
    return cpm


def predict_masses(trees: Trees, cpm: Cpm, keys: Integers, cursors: Cursors) -> Floats:
    """(rows, results): the probability of each result, averaged over the trees' models."""
    (n_trees, n_cuts), n_rows = cpm.intercepts.shape, len(keys)
    # Each tree's CDF is worked out once for each leaf that the block visits.
    slots, shifts = np.empty((n_trees, n_rows), np.uint32), np.empty((n_trees, n_rows))
    n_slots, slot_of_leaf = (
        np.empty(n_trees, np.int64),
        np.empty(np.diff(trees.split_starts).max() + 1, np.int64),
    )
    _visit(
        trees,
        cpm,
        keys,
        np.arange(n_rows, dtype=np.uint32),
        cursors,
        slot_of_leaf,
        slots,
        shifts,
        n_slots,
    )
    cdf = np.zeros((n_rows, n_cuts + 2))
    table, totals = np.zeros((2, n_rows, _RESULTS_AT_ONCE))
    for start in range(0, n_cuts, _RESULTS_AT_ONCE):  # Narrow strips stay in the cache.
        width = min(_RESULTS_AT_ONCE, n_cuts - start)
        _sum_cdfs(cpm, start, width, slots, shifts, n_slots, table, totals)
        cdf[:, 1 + start : 1 + start + width] = totals[:, :width] / n_trees
    cdf[:, -1] = 1
    return np.maximum(np.diff(cdf), 0)


@kernel
def _visit(
    trees: Trees,
    cpm: Cpm,
    keys: Integers,
    rows: Indices,
    cursors: Cursors,
    slot_of_leaf: Integers,
    slots: Indices,
    shifts: Floats,
    n_slots: Integers,
) -> None:
    for tree in range(len(slots)):
        route_rows(tree_at(trees, tree), keys, rows, cursors, slots[tree])
        for leaf in slots[tree]:
            slot_of_leaf[leaf] = -1
        n_slots[tree] = 0
        for row in rows:
            leaf = slots[tree, row]
            if slot_of_leaf[leaf] < 0:
                slot_of_leaf[leaf] = n_slots[tree]
                shifts[tree, n_slots[tree]] = cpm.shifts[trees.split_starts[tree] + tree + leaf]
                n_slots[tree] += 1
            slots[tree, row] = slot_of_leaf[leaf]


@kernel
def _sum_cdfs(
    cpm: Cpm,
    start: int,
    width: int,
    slots: Indices,
    shifts: Floats,
    n_slots: Integers,
    table: Floats,
    totals: Floats,
) -> None:
    totals[:] = 0.0
    for tree in range(len(slots)):
        intercepts = cpm.intercepts[tree][start : start + width]
        for slot in range(n_slots[tree]):
            for k in range(width):
                table[slot, k] = inverse_link(cpm.link[0], intercepts[k] - shifts[tree, slot])
        for row in range(len(totals)):
            cdf, total = table[slots[tree, row]], totals[row]
            for k in range(width):
                total[k] += cdf[k]


def separation_caution(cpm: Cpm | None) -> str | None:
    """What a user must know if any tree's model has no finite maximum."""
    if cpm is None or not cpm.is_separated.any():
        return None
    return (
        f"Separation in {cpm.is_separated.sum():,} of {len(cpm.is_separated):,} trees: the results "
        "of some leaves do not overlap the others', so the cumulative probability model gives "
        "probabilities of 0 or 1 there. Larger leaves make this rarer."
    )
