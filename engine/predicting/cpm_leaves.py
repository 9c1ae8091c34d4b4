"""How a forest with cumulative probability model leaves predicts: it averages its trees' CDFs."""

from typing import NamedTuple

import numpy as np

from engine.cpm.leaves import Cpm
from engine.cpm.links import inverse_link
from engine.errors import ForestError
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.model.stored_forest import StoredForest
from engine.model.trees import Cursors, Trees, one_tree, route_rows
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor
from engine.predicting.weights import NOBODY, LeftOut, label_rows, weigh

_STRIP_WIDTH = 64


class _ReachedLeaves(NamedTuple):
    """The leaves that a block's rows reach. Each has a slot, so its CDF is computed once."""

    slots: Indices  # (trees, rows)
    effects: Floats  # (trees, slots)
    n_slots: Integers  # (trees,)
    slot_of_leaf: Integers  # a buffer for one tree


class CpmPredictor(Predictor):
    """Predicts by the mean of the trees' fitted CDFs."""

    predicts_out_of_bag = False
    why_no_weights = 'With leaf_model "cpm", predictions are not weighted training rows.'

    def __init__(self, forest: StoredForest, cpm: Cpm) -> None:
        self.dense_cells = len(forest.outcome.values)
        super().__init__(forest, self.dense_cells)
        self._cpm, self._results = (
            cpm,
            label_rows(forest.trees, forest.outcome.result_of_row, forest.outcome),
        )

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of new rows."""
        if left_out is not NOBODY:
            raise ForestError("A CPM is fitted to all rows, so none is out of bag. Cross-validate.")
        masses = _predict_masses(self.forest.trees, self._cpm, keys, self.scratch.cursors)
        n_rows, n_results = masses.shape
        weights = weigh(self.forest.trees, keys, left_out, self._results, self.scratch)._replace(
            starts=np.arange(n_rows + 1) * n_results,
            labels=np.tile(np.arange(n_results, dtype=np.uint32), n_rows),
            values=masses.ravel(),
        )
        return self.from_weights(weights)


def _predict_masses(trees: Trees, cpm: Cpm, keys: Integers, cursors: Cursors) -> Floats:
    """(rows, results): the probability of each result, averaged over the trees' models."""
    (n_trees, n_cuts), n_rows = cpm.intercepts.shape, len(keys)
    slots, effects = np.empty((n_trees, n_rows), np.uint32), np.empty((n_trees, n_rows))
    slot_of_leaf = np.empty(np.diff(trees.split_starts).max() + 1, np.int64)
    reached = _ReachedLeaves(slots, effects, np.empty(n_trees, np.int64), slot_of_leaf)
    _assign_slots(trees, cpm, keys, np.arange(n_rows, dtype=np.uint32), cursors, reached)
    cdf = np.zeros((n_rows, n_cuts + 2))
    table, totals = np.zeros((2, n_rows, _STRIP_WIDTH))
    for start in range(0, n_cuts, _STRIP_WIDTH):  # Narrow strips stay in the cache.
        width = min(_STRIP_WIDTH, n_cuts - start)
        _sum_cdfs(cpm, start, width, reached, table, totals)
        cdf[:, 1 + start : 1 + start + width] = totals[:, :width] / n_trees
    cdf[:, -1] = 1
    return np.maximum(np.diff(cdf), 0)


@kernel
def _assign_slots(
    trees: Trees, cpm: Cpm, keys: Integers, rows: Indices, cursors: Cursors, reached: _ReachedLeaves
) -> None:
    slots, effects, n_slots, slot_of_leaf = reached
    for tree in range(len(slots)):
        route_rows(one_tree(trees, tree), keys, rows, cursors, slots[tree])
        for leaf in slots[tree]:
            slot_of_leaf[leaf] = -1
        n_slots[tree] = 0
        for row in rows:
            leaf = slots[tree, row]
            if slot_of_leaf[leaf] < 0:
                slot_of_leaf[leaf] = n_slots[tree]
                effects[tree, n_slots[tree]] = cpm.effects[trees.split_starts[tree] + tree + leaf]
                n_slots[tree] += 1
            slots[tree, row] = slot_of_leaf[leaf]


@kernel
def _sum_cdfs(
    cpm: Cpm, start: int, width: int, reached: _ReachedLeaves, table: Floats, totals: Floats
) -> None:
    totals[:] = 0.0
    for tree in range(len(reached.slots)):
        intercepts, effects = cpm.intercepts[tree][start : start + width], reached.effects[tree]
        for slot in range(reached.n_slots[tree]):
            for k in range(width):
                table[slot, k] = inverse_link(cpm.link[0], intercepts[k] - effects[slot])
        for row in range(len(totals)):
            cdf, total = table[reached.slots[tree, row]], totals[row]
            for k in range(width):
                total[k] += cdf[k]
