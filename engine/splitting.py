"""The best split of one node on one feature (section 2.2 of the paper).

With centred scores whose sum over the left child is S, the impurity reduction of equation (2)
is n * S^2 / (n_L * n_R). Scores are summed by feature code, and the codes walked in order.
"""

from typing import NamedTuple

import numpy as np

from engine import bitset
from engine.compiled import inline_kernel, kernel
from engine.dtypes import Floats, Indices

_SUM, _COUNT = 0, 1


class Tally(NamedTuple):
    """A node's scores by feature code. `bins` and `marks` are empty between uses."""

    bins: Floats  # (codes, 2) the sum and the count of scores, by code
    marks: bitset.Bitset
    codes: Indices  # the codes that occur in the node, in the order in which they are cut
    sums: Floats  # for each of `codes`
    counts: Floats  # for each of `codes`


class Cut(NamedTuple):
    """A split of a tally: its first `n_codes_left` codes go left."""

    reduction: float
    n_codes_left: int
    missing_left: bool  # whether a numeric feature's missing values, last in the tally, go too


def new_tally(n_codes: int) -> Tally:
    """Room for any feature with up to ``n_codes`` codes."""
    size = n_codes + 1
    return Tally(
        np.zeros((size, 2)),
        bitset.new_bitset(size),
        np.empty(size, np.uint32),
        np.empty(size),
        np.empty(size),
    )


@inline_kernel
def tally_scores(
    code_of_row: Indices, n_codes: int, rows: Indices, scores: Floats, tally: Tally
) -> int:
    """Sum the node's scores by code, in increasing order of code. Return how many occur."""
    bins = tally.bins
    if n_codes <= 2 * len(rows):
        for i in range(len(rows)):
            code = code_of_row[rows[i]]
            bins[code, _SUM] += scores[i]
            bins[code, _COUNT] += 1
        n_occupied = 0
        for code in range(n_codes):
            tally.codes[np.uint32(n_occupied)] = code
            n_occupied += bins[code, _COUNT] > 0
    else:  # Most codes are absent, so mark those that occur instead of trying each.
        for i in range(len(rows)):
            code = code_of_row[rows[i]]
            bins[code, _SUM] += scores[i]
            bins[code, _COUNT] += 1
            bitset.add(tally.marks, code)
        n_occupied = bitset.drain(tally.marks, tally.codes)
    for k in range(n_occupied):
        code = tally.codes[k]
        tally.sums[k], tally.counts[k] = bins[code, _SUM], bins[code, _COUNT]
        bins[code, _SUM] = bins[code, _COUNT] = 0.0
    return n_occupied


@inline_kernel
def order_levels(tally: Tally, n_levels: int) -> None:
    """Sort a categorical feature's levels by mean score, then by code (a Shell sort)."""
    codes, sums, counts = tally.codes, tally.sums, tally.counts
    gap = 1
    while 9 * gap < n_levels:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, n_levels):
            code, total, count = codes[i], sums[i], counts[i]
            j = i
            while j >= gap:
                excess = sums[j - gap] * count - total * counts[j - gap]
                if excess < 0 or (excess == 0 and codes[j - gap] < code):
                    break
                codes[j], sums[j], counts[j] = codes[j - gap], sums[j - gap], counts[j - gap]
                j -= gap
            codes[j], sums[j], counts[j] = code, total, count
        gap //= 3


@inline_kernel
def best_cut(tally: Tally, n_codes: int, ends_in_missing: bool, n: int, min_leaf: int) -> Cut:
    """The first cut with the greatest reduction. Missing values try the right, then the left."""
    reduction, n_left = _scan(tally, n_codes, 0.0, 0.0, n, min_leaf)
    if ends_in_missing:
        last = n_codes - 1
        other, other_left = _scan(tally, last, tally.sums[last], tally.counts[last], n, min_leaf)
        if other > reduction:
            return Cut(other, other_left, True)
    return Cut(reduction, n_left, False)


@inline_kernel
def _scan(
    tally: Tally, n_codes: int, left_sum: float, n_left: float, n: int, min_leaf: int
) -> tuple[float, int]:
    """Move codes to the left child one at a time. Return the best reduction and where it was."""
    best, best_codes_left = 0.0, 0
    for k in range(n_codes - 1):
        left_sum += tally.sums[k]
        n_left += tally.counts[k]
        n_right = n - n_left
        is_allowed = min(n_left, n_right) >= min_leaf
        separation = left_sum * left_sum / (n_left * n_right) * is_allowed
        best_codes_left = max(best_codes_left, (k + 1) * (separation > best))
        best = max(best, separation)
    return n * best, best_codes_left


@kernel
def midpoint(low: float, high: float) -> float:
    """A split point with low <= point < high, also for adjacent or enormous doubles."""
    point = low / 2 + high / 2
    return point if low <= point < high else low
