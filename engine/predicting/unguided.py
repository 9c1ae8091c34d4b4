"""The paper's forest, which estimates a CDF from the forest weights on training results."""

from functools import cached_property

from engine.data.estimators import estimator_for
from engine.kernels.dtypes import Integers
from engine.model.stored_forest import StoredForest
from engine.predicting.confidence import BIAS_LEFT_OUT, why_no_little_bags
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor
from engine.predicting.weights import (
    NOBODY,
    LeftOut,
    RowLabels,
    Weights,
    each_row,
    label_rows,
    weigh,
)


class ForestPredictor(Predictor):
    """Predicts by the weighted results."""

    interval_warning, is_local_estimate = BIAS_LEFT_OUT, True

    def __init__(self, forest: StoredForest) -> None:
        self._results = label_rows(forest.trees, forest.outcome.result_of_row, forest.outcome)
        self._estimator = estimator_for(forest.outcome)
        super().__init__(forest, self._results.most_reached)
        self.why_no_intervals = why_no_little_bags(forest)

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        weights = weigh(self.forest.trees, keys, left_out, self._results, self.scratch)
        return self.from_weights(weights)

    def from_weights(self, weights: Weights) -> Distributions:
        """Estimate each row's distribution from its weights on results."""
        return Distributions(self.forest.outcome, weights, self._estimator.masses(*weights[:3]))

    def weights(self, keys: Integers, left_out: LeftOut = NOBODY) -> Weights:
        """The forest weights of one block of rows, on each training row."""
        return weigh(self.forest.trees, keys, left_out, self._rows, self.scratch)

    @cached_property
    def _rows(self) -> RowLabels:
        return each_row(self.forest.trees, self.forest.outcome)
