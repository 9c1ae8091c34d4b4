"""Which side of a cut each result is on, where limits hide that for some rows.

`<400` does not say whether a result is below 80. Dropping such rows would drop only low results,
and so bias every figure. Instead, each row that does tell is weighted by the inverse of the chance
that its limits would let it (Gerds and Schumacher 2006). A figure so weighted is, on average, what
it would be with no limits. The chance is Kaplan and Meier's, with results and limits in each
other's roles; or a forest's, out of bag, where the features foretell the limits.

A cut is named by how many of the cohort's results are before it.
"""

from typing import NamedTuple

import numpy as np
from joblib import parallel_config

from engine.data.cohort import Cohort, with_results
from engine.data.outcome import ABOVE, BELOW, EXACT, Outcome
from engine.data.parameters import Parameters
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Booleans, Floats, Integers
from engine.predicting.censoring_forests import (
    MIN_UNCENSORED_PROBABILITY,
    CensoringForests,
    chances_of_telling,
)
from engine.predicting.predictor import OutOfBag, Predictor

_TREES = 60
_LEAF_SIZES = (20, 200)
_ROWS_TESTED = 5000
_STANDARD_ERRORS = 2.5


class Sides(NamedTuple):
    """(rows, cuts) each."""

    is_under: Booleans
    is_told: Booleans
    inverse_chances: Floats  # zero where the row's features make censoring_model unlikely

    @property
    def weights(self) -> Floats:
        """Zero for a row that is not assessed."""
        return self.inverse_chances * self.is_told


def reverse_kaplan_meier(outcome: Outcome, side: int) -> Floats:
    """(results + 1,): the chance of censoring_model at each cut, whatever the features."""
    counts = np.bincount(outcome.result_of_row, minlength=len(outcome.values))[::-side]
    hazards = counts * (outcome.censoring[::-side] == side) / np.maximum(np.cumsum(counts), 1)
    return np.append(np.cumprod(1 - hazards[::-1])[::-1], 1)[::-side]


class CensoringModel:
    """What a cohort's limits hide. With ``by_features`` false, they are taken to be random."""

    def __init__(self, cohort: Cohort, n_jobs: int | None, *, by_features: bool = True) -> None:
        self.cohort, self._n_jobs, outcome = cohort, n_jobs, cohort.outcome
        self._results = outcome.result_of_row.astype(np.int64)
        sides = [side for side in (BELOW, ABOVE) if side in outcome.censoring]
        self._overall = {side: reverse_kaplan_meier(outcome, side) for side in sides}
        self._forests: dict[int, tuple[Predictor, OutOfBag]] = {}
        with parallel_config(backend="threading"):  # A cluster holds the cohort, not its limits.
            for side in sides:
                if (
                    by_features
                    and side in outcome.censoring[::-side][1:]
                    and self._is_foretold(side)
                ):
                    self._forests[side] = self._forest_of_limits(side)

    @property
    def forests(self) -> CensoringForests:
        """For new patients."""
        return CensoringForests({side: forest for side, (forest, _) in self._forests.items()})

    def sides(self, rows: Integers, cuts: Integers, upper_cuts: Integers | None = None) -> Sides:
        """For some of the cohort's rows, at cuts that they share or that each has for itself.

        With ``upper_cuts``, a row tells only if it does so at both, and at all between.
        """
        results, upper_cuts = self._results[rows, None], cuts if upper_cuts is None else upper_cuts
        own = self.cohort.outcome.censoring[results]
        is_told = ~((own == BELOW) & (results >= cuts) | (own == ABOVE) & (results < upper_cuts))
        inverse = np.ones(is_told.shape)
        for side in self._overall:
            at = np.broadcast_to(cuts if side == BELOW else upper_cuts, is_told.shape)
            found = self._chances(side, rows, np.hstack([results + (side == ABOVE), at]))
            at_result, at_cuts = found[:, :1], found[:, 1:]
            chances = np.maximum(np.maximum(at_result, at_cuts), MIN_UNCENSORED_PROBABILITY)
            inverse *= (at_cuts >= MIN_UNCENSORED_PROBABILITY) / chances
        return Sides(results < cuts, is_told, inverse)

    def _chances(self, side: int, rows: Integers, cuts: Integers) -> Floats:
        if side not in self._forests:
            return np.asarray(self._overall[side][cuts])
        predictor, out_of_bag = self._forests[side]

        def chances(block: slice) -> Floats:
            limits = predictor.distributions(*out_of_bag[self.cohort.given_index[rows[block]]])
            return chances_of_telling(limits, side, cuts[block])

        return np.concatenate([*predictor.map_blocks(chances, len(rows), self._n_jobs)])

    def _forest_of_limits(self, side: int) -> tuple[Predictor, OutOfBag]:
        """A result beyond a limit shows that limit. Any other shows only that its was further."""
        is_limit = self.cohort.outcome.censoring[self._results] == side
        return self._forest(-side * self._results, np.where(is_limit, EXACT, BELOW), "wilcoxon")

    def _is_foretold(self, side: int) -> bool:
        """Whether a forest predicts the limits' Peto scores, out of bag, better than chance."""
        chances, results = self._overall[side], self._results
        near, far = chances[results + (side == ABOVE)], chances[results + (side == BELOW)]
        is_limit = self.cohort.outcome.censoring[results] == side
        scores = np.where(is_limit, near + far, near) - 1
        if self.cohort.n_patients < _LEAF_SIZES[0]:
            return False
        predictor, out_of_bag = self._forest(
            scores, np.zeros(len(scores), np.int8), "squared_error"
        )
        rows = np.arange(0, len(scores), -(-len(scores) // _ROWS_TESTED))

        def means(block: slice) -> Floats:
            return predictor.distributions(
                *out_of_bag[self.cohort.given_index[rows[block]]]
            ).means()

        expected = np.nan_to_num(
            np.concatenate([*predictor.map_blocks(means, len(rows), self._n_jobs)])
        )
        products = np.bincount(self.cohort.patient_of_row[rows], expected * scores[rows])
        # Each pair of neighbours meets twice in these products, which doubles their variance.
        return bool(products.sum() > _STANDARD_ERRORS * np.sqrt(2 * np.sum(products**2)) + 1e-9)

    def _forest(
        self, y: Floats | Integers, censoring: Integers, criterion: str
    ) -> tuple[Predictor, OutOfBag]:
        given, leaf_size = self.cohort.row_of_given, int(np.clip(len(y) // 100, *_LEAF_SIZES))
        cohort = with_results(self.cohort, y[given], censoring[given])
        parameters = Parameters(_TREES, criterion, max_features=None, min_samples_leaf=leaf_size)
        return Predictor(grow_forest(cohort, parameters, self._n_jobs)), OutOfBag(
            cohort, parameters
        )
