"""The reference for drift detection: each feature's distribution in a version's training data."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from app.datasets.bins import Bins, Layout
from app.datasets.summaries import GRID_LEVELS
from app.models.model import Model
from engine.kernels import Floats, Integers
from engine.model import possible_ranges

_WIDEST_USEFUL_BOUNDS = 0.2


class ReferenceDistribution(NamedTuple):
    """One feature's distribution: the share of each level, or a number's CDF over the bins.

    Missing values are left out. For a version that stored no counts, these are only bounds.
    """

    bins: Bins
    least: Floats
    most: Floats
    missing: float
    n_patients: int
    counts: Integers | None = None

    @property
    def is_vague(self) -> bool:
        """Whether the bounds are so far apart that a large shift could lie between them."""
        return bool((self.most - self.least).max() > _WIDEST_USEFUL_BOUNDS)


_cache: WeakKeyDictionary[Model, list[ReferenceDistribution]] = WeakKeyDictionary()


def reference_distributions(model: Model) -> list[ReferenceDistribution]:
    """Each feature's distribution in the data of training, or of the latest recalibration."""
    if model not in _cache:
        details, layout = model.details, Layout(model.details.features)
        data = details.recalibration.data if details.recalibration else details.data
        n = data.patients or data.rows_used
        if details.feature_counts is None:
            _cache[model] = [_from_trees(model, j, bins, n) for j, bins in enumerate(layout.bins)]
        else:
            pairs = zip(layout.bins, layout.split(details.feature_counts), strict=True)
            _cache[model] = [_from_counts(bins, counts, n) for bins, counts in pairs]
    return _cache[model]


def shares_of(bins: Bins, counts: Integers) -> Floats:
    """Turn counts by bin into the share of each level, or into a numeric feature's CDF."""
    shares = counts[:-1] / max(counts[:-1].sum(), 1)
    return np.asarray(shares if bins.feature.levels else shares.cumsum())


def _from_counts(bins: Bins, counts: Integers, n_patients: int) -> ReferenceDistribution:
    shares, missing = shares_of(bins, counts), counts[-1] / max(counts.sum(), 1)
    most = shares + (not counts[:-1].any())
    return ReferenceDistribution(bins, shares, most, missing, n_patients, counts)


def _from_trees(model: Model, j: int, bins: Bins, n_patients: int) -> ReferenceDistribution:
    data, ends = model.details.data, _ends(bins)
    missing = data.missing.get(bins.feature.name, 0) / data.rows_used
    possible = possible_ranges(model.predictor.forest, j, ends) & (ends[:, 0] <= ends[:, 1])
    if bins.feature.levels:
        inside, outside = possible, possible.sum(axis=1, keepdims=True) > possible
    else:
        inside = np.logical_or.accumulate(possible, axis=1)
        outside = np.zeros_like(possible)
        outside[:, :-1] = np.logical_or.accumulate(possible[:, :0:-1], axis=1)[:, ::-1]
    n_present = len(possible) * (1 - missing)
    least, most = 1 - outside.sum(axis=0) / n_present, inside.sum(axis=0) / n_present
    if not bins.feature.levels:
        _narrow_by_grid(bins, least, most, data.rows_used * (1 - missing))
    least, most = np.sort([least, most], axis=0).clip(0, 1)
    return ReferenceDistribution(bins, least, most, missing, n_patients)


def _ends(bins: Bins) -> Floats:
    """(bins, 2): the least and greatest value in each. They cross where training had none."""
    if bins.feature.levels:
        return np.repeat(np.arange(bins.size - 1.0)[:, None], 2, axis=1)
    edges, ends = bins.edges, np.tile([1.0, 0.0], (bins.size - 1, 1))
    ends[1::2] = edges[:, None]
    if bins.seems_whole:
        ends[2:-1:2] = np.column_stack([edges[:-1] + 1, edges[1:] - 1])
    else:
        ends[2:-1:2] = np.nextafter(np.column_stack([edges[:-1], edges[1:]]), [np.inf, -np.inf])
    return ends


def _narrow_by_grid(bins: Bins, least: Floats, most: Floats, n_present: float) -> None:
    """Tighten the CDF's bounds with the stored percentiles, which are rounded and deduplicated."""
    grid = [bins.feature.number(point) for point in bins.feature.grid or ()]
    positions, n_merged = 2 * bins.edges.searchsorted(grid) + 1, len(GRID_LEVELS) - len(grid)
    for k in range(len(grid) - 1):
        under, over = slice(positions[k] + 1), slice(positions[k + 1], None)
        least[over] = least[over].clip(min=GRID_LEVELS[k] - 1 / n_present)
        most[under] = most[under].clip(max=GRID_LEVELS[k + 1 + n_merged])
