"""How an outcome's distribution is estimated, which depends on how its results are censored.

`estimator_for` makes that choice. The estimator gives the scores on which nodes split, turns forest
weights into a distribution, and gives the marginal probabilities of not being censored.
"""

from abc import ABC, abstractmethod

import numpy as np

from engine.data import turnbull
from engine.data.observations import ABOVE, BELOW, EXACT
from engine.data.outcome import Outcome
from engine.kernels.dtypes import Floats, Indices, Integers, longest_span

MIDRANKS, PETO_SCORES = range(2)
MIN_UNCENSORED_PROBABILITY = 0.1
"""Where the probability of not being censored is smaller, too few results support an estimate."""

HEAVY_CENSORING = 0.4
"""Below this probability of not being censored, a few results at risk take others' mass."""

_MARGINAL_TOLERANCE = 1e-9
_FEWEST_AT_RISK, _ROWS_FOR_EACH_AT_RISK = (3, 10), 20


class CdfEstimator(ABC):
    """The nonparametric estimator of one outcome's CDF."""

    node_scores: int
    redistributes_weight: bool
    """Whether the weight of a censored result is shared out among other results."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome

    @abstractmethod
    def masses(self, starts: Integers, results: Indices, weights: Floats) -> Floats:
        """The probabilities that follow from sparse weights on results, for each of some rows."""

    @abstractmethod
    def marginal_masses(self) -> Floats:
        """(results,): the distribution of all training rows."""

    def why_not(self, method: str) -> str | None:
        """Why this estimator cannot serve a method, if it cannot."""
        return None

    def supported_range(self) -> tuple[float, float]:
        """The range outside which censoring leaves the CDF unknown."""
        values, censoring, _ = self.outcome
        lowest = values[0] if censoring[0] == BELOW else -np.inf
        return lowest, values[-1] if censoring[-1] == ABOVE else np.inf

    def reverse_kaplan_meier(self, side: int, weights: Floats | None = None) -> Floats:
        """(results + 1,): the probability that censoring on one side leaves each cut known."""
        counts = self._counts(weights)[::-side]
        at_risk = np.cumsum(counts)
        hazards = counts * (self.outcome.censoring[::-side] == side) / np.where(at_risk, at_risk, 1)
        return np.append(np.cumprod(1 - hazards[::-1])[::-1], 1)[::-side]

    def observable_range(self, weights: Floats | None = None) -> tuple[float, float]:
        """The range in which at least `MIN_UNCENSORED_PROBABILITY` of rows would be uncensored."""
        values = self.outcome.values
        is_too_low = self.reverse_kaplan_meier(BELOW, weights)[:-1] < MIN_UNCENSORED_PROBABILITY
        is_too_high = self.reverse_kaplan_meier(ABOVE, weights)[1:] < MIN_UNCENSORED_PROBABILITY
        return values[is_too_low].max(initial=-np.inf), values[is_too_high].min(initial=np.inf)

    def _counts(self, weights: Floats | None = None) -> Floats:
        counts = np.bincount(self.outcome.result_of_row, weights, len(self.outcome.values))
        return counts.astype(np.float64)


class EmpiricalCdf(CdfEstimator):
    """For totally ordered results, with at most one limit on each side. Weights are masses."""

    node_scores, redistributes_weight = MIDRANKS, False

    def masses(self, starts: Integers, results: Indices, weights: Floats) -> Floats:
        """Return the weights unchanged."""
        return weights

    def marginal_masses(self) -> Floats:
        """The share of rows that have each result."""
        return self._counts() / len(self.outcome.result_of_row)


class TurnbullCdf(CdfEstimator):
    """For results such as ``<400`` and ``90``, whose order is unknown.

    Under right censoring alone, Turnbull's estimate is the Kaplan-Meier estimate.
    """

    node_scores, redistributes_weight = PETO_SCORES, True

    def masses(self, starts: Integers, results: Indices, weights: Floats) -> Floats:
        """Turnbull's estimate for each row."""
        censoring = self.outcome.censoring.take(results[: starts[-1]])
        masses, scratch = np.empty(len(censoring)), turnbull.new_scratch(longest_span(starts))
        turnbull.estimate_each(starts, censoring, weights, masses, scratch)
        return masses

    def marginal_masses(self) -> Floats:
        """Turnbull's estimate, without the negligible masses that it leaves beyond limits."""
        counts, censoring = self._counts(), self.outcome.censoring.copy()
        masses, scratch = np.empty(len(counts)), turnbull.new_scratch(len(counts))
        turnbull.estimate_mass(censoring, counts, _MARGINAL_TOLERANCE, masses, scratch)
        masses[(censoring != EXACT) & (masses < 0.01 / counts.sum())] = 0.0
        return np.asarray(masses / masses.sum())

    def supported_range(self) -> tuple[float, float]:
        """On each censored side, the range ends before an exact result with few rows at risk."""
        lowest, highest = self._supported_end(BELOW), self._supported_end(ABOVE)
        return (lowest, highest) if lowest <= highest else super().supported_range()

    def _supported_end(self, side: int) -> float:
        values, censoring, counts = (a[::side] for a in (*self.outcome[:2], self._counts()))
        if side not in censoring[:-1]:
            return super().supported_range()[side == ABOVE]
        at_risk = np.cumsum((counts * (censoring != -side))[::-1])[::-1]
        fewest = np.clip(counts.sum() // _ROWS_FOR_EACH_AT_RISK, *_FEWEST_AT_RISK)
        # Under light censoring, the last results carry hardly more mass than any others.
        uncensored = self.reverse_kaplan_meier(side)[::side][:-1]
        fewest = np.where(uncensored < HEAVY_CENSORING, fewest, 2)
        unsupported = side * values[(censoring == EXACT) & (at_risk < fewest)]
        is_supported = side * values < unsupported.min(initial=np.inf)
        return float(values[max(is_supported.sum() - 1, 0)])

    def why_not(self, method: str) -> str | None:
        """Methods that rank the results cannot be used."""
        return {
            "cpm": 'leaf_model "cpm" needs one common limit on each side, not several.',
            "confidence_intervals": (
                "Confidence intervals need one common limit on each side, and this outcome has "
                "several."
            ),
        }.get(method)


def estimator_for(outcome: Outcome) -> CdfEstimator:
    """The empirical CDF if any two results can be ordered, and otherwise Turnbull's estimate."""
    is_partly_ordered = BELOW in outcome.censoring[1:] or ABOVE in outcome.censoring[:-1]
    return TurnbullCdf(outcome) if is_partly_ordered else EmpiricalCdf(outcome)
