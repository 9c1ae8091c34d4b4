"""Ending a predicted distribution where follow-up, or the assays' range, no longer supports it.

A Kaplan-Meier curve falls to zero if its longest time is an event, however many patients were
censored before. Here all mass past the last supported result becomes one step beyond that result,
so that a probability there is a pair of bounds and a quantile is not reached.
"""

import numpy as np

from engine.data.estimators import estimator_for
from engine.kernels.dtypes import Integers, frozen
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor, Wrapper
from engine.predicting.support import truncate
from engine.predicting.weights import NOBODY, LeftOut


class TruncatedPredictor(Wrapper):
    """Truncates another predictor's distributions, on each side that has several limits."""

    def __init__(self, base: Predictor) -> None:
        super().__init__(base)
        outcome = base.forest.outcome
        self._range = lowest, highest = estimator_for(outcome).supported_range()
        is_inside = (lowest <= outcome.values) & (outcome.values <= highest)
        self._kept = np.flatnonzero(is_inside)[[0, -1]]
        results = outcome.distinct.clip(lowest, highest)
        self._results = frozen(outcome._replace(values=results.values, censoring=results.censoring))

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        block = self.base.distributions(keys, left_out)
        block.steps = truncate(block, self._results, self._kept, self.base.is_local_estimate)
        block.supported_range = self._range
        return block
