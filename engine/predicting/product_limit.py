"""The correction of a guide under late entry: a weighted product-limit estimate on its scale.

A neighbour is at risk from the guide's level at its entry to the level at its exit. In each cell,
the hazard is the neighbours' events over their risk set. Both are joined by a few imaginary rows
who follow the guide, so where the risk set is thin the estimate leans on the guide.
"""

from typing import NamedTuple

import numpy as np

from engine.cpm.guide import Guide
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats
from engine.predicting.corrections import Cells, sum_intervals
from engine.predicting.weights import Weights

_PRIOR_ROWS = 10.0


class RiskSets(NamedTuple):
    """When each training row is at risk. A position of 2.5 is halfway through the third cell."""

    events: Cells  # in which a censored row has no mass
    entries: Floats  # (rows,)
    censorings: Floats  # (rows,) the end of the last cell for a row that had the event


def risk_sets_of(guide: Guide, cells: Cells) -> RiskSets:
    """Place each training row's entry and exit among the cells."""
    spans, is_censored = cells.spans.copy(), guide.upper == 1
    for share in ("in_first", "in_last", "density"):
        spans[share][is_censored] = 0
    levels = guide.entry, np.where(is_censored, guide.lower, 1)
    positions = (np.interp(at, cells.edges, np.arange(len(cells.edges))) for at in levels)
    return RiskSets(cells._replace(spans=spans), *positions)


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
            _change_risk_set(changes, risk_sets.entries[rows[k]], weights[k])
            _change_risk_set(changes, risk_sets.censorings[rows[k]], -weights[k])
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
    cell = int(position)
    changes[cell] += weight * (cell + 1 - position)
    changes[cell + 1] += weight * (position - cell)
