"""The best split of one node on one feature (section 2.2 of the paper).

With centred scores whose sum over the left child is S, the impurity reduction of equation (2)
is n * S^2 / (n_L * n_R). Scores are summed by feature code, and the codes walked in order.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.kernels import bitset
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats, Indices

Bins = NDArray[np.complex128]
"""A sum and a count as one complex number, so that one instruction adds to both."""
_FEW_CODES, _LANES = 16, 4


class Histogram(NamedTuple):
    """A node's scores by feature code. `bins` and `marks` are empty between uses."""

    bins: Bins  # by code
    marks: bitset.Bitset
    row_codes: Indices  # for each of the node's rows
    codes: Indices  # the codes that occur in the node, in the order in which they are cut
    sums: Floats  # for each of `codes`
    counts: Floats  # for each of `codes`


class Cut(NamedTuple):
    """A split of a histogram: its first `n_codes_left` codes go left."""

    reduction: float
    n_codes_left: int
    missing_left: bool  # whether a numeric feature's missing values, last in the histogram, go too


def new_histogram(n_rows: int, n_codes: int) -> Histogram:
    """Allocate a histogram for up to ``n_rows`` rows and ``n_codes`` codes."""
    size = n_codes + 1
    bins = np.zeros(max(size, _LANES * _FEW_CODES), np.complex128)
    row_codes, codes = np.empty(n_rows, np.uint32), np.empty(size, np.uint32)
    sums, counts = np.empty(size), np.empty(size)
    return Histogram(bins, bitset.new_bitset(size), row_codes, codes, sums, counts)


@inline_kernel
def fill_histogram(n_codes: int, scores: Floats, histogram: Histogram) -> int:
    """Sum the node's scores by its `row_codes`, in order of code. Return how many codes occur."""
    n, bins, row_codes = len(scores), histogram.bins, histogram.row_codes
    if n_codes > 2 * n:  # Most codes are absent, so mark those that occur instead of trying each.
        for i in range(n):
            bins[row_codes[i]] += complex(scores[i], 1.0)
            bitset.add(histogram.marks, row_codes[i])
        n_occupied = bitset.drain(histogram.marks, histogram.codes)
    else:
        if n_codes <= _FEW_CODES and n >= 4 * _LANES * n_codes:
            _add_in_lanes(row_codes, n_codes, scores, bins)
        else:
            for i in range(n):
                bins[row_codes[i]] += complex(scores[i], 1.0)
        n_occupied = 0
        for code in range(n_codes):
            histogram.codes[np.uint32(n_occupied)] = code
            n_occupied += bins[code].imag > 0
    for k in range(n_occupied):
        code = histogram.codes[k]
        histogram.sums[k], histogram.counts[k] = bins[code].real, bins[code].imag
        bins[code] = 0
    return n_occupied


@inline_kernel
def _add_in_lanes(row_codes: Indices, n_codes: int, scores: Floats, bins: Bins) -> None:
    """Spread rows over copies of the bins, so that each addition need not wait for the last."""
    for i in range(len(scores)):
        bins[np.uint32(row_codes[i] + _FEW_CODES * (i & (_LANES - 1)))] += complex(scores[i], 1.0)
    for lane in range(1, _LANES):
        for code in range(n_codes):
            copy = np.uint32(code + _FEW_CODES * lane)
            bins[code] += bins[copy]
            bins[copy] = 0


@inline_kernel
def order_levels(histogram: Histogram, n_levels: int) -> None:
    """Sort a categorical feature's levels by mean score, then by code (a Shell sort)."""
    codes, sums, counts = histogram.codes, histogram.sums, histogram.counts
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
def best_cut(
    histogram: Histogram, n_codes: int, ends_in_missing: bool, n: int, min_leaf: int
) -> Cut:
    """The first cut with the greatest reduction. Missing values try the right, then the left."""
    reduction, n_left = _scan(histogram, n_codes, 0.0, 0.0, n, min_leaf)
    if ends_in_missing:
        last = n_codes - 1
        missing_sum, n_missing = histogram.sums[last], histogram.counts[last]
        other, other_left = _scan(histogram, last, missing_sum, n_missing, n, min_leaf)
        if other > reduction:
            return Cut(other, other_left, True)
    return Cut(reduction, n_left, False)


@inline_kernel
def _scan(
    histogram: Histogram, n_codes: int, left_sum: float, n_left: float, n: int, min_leaf: int
) -> tuple[float, int]:
    """Move codes to the left child one at a time. Return the best reduction and where it was."""
    best, best_codes_left = 0.0, 0
    for k in range(n_codes - 1):
        left_sum += histogram.sums[k]
        n_left += histogram.counts[k]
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
