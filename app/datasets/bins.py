"""The bins in which features are counted, in training and in service alike."""

from collections.abc import Sequence

import numpy as np

from app.datasets.summaries import FLOAT32_ERROR, Feature
from engine.data import Observations, resample
from engine.kernels import Floats, Integers


class Bins:
    """One feature's histogram bins: one for each level, and the last for missing values.

    A number's edges are the ends of its training range and the percentiles between. Each edge is a
    bin by itself (at an odd index), as is each interval beside them, so ties are counted exactly.
    """

    def __init__(self, feature: Feature) -> None:
        self.feature = feature
        points = [*(feature.training_range or ()), *map(feature.number, feature.grid or ())]
        self.edges: Floats = np.unique(np.array(points, dtype=np.float64))
        self.size = 1 + (len(feature.levels) if feature.levels else 2 * len(self.edges) + 1)

    @property
    def seems_whole(self) -> bool:
        """Whether training seems to have had only whole numbers."""
        return bool((self.edges % 1 == 0).all())

    def count(self, values: Floats) -> Integers:
        """Count encoded values in each bin. The result has shape (size,)."""
        indices: Floats | Integers = values
        if not self.feature.levels:
            values = self._without_float32_error(values)
            indices = self.edges.searchsorted(values) + self.edges.searchsorted(values, "right")
        indices = np.where(np.isnan(values), self.size - 1, indices)
        return np.bincount(indices.astype(np.int64), minlength=self.size)

    def _without_float32_error(self, values: Floats) -> Floats:
        """Take 0.30000001 for the edge 0.3. The much smaller step from 50 to `<50` is kept."""
        if not len(self.edges):
            return values
        nearest = self.edges[(self.edges[:-1] / 2 + self.edges[1:] / 2).searchsorted(values)]
        errors, sizes = np.abs(values / 2 - nearest / 2), np.abs(nearest / 2)
        return np.where(
            (1e-14 * sizes < errors) & (errors <= FLOAT32_ERROR * sizes), nearest, values
        )


class Layout:
    """The bins of all of a version's features, end to end. Stored counts depend on this order."""

    def __init__(self, features: Sequence[Feature]) -> None:
        self.bins = [Bins(feature) for feature in features]
        self._ends = np.cumsum([bins.size for bins in self.bins])
        self.size = int(self._ends[-1])

    def count(self, X: Floats) -> Integers:
        """Count encoded rows in all bins, without any summaries. The result has shape (size,)."""
        return np.concatenate([bins.count(X[:, j]) for j, bins in enumerate(self.bins)])

    def count_reference(self, X: Floats, observed: Observations) -> list[int]:
        """Count the rows of a fit. With case weights, they are counted as their population."""
        if observed.weights is not None:
            X = X[resample(observed.weights, round(observed.effective_rows))]
        return self.count(X).tolist()  # type: ignore[no-any-return]

    def split(self, counts: Integers | list[int]) -> list[Integers]:
        """Split the concatenated counts into one array for each feature."""
        return np.split(np.asarray(counts), self._ends[:-1])
