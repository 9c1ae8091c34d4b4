"""A guided forest's CDF at only the steps that a query needs, from its leaves' tables.

A probability takes one look-up in each tree. A quantile is found by a search, which a coarse table
narrows. The numbers are those of the whole CDF, since they are summed in the same order.
"""

from typing import NamedTuple

import numpy as np

from engine.cpm.guide import Guide
from engine.cpm.links import apply_link, inverse_link
from engine.data.features import count_below
from engine.kernels.compiling import call_without_dispatch, inline_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats, Indices, Integers
from engine.model.trees import Trees
from engine.predicting.corrections import LEAST_PROBABILITY, interpolate
from engine.predicting.distributions import ROUNDING_GUARD
from engine.predicting.leaf_tables import average_rows
from engine.predicting.weights import Weights

_STRIDE = 16


class SearchTables(NamedTuple):
    """The guide, and each leaf's H laid out for reading a few edges of many leaves."""

    link: int
    intercepts: Floats
    edges: Floats
    latent_edges: Floats
    by_edge: Floats  # (edges, leaves)
    coarse: Floats  # (leaves, edges / `_STRIDE`) H at the first edge, and at every so many after it


def search_tables(guide: Guide, edges: Floats, cdfs: Floats) -> SearchTables:
    """Rearrange the (leaves, edges) table of H."""
    link = guide.link.item()
    latent = apply_link(link, edges.clip(1e-15, 1 - 1e-15))
    return SearchTables(
        link, guide.intercepts, edges, latent, cdfs.T.copy(), cdfs[:, ::_STRIDE].copy()
    )


def points_at(support: Indices, censoring: Censoring, cuts: Integers) -> Integers:
    """The support points just before some cuts, the last, and those that bound censored mass."""
    counts = {len(support), *np.searchsorted(support, cuts.astype(support.dtype)).tolist()}
    if censoring[0] or censoring[-1]:
        counts |= {1, len(support) - 1}
    return np.array([count - 1 for count in sorted(counts) if count])


def cdfs_at(
    tables: SearchTables, mu: Floats, leaves: Indices, points: Integers, levels: Floats
) -> tuple[Integers, Floats]:
    """(rows, points + levels): those points and each quantile's, and the CDF at them."""
    found = np.empty((len(mu), len(points) + len(levels)), np.int64)
    cdfs, found[:, : len(points)] = np.empty(found.shape), points
    coarse = np.empty((len(mu) * bool(len(levels)), tables.coarse.shape[1]))
    levels = np.maximum(levels * (1 - ROUNDING_GUARD), LEAST_PROBABILITY)
    call_without_dispatch(_look_up, None, tables, (mu, leaves, coarse), levels, found, cdfs)
    return found, cdfs


def shares_before(trees: Trees, spans: Indices, row_cuts: Integers) -> Floats:
    """(rows, cuts): the forest weight on the training rows before each cut, from sorted leaves."""
    shares = np.zeros((spans.shape[1], len(row_cuts)))
    _add_shares(trees.leaf_rows, spans, row_cuts, shares)
    return shares / len(spans)


def as_weights(support: Indices, points: Integers, cdfs: Floats) -> Weights:
    """Sparse weights whose running sums are the CDFs at those points. This sorts the arguments."""
    starts, labels = np.empty(len(cdfs) + 1, np.int64), np.empty(cdfs.size, np.uint32)
    weights = Weights(starts, labels, np.empty(cdfs.size), np.full(len(cdfs), np.nan))
    _list_steps(support, points, cdfs, weights)
    return weights


@kernel
def _look_up(
    tables: SearchTables,
    rows: tuple[Floats, Indices, Floats],
    levels: Floats,
    points: Integers,
    cdfs: Floats,
) -> None:
    """The rows are the inner loop, because the same question reads much the same edges for all."""
    (mu, leaves, coarse), n_given = rows, points.shape[1] - len(levels)
    for row in range(len(coarse)):
        average_rows(tables.coarse, leaves[row], coarse[row])
    for j in range(points.shape[1]):
        for row in range(len(mu)):
            if j >= n_given:
                level = levels[j - n_given]
                points[row, j], cdfs[row, j] = _quantile(
                    tables, mu[row], leaves[row], coarse[row], level
                )
            if j < n_given or np.isnan(cdfs[row, j]):
                cdfs[row, j] = _cdf_at(tables, mu[row], leaves[row], points[row, j])


@inline_kernel
def _cdf_at(tables: SearchTables, mu: float, leaves: Indices, point: int) -> float:
    if point == len(tables.intercepts):
        return 1.0
    u = inverse_link(tables.link, tables.intercepts[point] - mu)
    cell = count_below(tables.edges[1:-1], u)
    cell += cell + 2 < len(tables.edges) and tables.edges[cell + 1] == u
    at_start, at_end = _at_edges(tables, leaves, cell)
    return interpolate(tables.edges, cell, u, at_start, at_end)


@inline_kernel
def _at_edges(tables: SearchTables, leaves: Indices, cell: int) -> tuple[float, float]:
    """H at the two edges of a cell."""
    starts, ends, at_start, at_end = tables.by_edge[cell], tables.by_edge[cell + 1], 0.0, 0.0
    for k in range(len(leaves)):
        at_start += starts[leaves[k]]
        at_end += ends[leaves[k]]
    return at_start / len(leaves), at_end / len(leaves)


@inline_kernel
def _quantile(
    tables: SearchTables, mu: float, leaves: Indices, coarse: Floats, level: float
) -> tuple[int, float]:
    """The first support point at which the CDF reaches a level, and the CDF there or NaN."""
    cell, at_start, at_end = _cell_of_level(tables, leaves, coarse, level)
    edges, latent, intercepts = tables.edges, tables.latent_edges, tables.intercepts
    guess = latent[cell] + (level - at_start) / (at_end - at_start) * (
        latent[cell + 1] - latent[cell]
    )
    low, high, at_high, point = 0, len(intercepts), np.nan, count_below(intercepts, guess + mu)
    while low < high:  # The guess is seldom out by more than a point.
        point = min(max(point, low), high - 1)
        u, cdf = inverse_link(tables.link, intercepts[point] - mu), np.nan
        if edges[cell] <= u < edges[cell + 1]:
            cdf = interpolate(edges, cell, u, at_start, at_end)
        if u >= edges[cell + 1] or cdf >= level:
            high, at_high = point, cdf
        else:
            low = point + 1
    return low, at_high


@inline_kernel
def _cell_of_level(
    tables: SearchTables, leaves: Indices, coarse: Floats, level: float
) -> tuple[int, float, float]:
    """The cell in which H reaches a level, by interpolation search, and H at its two edges."""
    edges, block = tables.edges, max(count_below(coarse, level) - 1, 0)
    low, high = _STRIDE * block, min(_STRIDE * (block + 1), len(edges) - 1)
    at_low, at_high = coarse[block], coarse[block + 1] if block + 1 < len(coarse) else 1.0
    while high - low > 1:
        u = edges[low] + (level - at_low) / (at_high - at_low) * (edges[high] - edges[low])
        cell = low + count_below(edges[low + 1 : high], u)
        at_start, at_end = _at_edges(tables, leaves, cell)
        if at_end < level:
            low, at_low = cell + 1, at_end
        elif at_start >= level:
            high, at_high = cell, at_start
        else:
            return cell, at_start, at_end
    return low, at_low, at_high


@kernel
def _add_shares(leaf_rows: Indices, spans: Indices, row_cuts: Integers, shares: Floats) -> None:
    for tree in range(len(spans)):
        for row in range(len(shares)):
            leaf = leaf_rows[tree][spans[tree, row, 0] : spans[tree, row, 1]]
            for j in range(len(row_cuts)):
                if row_cuts[j] > leaf[-1]:
                    shares[row, j] += 1
                elif row_cuts[j] > leaf[0]:
                    shares[row, j] += count_below(leaf, row_cuts[j]) / len(leaf)


@kernel
def _list_steps(support: Indices, points: Integers, cdfs: Floats, weights: Weights) -> None:
    weights.starts[0] = count = 0
    for row in range(len(cdfs)):
        at, cdf, reached = points[row], cdfs[row], 0.0
        for n_sorted in range(1, len(at)):  # An insertion sort, since they are nearly in order.
            j = n_sorted
            while j and at[j - 1] > at[j]:
                at[j - 1], at[j], cdf[j - 1], cdf[j] = at[j], at[j - 1], cdf[j], cdf[j - 1]
                j -= 1
        for j in range(len(at)):
            if cdf[j] > reached:
                weights.labels[count], weights.values[count] = support[at[j]], cdf[j] - reached
                count, reached = count + 1, cdf[j]
        weights.starts[row + 1] = count
