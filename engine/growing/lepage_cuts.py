"""The best split by location and spread together (Lepage 1971).

The reduction is n * (S^2 + T^2) / (n_L * n_R), where S and T are the left child's sums of the
scores for location and for spread. It is a multiple of Lepage's statistic.
"""

from engine.growing.cuts import Cut, Histogram, order_levels
from engine.kernels.compiling import inline_kernel, inner_kernel
from engine.kernels.dtypes import Floats


@inner_kernel
def best_cut(
    histogram: Histogram,
    n_codes: int,
    is_categorical: bool,
    ends_in_missing: bool,
    spreads: Floats,
    min_leaf: int,
) -> Cut:
    """As `cuts.best_cut`. Levels are ordered by location or by spread, whichever cuts better."""
    for i in range(len(spreads)):
        histogram.bins[histogram.row_codes[i]] += spreads[i]
    best = _scan(histogram, n_codes, False, len(spreads), min_leaf)
    if ends_in_missing:
        other = _scan(histogram, n_codes, True, len(spreads), min_leaf)
        best = other if other.reduction > best.reduction else best
    elif is_categorical and n_codes > 2:
        _order_by_the_other_score(histogram, n_codes)
        other = _scan(histogram, n_codes, False, len(spreads), min_leaf)
        if other.reduction > best.reduction:
            best = other
        else:
            _order_by_the_other_score(histogram, n_codes)
    for k in range(n_codes):
        histogram.bins[histogram.codes[k]] = 0
    return best


@inline_kernel
def _order_by_the_other_score(histogram: Histogram, n_codes: int) -> None:
    """Exchange the sums in `sums` with those in `bins`. A scan treats the two alike."""
    for k in range(n_codes):
        code = histogram.codes[k]
        histogram.sums[k], histogram.bins[code] = histogram.bins[code].real, histogram.sums[k]
    order_levels(histogram, n_codes)


@inline_kernel
def _scan(histogram: Histogram, n_codes: int, missing_left: bool, n: int, min_leaf: int) -> Cut:
    last = n_codes - 1
    location, n_left = histogram.sums[last] * missing_left, histogram.counts[last] * missing_left
    spread = histogram.bins[histogram.codes[last]].real * missing_left
    best, best_codes_left = 0.0, 0
    for k in range(last - missing_left):
        location += histogram.sums[k]
        spread += histogram.bins[histogram.codes[k]].real
        n_left += histogram.counts[k]
        is_allowed = min(n_left, n - n_left) >= min_leaf
        separation = (location**2 + spread**2) / (n_left * (n - n_left)) * is_allowed
        best_codes_left = max(best_codes_left, (k + 1) * (separation > best))
        best = max(best, separation)
    return Cut(n * best, best_codes_left, missing_left)
