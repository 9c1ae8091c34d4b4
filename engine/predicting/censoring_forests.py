"""How likely a patient like this one is to have limits that leave a question open.

Assays differ by site, and follow-up by the year of entry. Where the features foretell the limits,
a forest of the limits themselves gives that chance. Its outcome is a limit's number among the
results; for upper limits, minus that, so that both are lower limits to it.

A cut is named by how many of the results are before it.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from engine.data.outcome import ABOVE, BELOW
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.model.stored_forest import StoredForest
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor

MIN_UNCENSORED_PROBABILITY = 0.1
"""With a smaller chance of telling, too few results like a patient's bear on a question."""
_PREFIXES = {BELOW: "lower_limits.", ABOVE: "upper_limits."}


def chances_of_telling(limits: Distributions, side: int, cuts: Integers) -> Floats:
    """(rows, cuts): the chance that a limit lies on its own side of a cut, and so hides nothing."""
    points = -side * (cuts.astype(np.float64) - 0.5)
    return limits.cdf_bounds(points, np.zeros(points.shape[-1], bool))[..., 1]


class CensoringForests:
    """The forest for each side, if any, on which the features foretell the limits."""

    def __init__(self, by_side: Mapping[int, Predictor]) -> None:
        self.by_side = by_side

    def chances(self, keys: Integers, cuts: Integers) -> Floats:
        """(rows, cuts): for one block of rows, the lesser of the two sides' chances of telling."""
        least = np.ones((len(keys), cuts.shape[-1]))
        for side, predictor in self.by_side.items():
            least = np.minimum(least, chances_of_telling(predictor.distributions(keys), side, cuts))
        return least

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """What is stored beside the forest, whose features these share."""
        return {
            _PREFIXES[side] + name: array
            for side, predictor in self.by_side.items()
            for name, array in predictor.forest.to_arrays().items()
            if not name.startswith("features.")
        }

    @classmethod
    def split_off(cls, arrays: Mapping[str, NDArray[Any]]) -> tuple[Self, dict[str, NDArray[Any]]]:
        """Restore these from an artifact's arrays, and return the others too."""
        others = {n: a for n, a in arrays.items() if not n.startswith((*_PREFIXES.values(),))}
        features, by_side = {n: a for n, a in others.items() if n.startswith("features.")}, {}
        for side, prefix in _PREFIXES.items():
            if own := {
                n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)
            }:
                try:
                    by_side[side] = Predictor(StoredForest.from_arrays(own | features))
                except ForestError as error:
                    raise ForestError(str(error).replace("array ", f"array {prefix}", 1)) from None
        return cls(by_side), others
