"""Out-of-bag CDFs at the cuts that tuning scores, summed leaf by leaf.

Where a CDF is linear in the forest weights, each leaf's share of it is computed once, and serves
all the scored rows that reach the leaf. Each row's own patient is then subtracted. The result is
that of `Predictor.distributions`, which would visit every neighbour of every row.
"""

from typing import NamedTuple, Self

import numpy as np

from engine.cpm.guide import with_linear_predictor
from engine.cpm.guide_fitting import GuideFit
from engine.cpm.links import inverse_links
from engine.data.cohort import Cohort
from engine.data.sampling import Sampling, roles_of_rows
from engine.kernels.compiling import inline_kernel, kernel, prefetch
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.model import trees as layout
from engine.predicting.corrections import Cells, cells_of, spread_over_cells, sum_intervals

_MAX_ROWS_FOR_A_PATIENT = 30  # on average. With more, subtracting them takes longer than weighing.
_AHEAD = 3


class _Leaves(NamedTuple):
    """One tree's leaves, with the training rows that fill them and the scored rows in them."""

    members: Indices
    member_bounds: Indices
    scored: Indices
    scored_bounds: Indices


class _Sums(NamedTuple):
    cdfs: Floats  # (scored rows, cuts)
    totals: Floats  # (scored rows,)
    own_shares: Floats  # the forest weight on each of `LeafSums.own_rows`
    by_cell: Floats  # (3, edges) a buffer
    weights: Floats  # (training rows,) a buffer
    leaf_of_row: Integers  # (training rows,) a buffer


class LeafSums(NamedTuple):
    """The scored rows, and how each training row counts towards their CDFs."""

    rows: Integers
    keys: Integers
    cells: Cells
    positions: Floats  # (scored rows or 1, cuts) each cut's cell, plus how far through it
    case_weights: Floats  # (training rows,)
    own_starts: Integers  # (scored rows + 1,)
    own_rows: Integers  # the training rows of each scored row's patient

    @classmethod
    def unguided(cls, cohort: Cohort, rows: Integers, cuts: Integers) -> Self | None:
        """Prepare for the paper's forest, or return None if its CDF is not linear."""
        if cohort.estimator.redistributes_weight:
            return None
        edges = np.arange(len(cuts) + 2.0)
        lower = edges[np.searchsorted(cuts, cohort.outcome.result_of_row)]
        cells = spread_over_cells(edges, lower, lower + 1)
        return cls._of(cohort, rows, cohort.keys[rows], cells, edges[None, 1:-1].copy())

    @classmethod
    def guided(
        cls, cohort: Cohort, rows: Integers, fit: GuideFit, intercepts: Floats
    ) -> Self | None:
        """The same for a guided forest, given the guide's intercepts at the cuts."""
        if len(fit.guide.entry) or cohort.estimator.em_steps > 1:
            return None
        mu, cells = fit.held_out_linear_predictor(cohort.keys[rows], rows), cells_of(fit.guide)
        levels = inverse_links(fit.guide.link[0], intercepts - mu[:, None])
        positions = np.interp(levels, cells.edges, np.arange(len(cells.edges)))
        return cls._of(cohort, rows, with_linear_predictor(cohort.keys[rows], mu), cells, positions)

    @classmethod
    def _of(
        cls, cohort: Cohort, rows: Integers, keys: Integers, cells: Cells, positions: Floats
    ) -> Self | None:
        patients, weights = cohort.patient_of_row, cohort.outcome.weights
        sizes = np.bincount(patients)
        n_own, ends = sizes[patients[rows]], sizes.cumsum()[patients[rows]]
        if n_own.mean() > _MAX_ROWS_FOR_A_PATIENT:
            return None
        starts = np.append(0, n_own.cumsum())
        by_patient = np.arange(starts[-1]) + np.repeat(ends - starts[1:], n_own)
        own_rows = np.argsort(patients, kind="stable")[by_patient]
        weights = weights.copy() if len(weights) else np.ones(len(patients))
        return cls(rows, keys, cells, positions, weights, starts, own_rows)

    def cdfs(self, trees: layout.Trees, plan: Sampling) -> Floats:
        """(scored rows, cuts): the out-of-bag CDFs. NaN for a row that has no neighbours."""
        n_scored, n_rows = len(self.rows), len(self.case_weights)
        sums = _Sums(
            np.zeros((n_scored, self.positions.shape[1])),
            np.zeros(n_scored),
            np.zeros(len(self.own_rows)),
            np.zeros((3, len(self.cells.edges) + 1)),
            np.empty(n_rows),
            np.empty(n_rows, np.int64),
        )
        cursors, leaf_of_scored = layout.new_cursors(), np.empty(n_scored, np.uint32)
        for number, members in enumerate(trees.leaf_rows):
            tree = layout.one_tree(trees, number)
            scored = np.flatnonzero(roles_of_rows(plan, number)[self.rows] == 0).astype(np.uint32)
            layout.route_rows(tree, self.keys, scored, cursors, leaf_of_scored)
            bounds = trees.leaf_bounds[layout.first_bound(trees, number) :][: len(tree.splits) + 2]
            leaves = _Leaves(
                members, bounds, np.empty_like(scored), np.empty(len(bounds), np.uint32)
            )
            layout.fill_leaves(scored, leaf_of_scored, leaves.scored_bounds, leaves.scored)
            _add_tree(self, leaves, sums)
        _subtract_own_rows(self, sums)
        return sums.cdfs


@kernel
def _add_tree(data: LeafSums, leaves: _Leaves, sums: _Sums) -> None:
    cdf, sums.leaf_of_row[:] = sums.by_cell[2], -1
    for leaf in range(len(leaves.member_bounds) - 1):
        members = leaves.members[leaves.member_bounds[leaf] : leaves.member_bounds[leaf + 1]]
        if leaves.scored_bounds[leaf] == leaves.scored_bounds[leaf + 1]:
            continue
        for k in range(len(members)):
            sums.leaf_of_row[members[k]], sums.weights[k] = leaf, data.case_weights[members[k]]
        sum_intervals(data.cells, members, sums.weights, sums.by_cell[0], sums.by_cell[1])
        for cell in range(len(cdf) - 1):
            cdf[cell + 1] = cdf[cell] + sums.by_cell[0, cell]
        for at in range(leaves.scored_bounds[leaf], leaves.scored_bounds[leaf + 1]):
            _prefetch_row(data, sums, leaves.scored[min(at + _AHEAD, len(leaves.scored) - 1)])
            row = leaves.scored[at]
            n_others = len(members)
            for k in range(data.own_starts[row], data.own_starts[row + 1]):
                n_others -= sums.leaf_of_row[data.own_rows[k]] == leaf
            if n_others:
                for k in range(data.own_starts[row], data.own_starts[row + 1]):
                    sums.own_shares[k] += (sums.leaf_of_row[data.own_rows[k]] == leaf) / n_others
                sums.totals[row] += cdf[-1] / n_others
                _add_leaf(data, row, cdf, 1 / n_others, sums.cdfs[row])


@inline_kernel
def _prefetch_row(data: LeafSums, sums: _Sums, row: int) -> None:
    n_cuts = sums.cdfs.shape[1]
    for cut in range(0, n_cuts, 8):
        prefetch(sums.cdfs, row * n_cuts + cut)
        prefetch(data.positions, min(row, len(data.positions) - 1) * n_cuts + cut)


@inline_kernel
def _add_leaf(data: LeafSums, row: int, cdf: Floats, share: float, total: Floats) -> None:
    if len(data.positions) == 1:  # The cuts are the inner edges.
        inner = cdf[1:]
        for cut in range(len(total)):
            total[cut] += share * inner[cut]
        return
    positions = data.positions[row]
    for cut in range(len(total)):
        cell = np.int32(positions[cut])
        low, high = cdf[np.uint32(cell)], cdf[np.uint32(cell + 1)]
        total[cut] += share * (low + (positions[cut] - cell) * (high - low))


@kernel
def _subtract_own_rows(data: LeafSums, sums: _Sums) -> None:
    for row in range(len(sums.totals)):
        cdf, positions = sums.cdfs[row], data.positions[min(row, len(data.positions) - 1)]
        for k in range(data.own_starts[row], data.own_starts[row + 1]):
            own = data.own_rows[k]
            weight = sums.own_shares[k] * data.case_weights[own]
            sums.totals[row] -= weight
            for cut in range(len(cdf) * (weight > 0)):
                cdf[cut] -= weight * _share_before(data.cells, own, positions[cut])
        for cut in range(len(cdf)):
            cdf[cut] /= sums.totals[row]


@inline_kernel
def _share_before(cells: Cells, row: int, position: float) -> float:
    """How much of a training row's interval lies before a position among the cells."""
    span, cell, edges = cells.spans[row], int(position), cells.edges
    if cell < span["first"] or cell > span["last"]:
        return 1.0 if cell > span["last"] else 0.0
    if cell == span["first"]:
        return float((position - cell) * span["in_first"])
    if cell == span["last"]:
        return float(1 - (cell + 1 - position) * span["in_last"])
    level = edges[cell] + (position - cell) * (edges[cell + 1] - edges[cell])
    return float(span["in_first"] + span["density"] * (level - edges[span["first"] + 1]))
