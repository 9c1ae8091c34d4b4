"""Harrell's concordance: how often the earlier of two times had the higher predicted risk."""

import numpy as np
from scipy import special

from engine.assessment.cluster_robust import ClusteredSample, Estimate
from engine.data.observations import Observations
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats, Integers


def concordance_index(risks: Floats, times: Observations) -> Estimate:
    """The concordance index, over the pairs of an event and a row that is at risk after it.

    Tied risks count half, and a pair has the product of its rows' case weights.
    """
    weights = np.ones(len(times)) if times.weights is None else times.weights
    keys, exits = np.unique(times.sort_keys, return_inverse=True)
    ranks = np.unique(risks, return_inverse=True)[1]
    reversed_ranks = ranks.max() - ranks
    of_events, of_later = weights * times.is_exact, weights * np.isfinite(times.lower)
    as_earlier = _sum_earlier(-exits, ranks, -exits, of_later)
    as_later = _sum_earlier(exits, reversed_ranks, exits, of_events)
    if times.entries is not None:  # A row is not at risk at the events up to its entry.
        entries = keys.real.searchsorted(times.entries, "right")
        as_earlier -= _sum_earlier(-exits, ranks, -entries, of_later)
        as_later -= _sum_earlier(entries, reversed_ranks, exits, of_events)
    agreeing, pairs = (as_earlier * times.is_exact[:, None] + as_later * (of_later > 0)[:, None]).T
    if not (mean_pairs := np.average(pairs, weights=weights)) > 1e-9:
        return Estimate(np.nan)
    share = float(weights @ agreeing / (weights @ pairs))
    if not 1e-12 < share < 1 - 1e-12:
        return Estimate(round(share))
    influence = 2 * (agreeing - share * pairs) / mean_pairs / (share * (1 - share))
    sample = ClusteredSample(times.patients, weights)
    return sample.interval(special.logit(share), influence, special.expit)._replace(value=share)


def _sum_earlier(times: Integers, ranks: Integers, others: Integers, weights: Floats) -> Floats:
    """(rows, 2): the weight of the rows whose ``others`` are before each time and that rank lower,
    and of all whose are.
    """
    sums, orders = np.empty((len(times), 2)), np.argsort([times, others], axis=1)
    _sum(times, ranks, others, weights, orders, np.zeros(ranks.max() + 2), sums)
    return sums


@kernel
def _sum(
    times: Integers,
    ranks: Integers,
    others: Integers,
    weights: Floats,
    orders: Integers,
    fenwick: Floats,
    sums: Floats,
) -> None:
    n_added, total = 0, 0.0
    for row in orders[0]:
        while n_added < len(others) and others[orders[1, n_added]] < times[row]:
            other = orders[1, n_added]
            node = ranks[other] + 1
            while node < len(fenwick):
                fenwick[node] += weights[other]
                node += node & -node
            total, n_added = total + weights[other], n_added + 1
        sums[row, 0] = (_prefix_sum(fenwick, ranks[row]) + _prefix_sum(fenwick, ranks[row] + 1)) / 2
        sums[row, 1] = total


@inline_kernel
def _prefix_sum(fenwick: Floats, rank: int) -> float:
    total = 0.0
    while rank:
        total += fenwick[rank]
        rank &= rank - 1
    return total
