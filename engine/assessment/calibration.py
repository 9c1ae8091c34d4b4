"""Summaries of the probability integral transform (PIT) that stay valid under ties."""

import numpy as np

from engine.assessment.cluster_robust import weighted_sample
from engine.data.observations import CensoredValues
from engine.kernels.dtypes import Booleans, Floats

_PIT_SEED = 0


def pit_at_most(pit: Floats, level: float) -> Floats:
    """(rows,): the chance that a row's randomised PIT is at most ``level``.

    A tied result's PIT is uniform between F before it and F at it. Taking that chance, instead
    of drawing, is the non-randomised PIT of Czado, Gneiting and Held (2009).
    """
    before, width = pit[:, 0], pit[:, 1] - pit[:, 0]
    at_a_point = (before <= level).astype(np.float64)
    return np.clip(np.divide(level - before, width, out=at_a_point, where=width > 0), 0, 1)


def pit_histogram(pit: Floats, n_bins: int, weights: Floats | None = None) -> Floats:
    """The PIT histogram: the share of the non-randomised PIT in each of equal bins."""
    edges = np.arange(1, n_bins) / n_bins
    inner = [np.average(pit_at_most(pit, edge), weights=weights) for edge in edges]
    return np.diff([0, *inner, 1])


def pit_ks_distance(pit: Floats, weights: Floats | None = None) -> float:
    """The Kolmogorov-Smirnov distance of the PIT from uniform, evaluated at each percent."""
    weights, levels = np.ones(len(pit)) if weights is None else weights, np.arange(1, 100) / 100
    before, width = pit[:, 0], pit[:, 1] - pit[:, 0]
    # Only a row whose PIT interval contains a level counts in part there. Others count 0 or 1.
    first = np.searchsorted(levels, before)
    stop = np.searchsorted(levels, np.maximum(before, pit[:, 1]))
    shares = np.cumsum(np.bincount(stop, weights, 100))[:99]
    rows = np.flatnonzero(first < stop)
    while len(rows):
        parts = weights[rows] * (levels[first[rows]] - before[rows]) / width[rows]
        shares += np.bincount(first[rows], parts, 99)
        first[rows] += 1
        rows = rows[first[rows] < stop[rows]]
    return float(np.abs(shares / weights.sum() - levels).max())


def mid_pit(pit: Floats) -> Floats:
    """The mid-PIT. Under heavy ties it is not uniform, even if F is true."""
    return np.asarray(pit.mean(axis=1))


def randomised_pit(pit: Floats) -> Floats:
    """The randomised PIT, drawn with a fixed seed. It is uniform if F is true."""
    draws = np.random.default_rng(_PIT_SEED).random(len(pit))
    return np.asarray(pit[:, 0] + draws * (pit[:, 1] - pit[:, 0]))


def cramer_von_mises(values: Floats, weights: Floats | None = None) -> float:
    """The Cramér-von Mises statistic W^2 for uniformity (section 3.2 of the paper)."""
    m = len(values)
    if weights is not None:
        shares = weights[np.argsort(values)] / weights.sum()
        squares = (np.sort(values) - shares.cumsum() + shares / 2) ** 2 + shares**2 / 12
        return float(shares @ squares / (shares @ shares))
    return float(np.sum((np.sort(values) - (2 * np.arange(m) + 1) / (2 * m)) ** 2) + 1 / (12 * m))


def is_at_most(one: CensoredValues, other: CensoredValues) -> Booleans:
    """Whether each of ``one`` is at most ``other``, once both are coarsened to the same range."""
    return np.asarray(one.sort_keys <= other.sort_keys)


def pinball_losses(observed: Floats, quantiles: Floats, level: float) -> Floats:
    """(rows,): the pinball loss, which is the check function of the paper's section 2.1."""
    errors = observed - quantiles
    return np.asarray(np.maximum(level * errors, (level - 1) * errors))


def median_width(
    widths: Floats, lower: CensoredValues, upper: CensoredValues, weights: Floats | None = None
) -> float:
    """The median width of intervals; NaN if it depends on where an end beyond a limit lies."""
    is_open = ~(lower.is_exact & upper.is_exact)
    least, most = (_median(ends, weights) for ends in (widths, np.where(is_open, np.inf, widths)))
    return float(least) if least == most else np.nan


def _median(values: Floats, weights: Floats | None) -> float:
    return float(np.median(values if weights is None else weighted_sample(values, weights)))
