"""How a guided forest predicts: its neighbours' residuals correct the guide's distribution.

Training row i has the PIT interval [L_i, U_i] under the guide. So the weighted CDF of the PITs,

    H(u) = sum of w_i * clip((u - L_i) / (U_i - L_i), 0, 1)

is how often such patients fall at or under the guide's level u, and F(y) = H(the guide's CDF at y).
H is found exactly at the edges of a grid of cells, and is linear within each.

That is one self-consistency (EM) step of Turnbull's estimate, from the guide. Interval-censored
results take several, since a wide interval would otherwise mostly repeat the guide.
"""

from typing import NamedTuple

import numpy as np

from engine.cpm.guide import Guide
from engine.cpm.links import inverse_link
from engine.kernels.compiling import inline_kernel, kernel, prefetch
from engine.kernels.dtypes import (
    NO_FLOATS,
    Booleans,
    Floats,
    Indices,
    Records,
    aligned_records,
    longest_span,
)
from engine.predicting.weights import Weights

MAX_CELLS = 1024
_NEGLIGIBLE = 1e-15
PREFETCH_DISTANCE = 24
LEAST_PROBABILITY = 5 * 2.0**-52  # above zero that `interpolate` can return
_SPAN = np.dtype(
    [("first", "u4"), ("last", "u4"), ("in_first", "f8"), ("in_last", "f8"), ("density", "f8")]
)


class Cells(NamedTuple):
    """The cells of [0, 1], and how each training row's interval is spread over them."""

    edges: Floats
    spans: Records  # (rows,) its first and last cell, its share in each, and its density between
    marginal: Floats  # (edges,) H of all rows


class Corrections(NamedTuple):
    """The linear predictor and the correction H of each row in a block."""

    mu: Floats  # (rows,) the linear predictor
    edges: Floats
    cdfs: Floats  # (rows, edges) H
    marginal: Floats

    def at(self, levels: Floats) -> Floats:
        """(rows, levels): each row's H at its levels of the guide."""
        rows = [np.interp(u, self.edges, cdf) for u, cdf in zip(levels, self.cdfs, strict=True)]
        return np.reshape(rows, levels.shape)


def cells_of(guide: Guide, case_weights: Floats = NO_FLOATS) -> Cells:
    """Build the grid. Its edges are the PIT intervals' ends, thinned by rank if too many."""
    lower, upper = guide.lower, guide.upper
    ends = np.sort(np.concatenate([[0.0], lower, upper, guide.entry, [1.0]]))
    if len(edges := np.unique(ends)) > MAX_CELLS + 1:
        ranks = np.sin(np.linspace(0, np.pi / 2, MAX_CELLS // 2)) ** 2 * (len(ends) - 1)
        edges = np.union1d(ends[ranks.round().astype(np.int64)], np.linspace(0, 1, MAX_CELLS // 2))
    rows = np.arange(len(lower), dtype=np.uint32)
    weights = case_weights.copy() if len(case_weights) else np.ones(len(rows))
    uniform = Weights(np.array([0, len(rows)]), rows, weights, np.ones(1))
    cells = spread_over_cells(edges, lower, upper)
    return cells._replace(marginal=cdfs_of(cells, uniform)[0])


def spread_over_cells(edges: Floats, lower: Floats, upper: Floats) -> Cells:
    """Spread each interval evenly over the cells between some edges. `marginal` is left empty."""
    spans, widths = aligned_records(len(lower), _SPAN), upper - lower
    first, last = np.searchsorted(edges, lower, "right") - 1, np.searchsorted(edges, upper) - 1
    spans["first"], spans["last"] = first, last
    spans["in_first"] = (np.minimum(edges[first + 1], upper) - lower) / widths
    spans["in_last"] = (last > first) * (upper - edges[last]) / widths
    spans["density"] = (last > first + 1) / widths
    return Cells(edges, spans, np.empty(0))


def cdfs_of(cells: Cells, by_row: Weights, em_steps: int = 1) -> Floats:
    """(rows, edges): H, from weights on training rows. It is zero for a row without any."""
    cdfs = np.zeros((len(by_row.starts) - 1, len(cells.edges)))
    buffers = np.empty((2, len(cells.edges))), np.empty(longest_span(by_row.starts))
    _estimate_cdfs(cells, by_row, em_steps, cdfs, *buffers)
    return cdfs


def correct(guide: Guide, cells: Cells, cdfs: Floats, mu: Floats) -> tuple[Floats, Corrections]:
    """(rows, support): the masses, from each row's H."""
    corrections = Corrections(mu, cells.edges, cdfs, cells.marginal)
    masses = np.empty((len(mu), len(guide.support)))
    _spread_over_support(guide.link[0], guide.intercepts, corrections, masses)
    return masses, corrections


def sparse_weights(
    masses: Floats, support: Indices, is_kept: Booleans, n_effective: Floats
) -> Weights:
    """Convert masses to sparse weights. Points marked ``is_kept`` are listed even without mass."""
    starts, labels = np.empty(len(masses) + 1, np.int64), np.empty(masses.size, np.uint32)
    weights = Weights(starts, labels, np.empty(masses.size), n_effective)
    _list_masses(masses, support, is_kept, weights)
    return weights


@inline_kernel
def sum_intervals(
    cells: Cells, rows: Indices, weights: Floats, masses: Floats, changes: Floats
) -> None:
    """Spread each row's weight evenly over its interval, and write each cell's mass.

    The densities of wide intervals go in the difference array ``changes``, which avoids a loop.
    """
    masses[:], changes[:] = 0.0, 0.0
    for k in range(len(rows)):
        prefetch(cells.spans, rows[min(k + PREFETCH_DISTANCE, len(rows) - 1)])
        span, weight = cells.spans[rows[k]], weights[k]
        masses[span["first"]] += weight * span["in_first"]
        masses[span["last"]] += weight * span["in_last"]
        changes[span["first"] + 1] += weight * span["density"]
        changes[span["last"]] -= weight * span["density"]
    density = 0.0
    for cell in range(len(cells.edges) - 1):
        density += changes[cell]
        masses[cell] += max(density, 0.0) * (cells.edges[cell + 1] - cells.edges[cell])


@kernel
def _estimate_cdfs(
    cells: Cells, by_row: Weights, em_steps: int, cdfs: Floats, by_cell: Floats, shares: Floats
) -> None:
    masses, changes = by_cell[0], by_cell[1]
    for row in range(len(cdfs)):
        cdf, neighbours = cdfs[row], slice(by_row.starts[row], by_row.starts[row + 1])
        rows, weights = by_row.labels[neighbours], by_row.values[neighbours]
        for step in range(em_steps * (len(rows) > 0)):
            for k in range(len(rows) * (step > 0)):
                shares[k] = weights[k] / _mean_density(cells, cdf, rows[k])
            sum_intervals(cells, rows, shares if step else weights, masses, changes)
            for cell in range((len(cdf) - 1) * (step > 0)):
                masses[cell] *= _density(cells.edges, cdf, cell)
            for cell in range(len(cdf) - 1):
                cdf[cell + 1] = cdf[cell] + masses[cell]
            total = cdf[-1]
            for edge in range(len(cdf)):
                cdf[edge] /= total


@inline_kernel
def _density(edges: Floats, cdf: Floats, cell: int) -> float:
    return float((cdf[cell + 1] - cdf[cell]) / (edges[cell + 1] - edges[cell]))


@inline_kernel
def _mean_density(cells: Cells, cdf: Floats, row: int) -> float:
    """H's mean slope over a training row's interval."""
    span = cells.spans[row]
    first, last = span["first"], span["last"]
    mean = span["in_first"] * _density(cells.edges, cdf, first)
    mean += span["in_last"] * _density(cells.edges, cdf, last)
    return float(max(mean + span["density"] * (cdf[last] - cdf[first + 1]), _NEGLIGIBLE))


@kernel
def _spread_over_support(
    link: int, intercepts: Floats, corrections: Corrections, masses: Floats
) -> None:
    edges = corrections.edges
    for row in range(len(masses)):
        cdf, cell, reached = corrections.cdfs[row], 0, 0.0
        # The guide's CDF has a pass of its own, so that the search does not wait for each value.
        for k in range(len(intercepts)):
            masses[row, k] = inverse_link(link, intercepts[k] - corrections.mu[row])
        for k in range(len(intercepts)):
            level = masses[row, k]
            while cell + 2 < len(edges) and edges[cell + 1] <= level:
                cell += 1
            through, masses[row, k] = interpolate(edges, cell, level, cdf[cell], cdf[cell + 1]), 0
            if through - reached > _NEGLIGIBLE:
                masses[row, k], reached = through - reached, through
        masses[row, -1] = (1 - reached) * (cdf[-1] > 0)


@kernel
def _list_masses(masses: Floats, support: Indices, is_kept: Booleans, weights: Weights) -> None:
    weights.starts[0] = count = 0
    for row in range(len(masses)):
        for k in range(len(support) * (weights.effective_neighbours[row] > 0)):
            weights.labels[count], weights.values[count] = support[k], masses[row, k]
            count += masses[row, k] > 0 or is_kept[k]
        weights.starts[row + 1] = count


@inline_kernel
def interpolate(edges: Floats, cell: int, level: float, at_start: float, at_end: float) -> float:
    """H at a level in a cell, from its values at the cell's edges.

    It is rounded to a multiple of 2**-52. Differences of such numbers add up again exactly, so a
    probability does not depend on how many other steps of the CDF were computed.
    """
    fraction = (level - edges[cell]) / (edges[cell + 1] - edges[cell])
    value = (min(at_start + fraction * (at_end - at_start), at_end) + 1) - 1
    return 0.0 if value <= _NEGLIGIBLE else 1.0 if value >= 1 - _NEGLIGIBLE else value
