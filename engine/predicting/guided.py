"""The guided forest: an ordinal regression, corrected by the residuals of a row's neighbours."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from engine.cpm.guide import Guide, effects_at, linear_predictor, slots_of, with_linear_predictor
from engine.data.estimators import estimator_for
from engine.data.parameters import LINKS
from engine.kernels.dtypes import Floats, Integers
from engine.model.stored_forest import StoredForest
from engine.predicting import corrections, guided_intervals, leaf_tables
from engine.predicting.confidence import LittleBags
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import AdditiveModel, Predictor
from engine.predicting.weights import (
    NOBODY,
    LeftOut,
    Weights,
    by_result,
    each_row,
    find_leaves,
    weigh,
)


class SupportMasses(NamedTuple):
    """A block's predictions on the guide's support, with what they were made of."""

    masses: Floats  # (rows, support points)
    effective_neighbours: Floats
    corrections: corrections.Corrections
    by_row: Weights | None  # the forest weights, where low-support warnings need them


class GuidedPredictor(Predictor):
    """Predicts by the guide's CDF, passed through the forest's correction."""

    trees_predict_alone = False
    why_no_weights = "With a guide, predictions are not weighted training results."

    def __init__(self, forest: StoredForest, guide: Guide) -> None:
        self.guide, self._slots = guide, slots_of(guide, forest.features)
        self._cells = corrections.cells_of(guide)
        self._rows = each_row(forest.trees, len(guide.lower))
        # An upper limit is listed even without mass, since a gap may start at it.
        self._is_listed = np.isinf(forest.outcome.distinct.upper[guide.support])
        self._keeps_weights = estimator_for(forest.outcome).redistributes_weight
        super().__init__(forest, max(self._rows.most_reached, len(guide.support)))
        if not self._keeps_weights:
            self.table_bytes = leaf_tables.table_bytes(forest.trees, self._cells)
        effects = partial(effects_at, self._slots, guide.effects)
        self.additive_model = AdditiveModel(LINKS[guide.link[0]], effects)
        self.why_no_intervals = guided_intervals.why_no_intervals(forest)
        self.interval_warning = guided_intervals.interval_warning(forest)

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        return self.to_distributions(self.support_masses(keys, left_out))

    def support_masses(self, keys: Integers, left_out: LeftOut) -> SupportMasses:
        """The probability of each support point, for one block of rows."""
        trees, mu, by_row = self.forest.trees, left_out.mu, None
        if left_out is NOBODY:
            mu = linear_predictor(self._slots, self.guide.effects, keys)
        keys = with_linear_predictor(keys, mu)
        if left_out is NOBODY and self.table_bytes:
            spans = find_leaves(trees, keys, self.scratch)
            cdfs, neighbours = leaf_tables.look_up(self._tables, trees, spans)
        else:
            by_row = weigh(trees, keys, left_out, self._rows, self.scratch)
            cdfs, neighbours = corrections.cdfs_of(self._cells, by_row), by_row.effective_neighbours
        masses, found = corrections.correct(self.guide, self._cells, cdfs, mu)
        return SupportMasses(masses, neighbours, found, by_row if self._keeps_weights else None)

    def to_distributions(self, found: SupportMasses) -> Distributions:
        """Turn masses on the support into step functions."""
        weights = corrections.without_zeros(
            found.masses, self.guide.support, self._is_listed, found.effective_neighbours
        )
        block = Distributions(self.forest.outcome, weights, weights.values)
        block.corrections = found.corrections
        if found.by_row:
            block.neighbours = by_result(found.by_row, self.forest.outcome.result_of_row)
        return block

    def little_bags(self, keys: Integers, block: Distributions, confidence: float) -> LittleBags:
        """What gives the confidence intervals of a block's predictions."""
        if self.why_no_intervals:
            return super().little_bags(keys, block, confidence)
        return guided_intervals.GuidedLittleBags(self.forest, keys, self.scratch, block, confidence)

    @cached_property
    def _tables(self) -> leaf_tables.LeafTables:
        return leaf_tables.tabulate(self.forest.trees, self._cells)
