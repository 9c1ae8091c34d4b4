"""The censoring model, which gives inverse probability of censoring weights (IPCW).

`<400` does not say whether a result is below 80. Dropping such rows would drop only low results,
and so bias every metric. Instead, each row whose side of a cut is known is weighted by the inverse
of the probability of that (Gerds and Schumacher 2006). The probability is the reverse Kaplan-Meier
estimate or, under covariate-dependent censoring, a forest's out-of-bag estimate.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import parallel_config

from engine.assessment.cluster_robust import ClusteredSample, Estimate
from engine.assessment.row_scores import INTERVALS, LEVELS, RowScores, ScoringOptions
from engine.data.cohort import Cohort, with_outcome
from engine.data.estimators import MIN_UNCENSORED_PROBABILITY, estimator_for
from engine.data.observations import ABOVE, BELOW, EXACT, Observations
from engine.data.outcome import sort_outcome
from engine.data.parameters import Parameters
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Booleans, Floats, Integers
from engine.predicting.censoring_forests import CensoringForests, uncensored_probabilities
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag
from engine.predicting.unguided import ForestPredictor

_TREES = 60
_LEAF_SIZES = (20, 200)
_ROWS_TESTED = 5000
_STANDARD_ERRORS = 2.5


class Events(NamedTuple):
    """(rows, cuts) each: whether a row's result lies before a cut, with the IPCW weight of that."""

    occurred: Booleans
    weights: Floats  # zero for a row that is not assessed
    is_known: Booleans  # false where censoring hides the result's side
    is_covered: Booleans  # false where rows with these features are nearly always censored

    def take(self, index: Any) -> "Events":
        """Select rows or cuts."""
        return Events._make(part[index] for part in self)


class CensoringModel:
    """The censoring distribution of a cohort. It uses the features only if it is conditional."""

    def __init__(self, cohort: Cohort, n_jobs: int | None, *, is_conditional: bool = True) -> None:
        self.cohort, self._n_jobs, self._is_conditional = cohort, n_jobs, is_conditional
        self._results = cohort.outcome.result_of_row.astype(np.int64)
        self._marginal = {
            side: cohort.estimator.reverse_kaplan_meier(side, cohort.weight_of_row)
            for side in (BELOW, ABOVE)
            if side in cohort.outcome.censoring
        }

    @property
    def forests(self) -> CensoringForests:
        """The conditional model, for new patients."""
        return CensoringForests({side: forest for side, (forest, _) in self._forests.items()})

    def threshold_events(self, values: Floats, is_strict: Booleans | bool) -> Events:
        """The events Y <= value, or Y < value, of all rows in the caller's order."""
        return self.events(self.cohort.row_of_given, self.cohort.outcome.cuts_at(values, is_strict))

    def events(self, rows: Integers, cuts: Integers, upper_cuts: Integers | None = None) -> Events:
        """The events of some of the cohort's rows, at cuts that they share or that each row has.

        With ``upper_cuts``, a row is known only if its side of both is, and of all cuts between.
        """
        results, upper_cuts = self._results[rows, None], cuts if upper_cuts is None else upper_cuts
        codes = self.cohort.outcome.censoring[results]
        is_hidden = (codes == BELOW) & (results >= cuts) | (codes == ABOVE) & (results < upper_cuts)
        inverse = np.ones(is_hidden.shape)
        for side in self._marginal if is_hidden.size else ():
            at = np.broadcast_to(cuts if side == BELOW else upper_cuts, is_hidden.shape)
            found = self._uncensored(side, rows, np.hstack([results + (side == ABOVE), at]))
            at_result, at_cuts = found[:, :1], found[:, 1:]
            probabilities = np.maximum(np.maximum(at_result, at_cuts), MIN_UNCENSORED_PROBABILITY)
            inverse *= (at_cuts >= MIN_UNCENSORED_PROBABILITY) / probabilities
        return Events(results < cuts, inverse * ~is_hidden, ~is_hidden, inverse > 0)

    def _uncensored(self, side: int, rows: Integers, cuts: Integers) -> Floats:
        if side not in self._forests:
            return np.asarray(self._marginal[side][cuts])
        predictor, out_of_bag = self._forests[side]

        def of_block(block: slice) -> Floats:
            limits = predictor.distributions(*out_of_bag[self.cohort.given_index[rows[block]]])
            return uncensored_probabilities(limits, side, cuts[block])

        return np.concatenate([*predictor.map_blocks(of_block, len(rows), self._n_jobs)])

    @cached_property
    def _forests(self) -> dict[int, tuple[Predictor, OutOfBag]]:
        """Grow the censoring forests. An uncensored row shows only that its limit lay beyond it."""
        censoring, forests = self.cohort.outcome.censoring, {}
        for side in self._marginal if self._is_conditional else ():
            is_censored = censoring[self._results] == side
            if side in censoring[::-side][1:] and self._depends_on_features(side, is_censored):
                codes = np.where(is_censored, EXACT, BELOW)
                weights = self.cohort.observations.weights
                forests[side] = self._grow(-side * self._results, codes, "wilcoxon", weights)
        return forests

    def _depends_on_features(self, side: int, is_censored: Booleans) -> bool:
        """Test for covariate-dependent censoring: can a forest predict the limits' Peto scores?"""
        if self.cohort.n_patients < _LEAF_SIZES[0]:
            return False
        marginal, results = self.cohort.estimator.reverse_kaplan_meier(side), self._results
        near, far = marginal[results + (side == ABOVE)], marginal[results + (side == BELOW)]
        scores = np.where(is_censored, near + far, near) - 1
        predictor, out_of_bag = self._grow(scores, np.full(len(scores), EXACT), "squared_error")
        rows = np.arange(0, len(scores), -(-len(scores) // _ROWS_TESTED))
        given = self.cohort.given_index[rows]

        def means(block: slice) -> Floats:
            return predictor.distributions(*out_of_bag[given[block]]).means()

        expected = np.concatenate([*predictor.map_blocks(means, len(rows), self._n_jobs)])
        products = np.nan_to_num(expected) * scores[rows]
        products = np.bincount(self.cohort.patient_of_row[rows], products)
        # Each pair of neighbours meets twice in these products, which doubles their variance.
        return bool(products.sum() > _STANDARD_ERRORS * np.sqrt(2 * np.sum(products**2)) + 1e-9)

    def _grow(
        self, y: Floats | Integers, codes: Integers, criterion: str, weights: Floats | None = None
    ) -> tuple[Predictor, OutOfBag]:
        given, patients = self.cohort.row_of_given, self.cohort.observations.patients
        limits = Observations.from_codes(y[given].astype(float), codes[given], patients, weights)
        cohort, leaf_size = with_outcome(self.cohort, limits), np.clip(len(y) // 100, *_LEAF_SIZES)
        parameters = Parameters(_TREES, criterion, None, int(leaf_size))
        with parallel_config(backend="threading"):  # A cluster holds the cohort, not its limits.
            forest = grow_forest(cohort, parameters, self._n_jobs)
        return ForestPredictor(forest, cohort.weight_of_row), OutOfBag(cohort, parameters)


class IpcwWeights(NamedTuple):
    """Each row's IPCW weights. A weight is zero if the row is censored, or most like it are."""

    is_under: Booleans  # (rows, cells) whether the result is at most the cell's midpoint
    in_cells: Floats  # (rows, cells)
    at_levels: Floats  # (rows, LEVELS) for its side of each of its predicted quantiles
    in_intervals: Floats  # (rows, INTERVALS) for whether it is in each of its prediction intervals
    in_range: Floats  # (rows,) for where in the whole scored range it is

    def take(self, index: Integers | Booleans | slice) -> "IpcwWeights":
        """Select rows."""
        return IpcwWeights._make(part[index] for part in self)

    def briers(self, cdf: Floats) -> Floats:
        """(rows, cells): the IPCW Brier scores of a CDF on the grid."""
        return np.asarray(self.in_cells * (cdf - self.is_under) ** 2)

    def crps(self, cdf: Floats, widths: Floats) -> Floats:
        """(rows,): the integrated Brier score."""
        return np.asarray(np.sum(self.briers(cdf) * widths, axis=1))

    def marginal_cdf(self) -> Floats:
        """(cells,): the marginal CDF. Under random censoring, it is the Kaplan-Meier estimate."""
        totals = self.in_cells.sum(axis=0)
        under = np.sum(self.in_cells * self.is_under, axis=0)
        return np.asarray(under / np.where(totals, totals, 1))


def ipcw_weights(
    model: CensoringModel, options: ScoringOptions, scores: RowScores
) -> IpcwWeights | None:
    """The weights of a cohort's rows in the caller's order; None if nothing scored is censored."""
    if not len(options.grid.edges):
        return None
    outcome, rows = model.cohort.outcome, model.cohort.row_of_given
    in_cells = model.threshold_events(options.grid.midpoints, is_strict=False)
    # Each level by itself, then the two ends of each interval, then those of the range.
    ends = [(level, level) for level in LEVELS] + list(INTERVALS.values())
    low, high = np.searchsorted(LEVELS, ends).T
    lowest, highest, _ = options.scored_range
    lows = np.column_stack([scores.quantiles[:, low], np.full(len(rows), lowest)])
    highs = np.column_stack([scores.quantiles[:, high], np.full(len(rows), highest)])
    weights = model.events(rows, outcome.cuts_at(lows, True), outcome.cuts_at(highs, False)).weights
    is_exact = scores.predicted_quantiles.is_exact
    weights[:, :-1] *= is_exact[:, low] & is_exact[:, high]
    at_levels, in_intervals = np.split(weights[:, :-1], [len(LEVELS)], axis=1)
    return IpcwWeights(in_cells.occurred, in_cells.weights, at_levels, in_intervals, weights[:, -1])


def kaplan_meier(
    times: Observations, time: float, is_strict: bool = False, is_survival: bool = False
) -> Estimate | None:
    """The Kaplan-Meier risk by a time, or the survival, unless follow-up ends before that time.

    It equals an IPCW-weighted share, and so has that share's cluster-robust interval.
    """
    outcome = sort_outcome(times)[0]
    cut, row_cuts = outcome.cuts_at(np.array([time]), is_strict), outcome.cuts_after(times)
    is_under, uncensored = row_cuts <= cut, estimator_for(outcome).reverse_kaplan_meier(ABOVE)
    if not uncensored[cut].item() > 0:
        return None
    weights = ~(is_under & np.isinf(times.upper)) / uncensored[np.minimum(row_cuts, cut)]
    return ClusteredSample(times.patients, weights).proportion(1.0 * (is_under != is_survival))
