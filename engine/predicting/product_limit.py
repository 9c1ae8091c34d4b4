"""The correction of a guide under late entry: a weighted product-limit estimate on its scale.

A neighbour is at risk from the guide's level at its entry to the level at its exit. In each cell,
the hazard is the neighbours' events over their risk set. Both are joined by a few imaginary rows
who follow the guide, so where the risk set is thin the estimate leans on the guide.
"""

from typing import NamedTuple

import numpy as np

from engine.cpm.guide import Guide
from engine.kernels.compiling import inline_kernel, kernel, prefetch
from engine.kernels.dtypes import Floats, Records, aligned_records
from engine.predicting.corrections import PREFETCH_DISTANCE, Cells, sum_intervals
from engine.predicting.weights import Weights

_PRIOR_ROWS = 10.0
_AT_RISK = np.dtype([("entry", "f8"), ("censoring", "f8")])


class RiskSets(NamedTuple):
    """When each training row is at risk. A position of 2.5 is halfway through the third cell."""

    events: Cells  # in which a censored row has no mass
    at_risk: Records  # (rows,) a row that had the event is censored at the end of the last cell


def risk_sets_of(guide: Guide, cells: Cells) -> RiskSets:
    """Place each training row's entry and exit among the cells."""
    spans, is_censored = cells.spans.copy(), guide.upper == 1
    for share in ("in_first", "in_last", "density"):
        spans[share][is_censored] = 0
    at_risk, positions = aligned_records(len(spans), _AT_RISK), np.arange(len(cells.edges))
    at_risk["entry"] = np.interp(guide.entry, cells.edges, positions)
    at_risk["censoring"] = np.interp(np.where(is_censored, guide.lower, 1), cells.edges, positions)
    return RiskSets(cells._replace(spans=spans), at_risk)


def product_limit_cdfs(risk_sets: RiskSets, by_row: Weights) -> Floats:
    """(rows, edges): H, as `corrections.cdfs_of` gives it where nobody enters late."""
    n_edges = len(risk_sets.events.edges)
    cdfs = np.zeros((len(by_row.starts) - 1, n_edges))
    _product_limit(risk_sets, by_row, cdfs, np.empty(n_edges), np.empty(n_edges + 1))
    return cdfs


@kernel
def _product_limit(
    risk_sets: RiskSets, by_row: Weights, cdfs: Floats, events: Floats, changes: Floats
) -> None:
    edges = risk_sets.events.edges
    for row in range(len(cdfs)):
        neighbours = slice(by_row.starts[row], by_row.starts[row + 1])
        rows, weights = by_row.labels[neighbours], by_row.values[neighbours]
        if not len(rows):
            continue
        sum_intervals(risk_sets.events, rows, weights, events, changes)
        changes[:] = 0.0
        for k in range(len(rows)):
            prefetch(risk_sets.at_risk, rows[min(k + PREFETCH_DISTANCE, len(rows) - 1)])
            ends = risk_sets.at_risk[rows[k]]
            _change_risk_set(changes, ends["entry"], weights[k])
            _change_risk_set(changes, ends["censoring"], -weights[k])
        prior, at_risk, survival = _PRIOR_ROWS / by_row.effective_neighbours[row], 0.0, 1.0
        for cell in range(len(edges) - 2):
            at_risk += changes[cell]
            by_guide = (edges[cell + 1] - edges[cell]) / (1 - edges[cell])
            survival *= 1 - (events[cell] + prior * by_guide) / (max(at_risk, events[cell]) + prior)
            at_risk -= events[cell]
            cdfs[row, cell + 1] = 1 - survival
        cdfs[row, -1] = 1.0


@inline_kernel
def _change_risk_set(changes: Floats, position: float, weight: float) -> None:
    """Add a weight from a position on. In the position's own cell it counts in part."""
    cell = np.uint32(position)
    changes[cell] += weight * (cell + 1 - position)
    changes[np.uint32(cell + 1)] += weight * (position - cell)
