"""The bins in which features are counted, in training and in service alike."""

from collections.abc import Sequence

import numpy as np

from app.datasets.summaries import Feature
from engine.kernels import Floats, Integers


class Bins:
    """One feature's: one for each level, and a last for the missing value.

    A number's edges are the ends of its training range and the percentiles between. Each edge is a
    bin of its own (an odd one), and so is each stretch beside them, so that ties blur nothing.
    """

    def __init__(self, feature: Feature) -> None:
        self.feature = feature
        points = [*(feature.training_range or ()), *map(feature.number, feature.grid or ())]
        self.edges: Floats = np.unique(np.array(points, dtype=np.float64))
        self.size = 1 + (len(feature.levels) if feature.levels else 2 * len(self.edges) + 1)

    @property
    def seems_whole(self) -> bool:
        """Whether training seems to have had whole numbers alone."""
        return bool((self.edges % 1 == 0).all())

    def count(self, values: Floats) -> Integers:
        """(size,): how many of some values, as the forest takes them, are in each."""
        places: Floats | Integers = values
        if not self.feature.levels:
            places = self.edges.searchsorted(values) + self.edges.searchsorted(values, "right")
        places = np.where(np.isnan(values), self.size - 1, places)
        return np.bincount(places.astype(np.int64), minlength=self.size)


class Layout:
    """The bins of all of a version's features, end to end. Stored counts depend on this order."""

    def __init__(self, features: Sequence[Feature]) -> None:
        self.bins = [Bins(feature) for feature in features]
        self._ends = np.cumsum([own.size for own in self.bins])
        self.size = int(self._ends[-1])

    def count(self, X: Floats) -> Integers:
        """(size,): of (rows, features)."""
        return np.concatenate([own.count(x) for own, x in zip(self.bins, X.T, strict=True)])

    def split(self, counts: Integers | list[int]) -> list[Integers]:
        """Each feature's counts."""
        return np.split(np.asarray(counts), self._ends[:-1])
