"""Harrell's concordance: how often the earlier of two times had the higher predicted risk."""

import numpy as np
from scipy import special

from engine.assessment.cluster_robust import ClusteredSample, Estimate
from engine.data.observations import Observations
from engine.data.outcome import sort_outcome
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Integers


def concordance_index(risks: Floats, times: Observations) -> Estimate:
    """The concordance index, over pairs whose earlier time is an event. Tied risks count half."""
    outcome, order = sort_outcome(times)
    results, sample = outcome.result_of_row.astype(np.int64), ClusteredSample(times.patients)
    ranks = np.unique(risks[order], return_inverse=True)[1]
    is_event, is_later = times.is_exact[order], np.isfinite(times.lower[order])
    as_earlier = _count_earlier(-results[::-1], ranks[::-1].copy(), is_later[::-1].copy())
    as_later = _count_earlier(results, ranks.max() - ranks, is_event)
    counts = np.empty((len(order), 2))
    counts[order] = as_earlier[::-1] * is_event[:, None] + as_later * is_later[:, None]
    agreeing, pairs = counts.T
    if not pairs.any():
        return Estimate(np.nan)
    share = float(agreeing.sum() / pairs.sum())
    if not 0 < share < 1:
        return Estimate(share)
    influence = 2 * (agreeing - share * pairs) / pairs.mean() / (share * (1 - share))
    return sample.interval(special.logit(share), influence, special.expit)._replace(value=share)


def _count_earlier(times: Integers, ranks: Integers, is_counted: Booleans) -> Floats:
    """(rows, 2): how many counted rows at earlier times rank lower, and how many there are."""
    counts = np.empty((len(times), 2))
    _count(times, ranks, is_counted, np.zeros(ranks.max() + 2, np.int64), counts)
    return counts


@kernel
def _count(
    times: Integers, ranks: Integers, is_counted: Booleans, fenwick: Integers, counts: Floats
) -> None:
    n_added = total = 0
    for row in range(len(times)):
        while times[n_added] < times[row]:
            node = ranks[n_added] + 1
            while is_counted[n_added] and node < len(fenwick):
                fenwick[node] += 1
                node += node & -node
            total, n_added = total + is_counted[n_added], n_added + 1
        counts[row, 0] = (
            _prefix_sum(fenwick, ranks[row]) + _prefix_sum(fenwick, ranks[row] + 1)
        ) / 2
        counts[row, 1] = total


@inline_kernel
def _prefix_sum(fenwick: Integers, rank: int) -> int:
    total = 0
    while rank:
        total += fenwick[rank]
        rank &= rank - 1
    return total
