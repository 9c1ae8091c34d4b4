"""The censoring model, which gives inverse probability of censoring weights (IPCW).

`<400` does not say whether a result is below 80. Dropping such rows would drop only low results,
and so bias every metric. Instead, each row whose side of a cut is known is weighted by the inverse
of the probability of that (Gerds and Schumacher 2006). The probability is the reverse Kaplan-Meier
estimate or, under covariate-dependent censoring, a forest's out-of-bag estimate.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import parallel_config
from numpy.typing import NDArray

from engine.assessment.row_scores import INTERVALS, LEVELS, RowScores, ScoringOptions
from engine.assessment.run_lengths import EventRuns
from engine.data.cohort import Cohort, with_outcome, without_codes
from engine.data.estimators import MIN_UNCENSORED_PROBABILITY
from engine.data.observations import ABOVE, BELOW, EXACT, Observations
from engine.data.parameters import Parameters
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Booleans, Floats, Integers, stack_parts
from engine.kernels.parallel import Progress
from engine.predicting.censoring_forests import CensoringForests, uncensored_probabilities
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag
from engine.predicting.unguided import ForestPredictor

_TREES = 60
_LEAF_SIZES = (20, 200)
_ROWS_TESTED = 5000
_STANDARD_ERRORS = 2.5
_ROWS_AT_ONCE = 20_000  # This bounds the temporary arrays of (rows, cells).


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

    intervals: Observations | None = None
    """The results as they were recorded, if `observations` are imputed inside them."""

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

    @property
    def observations(self) -> Observations:
        """The results against which predictions are scored, in the caller's order."""
        return self.cohort.observations

    def given(self, imputed: Floats) -> "CensoringModel":
        """The model for one predictor's `RowScores.imputed`. Most results need no imputation."""
        return self

    def product_limit(self, values: Floats) -> tuple[Floats, Floats]:
        """The marginal CDF at some values, and at each row's entry. Without late entry, empty."""
        return np.empty(0), np.empty((len(self._results), 0))

    def distinct_rows(self) -> tuple[Integers, Integers]:
        """Some rows whose events stand for those of all, and each row's index among them."""
        rows = self.cohort.row_of_given
        keys = np.arange(len(rows)) if self._forests else self._results[rows]
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def threshold_events(
        self, values: Floats, is_strict: Booleans | bool, causes: Sequence[int] = ()
    ) -> Events:
        """The events of all rows in the caller's order. ``causes`` restricts each; 0 is any."""
        found = self.events(np.arange(len(self._results)), values, is_strict)
        if self.observations.causes is None or not causes:
            return found
        is_counted = np.equal(causes, 0) | np.equal(causes, self.observations.causes[:, None])
        return found._replace(occurred=found.occurred & is_counted)

    def events(
        self,
        given: Integers,
        values: Floats,
        is_strict: Booleans | bool,
        uppers: Floats | None = None,
    ) -> Events:
        """Some rows' events Y <= value, or Y < value, at values that they share or that each has.

        With ``uppers``, a row is known only if its side of both is, and of all values between.
        """
        rows, cuts = self.cohort.row_of_given[given], self.cohort.outcome.cuts_at(values, is_strict)
        upper_cuts = cuts if uppers is None else self.cohort.outcome.cuts_at(uppers, False)
        results = self._results[rows, None]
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

        size = predictor.scoring_block_size
        return np.concatenate([*predictor.map_blocks(of_block, len(rows), self._n_jobs, size)])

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
        return ForestPredictor(forest), OutOfBag(without_codes(cohort), parameters)


class IpcwWeights(NamedTuple):
    """Each row's IPCW weights. A weight is zero if the row is censored, or most like it are.

    A selection of rows shares the first two fields, and indexes the second by `rows`.
    """

    product_limit: Floats  # (cells,) the marginal CDF under late entry, and otherwise empty
    in_cells: EventRuns  # (distinct rows, cells) for whether the result is at most the midpoint
    at_levels: Floats  # (rows, LEVELS) for its side of each of its predicted quantiles
    in_intervals: Floats  # (rows, INTERVALS) for whether it is in each of its prediction intervals
    in_range: Floats  # (rows,) for where in the whole scored range it is
    at_entry: Floats  # (rows, 1) `product_limit` at each row's entry, or else (rows, 0)
    rows: Integers
    is_counted: Booleans  # (rows,) false where the event was of another cause

    def take(self, index: Integers | Booleans | slice) -> "IpcwWeights":
        """Select rows."""
        return IpcwWeights._make([*self[:2], *(part[index] for part in self[2:])])

    def of_cause(self, is_cause: Booleans) -> "IpcwWeights":
        """The weights for one cause's cumulative incidence, given the rows that had that cause."""
        return self._replace(is_counted=is_cause, at_entry=self.at_entry[:, :0])

    def on_grid(self, rows: slice, cells: slice) -> tuple[Booleans, Floats]:
        """(rows, cells): whether the event is at or before each midpoint, and its weight."""
        occurred, weights = self.in_cells.decode(self.rows[rows], cells)
        return occurred & self.is_counted[rows, None], weights

    def briers(self, cdf: NDArray[np.floating], rows: slice, cells: slice) -> Floats:
        """(rows, cells): the IPCW Brier scores of each row's CDF on the grid, or of the marginal
        CDF. That one is first made conditional on each row's entry.
        """
        occurred, weights = self.on_grid(rows, cells)
        predicted = cdf[cells] if cdf.ndim == 1 else cdf[rows, cells]
        if cdf.ndim == 1 and (before := self.at_entry[rows]).size:
            predicted = ((predicted - before) / (1 - before).clip(min=1e-12)).clip(0, 1)
        return np.asarray(weights * (predicted.astype(np.float64) - occurred) ** 2)

    def crps(self, cdf: NDArray[np.floating], widths: Floats) -> Floats:
        """(rows,): the integrated Brier score."""
        briers = (self.briers(cdf, part, np.s_[:]) for part in _parts(len(self.rows)))
        return np.concatenate([np.sum(of_part * widths, axis=1) for of_part in briers])

    def crps_of_causes(
        self, incidences: NDArray[np.floating], causes: Integers, widths: Floats
    ) -> Floats:
        """(rows,): the sum of the integrated Brier scores of (rows, causes, cells) incidences."""
        by_cause = enumerate(incidences.transpose(1, 0, 2), start=1)
        return np.asarray(sum(self.of_cause(causes == k).crps(cdf, widths) for k, cdf in by_cause))

    def marginal_cdf(self, case_weights: Floats | None = None) -> Floats:
        """(cells,): the marginal CDF. Under random censoring, it is the Kaplan-Meier estimate."""
        if self.at_entry.size:
            return self.product_limit
        totals, under = np.zeros((2, self.in_cells.run_of_cell.shape[1]))
        for part in _parts(len(self.rows)):
            occurred, weights = self.on_grid(part, np.s_[:])
            weights = weights if case_weights is None else weights * case_weights[part, None]
            totals += weights.sum(axis=0)
            under += np.sum(weights * occurred, axis=0)
        return np.asarray(under / np.where(totals, totals, 1))


def ipcw_weights(
    model: CensoringModel,
    options: ScoringOptions,
    scores: RowScores,
    progress: Progress | None = None,
) -> IpcwWeights | None:
    """The weights of a cohort's rows in the caller's order; None if nothing scored is censored."""
    if not len(options.grid.edges):
        return None
    rows, midpoints = np.arange(len(scores.pit)), options.grid.midpoints
    distinct, index = model.distinct_rows()

    def parts() -> Iterator[tuple[Floats, ...]]:
        for at in _parts(len(rows)):
            yield _weights(model, options, scores.take(rows[at]), rows[at])
            if progress:
                progress(len(rows[at]))

    events = (model.events(distinct[at], midpoints, False)[:2] for at in _parts(len(distinct)))
    weights = [EventRuns.encode(events), *stack_parts(parts(), len(rows))]
    marginal, at_entry = model.product_limit(midpoints)
    return IpcwWeights._make([marginal, *weights, at_entry, index, np.ones(len(rows), bool)])


def _parts(n_rows: int) -> list[slice]:
    return [slice(at, at + _ROWS_AT_ONCE) for at in range(0, max(n_rows, 1), _ROWS_AT_ONCE)]


def _weights(
    model: CensoringModel, options: ScoringOptions, scores: RowScores, rows: Integers
) -> tuple[Floats, ...]:
    """The fields of `IpcwWeights` from `at_levels` to `in_range`, for some scored rows."""
    # Each level by itself, then the two ends of each interval, then those of the range.
    ends = [(level, level) for level in LEVELS] + list(INTERVALS.values())
    low, high = np.searchsorted(LEVELS, ends).T
    lowest, highest, _ = options.scored_range
    lows = np.column_stack([scores.quantiles[:, low], np.full(len(rows), lowest)])
    highs = np.column_stack([scores.quantiles[:, high], np.full(len(rows), highest)])
    weights = model.events(rows, lows, True, highs).weights
    is_exact = np.column_stack([scores.quantile(level).is_exact for level in LEVELS])
    weights[:, :-1] *= is_exact[:, low] & is_exact[:, high]
    at_levels, in_intervals = np.split(weights[:, :-1], [len(LEVELS)], axis=1)
    return at_levels, in_intervals, weights[:, -1]
