"""The stored part of the conditional censoring model: forests that predict a row's limits.

Assays differ by site, and follow-up by the year of entry. Under such covariate-dependent censoring,
a forest of the limits themselves gives the probability of not being censored. Its outcome is the
limit's index among the sorted results, negated for upper limits so that both are left-censored.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from engine.data.observations import ABOVE, BELOW
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.predicting.distributions import Distributions
from engine.predicting.loading import load_unwrapped, predictor_from_arrays
from engine.predicting.predictor import Predictor

_PREFIXES = {BELOW: "lower_limits.", ABOVE: "upper_limits."}


def uncensored_probabilities(limits: Distributions, side: int, cuts: Integers) -> Floats:
    """(rows, cuts): the probability of being uncensored at each cut, from predicted limits."""
    points = -side * (cuts.astype(np.float64) - 0.5)
    return limits.cdf_bounds(points, np.zeros(points.shape[-1], bool))[..., 1]


class CensoringForests:
    """A forest for each side, if any, on which censoring depends on the features."""

    def __init__(self, by_side: Mapping[int, Predictor]) -> None:
        self.by_side, self.has_lower_limits = by_side, BELOW in by_side

    def uncensored_probabilities(self, keys: Integers, cuts: Integers) -> Floats:
        """(rows, cuts): the probability of being uncensored, on the side where that is smaller."""
        least = np.ones((len(keys), cuts.shape[-1]))
        for side, predictor in self.by_side.items():
            limits = predictor.distributions(keys)
            least = np.minimum(least, uncensored_probabilities(limits, side, cuts))
        return least

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays to store. They omit the features, which are those of the main forest."""
        return {
            _PREFIXES[side] + name: array
            for side, predictor in self.by_side.items()
            for name, array in predictor.forest.to_arrays().items()
            if not name.startswith("features.")
        }

    @classmethod
    def split_off(cls, arrays: Mapping[str, NDArray[Any]]) -> tuple[Self, dict[str, NDArray[Any]]]:
        """Restore the censoring forests from an artifact's arrays, and return the other arrays."""
        others = {n: a for n, a in arrays.items() if not n.startswith((*_PREFIXES.values(),))}
        features = {n: a for n, a in others.items() if n.startswith("features.")}
        by_side = {}
        for side, prefix in _PREFIXES.items():
            stored = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
            if stored:
                try:
                    by_side[side] = predictor_from_arrays(stored | features, load_unwrapped)
                except ForestError as error:
                    raise ForestError(str(error).replace("array ", f"array {prefix}", 1)) from None
        return cls(by_side), others
