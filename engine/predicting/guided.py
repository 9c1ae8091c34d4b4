"""The guided forest: an ordinal regression, corrected by the residuals of a row's neighbours."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from engine.cpm.guide import (
    Guide,
    effects_at,
    linear_predictor,
    linear_predictor_by_fold,
    slots_of,
    training_cdf,
    with_linear_predictor,
)
from engine.cpm.guide_fitting import marginal_guide
from engine.data.estimators import RESIDUALS, estimator_for
from engine.data.parameters import LINKS
from engine.kernels.dtypes import Floats, Integers
from engine.model.stored_forest import StoredForest
from engine.predicting import corrections, leaf_tables, look_ups
from engine.predicting.confidence import LittleBags, why_no_little_bags
from engine.predicting.distributions import Distributions
from engine.predicting.guided_intervals import BIAS_PARTLY_LEFT_OUT, NO_JACKKNIFE, GuidedLittleBags
from engine.predicting.predictor import AdditiveModel, Predictor
from engine.predicting.product_limit import product_limit_cdfs, risk_sets_of
from engine.predicting.weights import NOBODY, LeftOut, Weights, each_row, weigh


class SupportMasses(NamedTuple):
    """A block's probabilities on the guide's support, with the corrections behind them."""

    masses: Floats  # (rows, support points)
    effective_neighbours: Floats
    corrections: corrections.Corrections
    by_row: Weights | None  # the forest weights, where low-support warnings need them


class GuidedPredictor(Predictor):
    """Predicts by the guide's CDF, passed through the forest's correction."""

    trees_predict_alone, extrapolates = False, True
    look_up_block_size = 2048
    why_no_weights = "With a guide, predictions are not weighted training results."

    def __init__(self, forest: StoredForest, guide: Guide) -> None:
        self.guide, self._slots = guide, slots_of(guide, forest.features)
        self.support = guide.support
        self._cells = cells = corrections.cells_of(guide, forest.outcome.weights)
        self._rows, estimator = (
            each_row(forest.trees, forest.outcome),
            estimator_for(forest.outcome),
        )
        self._cdfs_of = partial(corrections.cdfs_of, cells, em_steps=estimator.em_steps)
        if len(guide.entry):
            self._cdfs_of = partial(product_limit_cdfs, risk_sets_of(guide, cells))
        # An upper limit is listed even without mass, since a gap may start at it.
        self._is_listed = np.isinf(forest.outcome.distinct.upper[guide.support])
        self._keeps_weights = estimator.redistributes_weight
        self._keeps_rows = estimator.node_scores == RESIDUALS
        super().__init__(forest, max(self._rows.most_reached, len(guide.support)))
        if not (self._keeps_weights or len(forest.outcome.weights)):
            self.table_bytes = leaf_tables.table_bytes(forest.trees, self._cells)
        self.looks_up_cdfs = self.looks_up_quantiles = bool(self.table_bytes)
        effects = partial(effects_at, self._slots, guide.effects)
        self.additive_model = AdditiveModel(LINKS[guide.link[0]], effects)
        why_no_jackknife = None if forest.jackknife else NO_JACKKNIFE
        self.why_no_intervals = why_no_little_bags(forest) or why_no_jackknife
        if forest.bias and forest.bias.is_likely.item():
            self.interval_warning = BIAS_PARTLY_LEFT_OUT

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        return self.to_distributions(self.support_masses(keys, left_out))

    def distributions_at(self, keys: Integers, cuts: Integers, levels: Floats) -> Distributions:
        """Distributions that need be right only at some cuts and at some quantiles."""
        if not self.looks_up_cdfs:
            return self.distributions(keys)
        found = self.look_up(keys, self.points_at(cuts), levels)
        return self.from_weights(look_ups.as_weights(self.guide.support, *found))

    def points_at(self, cuts: Integers) -> Integers:
        """The support points at which the CDF must be known, to be right at some cuts."""
        return look_ups.points_at(self.guide.support, self.forest.outcome.censoring, cuts)

    def look_up(self, keys: Integers, points: Integers, levels: Floats) -> tuple[Integers, Floats]:
        """(rows, points + levels): some support points and each quantile's, and the CDF at them."""
        mu = self._linear_predictor(keys, NOBODY)
        extended = with_linear_predictor(keys, mu)
        leaves = leaf_tables.find_leaf_numbers(self.forest.trees, extended, self.scratch)
        return look_ups.cdfs_at(self._search_tables, mu, leaves, points, levels)

    def support_masses(self, keys: Integers, left_out: LeftOut) -> SupportMasses:
        """The probability of each support point, for one block of rows."""
        trees, by_row = self.forest.trees, None
        mu = self._linear_predictor(keys, left_out)
        keys = with_linear_predictor(keys, mu)
        if left_out is NOBODY and self.table_bytes:
            leaves = leaf_tables.find_leaf_numbers(trees, keys, self.scratch)
            cdfs, neighbours = leaf_tables.look_up(self._tables, leaves)
        else:
            by_row = weigh(trees, keys, left_out, self._rows, self.scratch)
            cdfs, neighbours = self._cdfs_of(by_row), by_row.effective_neighbours
        masses, found = corrections.correct(self.guide, self._cells, cdfs, mu)
        return SupportMasses(masses, neighbours, found, by_row if self._keeps_weights else None)

    def to_distributions(self, found: SupportMasses) -> Distributions:
        """Turn masses on the support into step functions."""
        support, n_effective = self.guide.support, found.effective_neighbours
        weights = corrections.sparse_weights(found.masses, support, self._is_listed, n_effective)
        block = self.from_weights(weights)
        block.corrections = found.corrections
        if found.by_row:
            results = self.forest.outcome.result_of_row
            block.set_neighbours(found.by_row, None if self._keeps_rows else results)
        return block

    def training_tail_masses(self, cut: int, *, is_upper: bool) -> Floats:
        """(training rows,): the greater of the guide's probability and the leaves' share."""
        cdf = training_cdf(self.guide, self.forest.outcome.result_of_row, cut)
        cdf = np.interp(cdf, self._cells.edges, self._cells.marginal)
        by_leaves = super().training_tail_masses(cut, is_upper=is_upper)
        return np.maximum(1 - cdf if is_upper else cdf, by_leaves)

    def little_bags(self, keys: Integers, block: Distributions, confidence: float) -> LittleBags:
        """Return the bootstrap of little bags for a block, widened for the guide's error."""
        if self.why_no_intervals:
            return super().little_bags(keys, block, confidence)
        return GuidedLittleBags(self, keys, block, confidence)

    def _linear_predictor(self, keys: Integers, left_out: LeftOut) -> Floats:
        if left_out is NOBODY:
            return linear_predictor(self._slots, self.guide.effects, keys)
        return linear_predictor_by_fold(self._slots, left_out.effects, left_out.folds, keys)

    @cached_property
    def _tables(self) -> leaf_tables.LeafTables:
        return leaf_tables.tabulate(self.forest.trees, self._cells)

    @cached_property
    def _search_tables(self) -> look_ups.SearchTables:
        return look_ups.search_tables(self.guide, self._cells.edges, self._tables.cdfs)


class MarginalPredictor(GuidedPredictor):
    """The unguided forest for intervals or late entry, which corrects the marginal distribution."""

    extrapolates = False

    def __init__(self, forest: StoredForest) -> None:
        super().__init__(forest, marginal_guide(estimator_for(forest.outcome), forest.features))
        self.additive_model = None

    def weights(self, keys: Integers, left_out: LeftOut = NOBODY) -> Weights:
        """The forest weights of one block of rows, on each training row."""
        return weigh(self.forest.trees, keys, left_out, self._rows, self.scratch)

    def _linear_predictor(self, keys: Integers, left_out: LeftOut) -> Floats:
        return np.zeros(len(keys))
