"""How an outcome's distribution is estimated, which depends on how its results are censored.

`estimator_for` makes that choice. The estimator gives the scores on which nodes split, turns forest
weights into a distribution, and gives the marginal probabilities of not being censored.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from engine.data import turnbull
from engine.data.follow_up import fewest_at_risk
from engine.data.observations import ABOVE, BELOW, EXACT
from engine.data.outcome import Outcome
from engine.kernels.dtypes import Floats, Indices, Integers, longest_span

MIDRANKS, PETO_SCORES, RESIDUALS = range(3)
MIN_UNCENSORED_PROBABILITY = 0.1
"""Where the probability of not being censored is smaller, too few results support an estimate."""

HEAVY_CENSORING = 0.4
"""Below this probability of not being censored, a few results at risk take others' mass."""

_MARGINAL_TOLERANCE = 1e-9
_LITTLE_SURVIVAL = 0.05
_MAX_KNOTS, _STEPS_FOR_A_KNOT, _SMOOTHING = 24, 4, 0.07
_WITHOUT_WEIGHTS = {
    "cpm": 'leaf_model "cpm"',
    "pinball": 'criterion "pinball"',
    "pruning": "Pruning",
}
_WITHOUT_RANKS = _WITHOUT_WEIGHTS | {
    "confidence_intervals": "The bootstrap of little bags",
    "squared_error": 'criterion "squared_error"',
    "rules": "The summary of each node",
}


class CdfEstimator(ABC):
    """The nonparametric estimator of one outcome's CDF."""

    node_scores: int
    em_steps = 1
    """The self-consistency steps by which neighbours' PIT intervals correct a guide."""
    redistributes_weight: bool
    """Whether the weight of a censored result is shared out among other results."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self._weights = outcome, outcome.weights if len(outcome.weights) else None
        if self._weights is not None and self.node_scores == MIDRANKS:
            self.node_scores = PETO_SCORES  # Those are the midranks, and can be weighted.

    def masses(self, starts: Integers, results: Indices, weights: Floats) -> Floats:
        """The probabilities that follow from sparse weights on results, for each of some rows."""
        return weights

    @abstractmethod
    def marginal_masses(self) -> Floats:
        """(results,): the distribution of all training rows."""

    def regression_masses(self) -> tuple[Floats, int]:
        """The marginal distribution that a regression starts from, and its most knots."""
        return self.marginal_masses(), _MAX_KNOTS

    def why_not(self, method: str) -> str | None:
        """Why this estimator cannot serve a method, if it cannot."""
        is_refused = self._weights is not None and method in _WITHOUT_WEIGHTS
        return f"{_WITHOUT_WEIGHTS[method]} does not take case weights." if is_refused else None

    def possible_results(self) -> tuple[Integers, Integers]:
        """(rows,) each: the first and the last result that a row's true value can be."""
        results = self.outcome.result_of_row.astype(np.int64)
        codes, last = self.outcome.censoring[results], len(self.outcome.values) - 1
        return np.where(codes == BELOW, 0, results), np.where(codes == ABOVE, last, results)

    def supported_range(self) -> tuple[float, float]:
        """The range outside which censoring leaves the CDF unknown."""
        values, censoring = self.outcome[:2]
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

    def marginal_masses(self) -> Floats:
        """The share of rows that have each result."""
        return self._counts(self._weights) / len(self.outcome.result_of_row)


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
        counts, censoring = self._counts(self._weights), self.outcome.censoring.copy()
        masses, scratch = np.empty(len(counts)), turnbull.new_scratch(len(counts))
        turnbull.estimate_mass(censoring, counts, _MARGINAL_TOLERANCE, masses, scratch)
        masses[(censoring != EXACT) & (masses < 0.01 * min(counts.min(), 1) / counts.sum())] = 0.0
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
        # Under light censoring, the last results carry hardly more mass than any others.
        uncensored = self.reverse_kaplan_meier(side)[::side][:-1]
        fewest = np.where(uncensored < HEAVY_CENSORING, fewest_at_risk(int(counts.sum())), 2)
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
        }.get(method) or super().why_not(method)


class _ResidualEstimator(CdfEstimator):
    """For results that a forest's weights alone do not turn into a distribution.

    Nodes split on each row's PIT under the marginal estimate, which the neighbours then correct.
    """

    node_scores, redistributes_weight = RESIDUALS, True
    _kind: str

    def why_not(self, method: str) -> str | None:
        """Methods that rank the results cannot be used."""
        name = _WITHOUT_RANKS.get(method)
        return name and f"{name} is not defined for {self._kind}."


class IntervalCensoredCdf(_ResidualEstimator):
    """Turnbull's estimate, for results that are known to lie in intervals."""

    em_steps, _kind = 6, "interval-censored results"

    def marginal_masses(self) -> Floats:
        """Turnbull's estimate, as it was found when the results were sorted."""
        return self.outcome.marginal

    def regression_masses(self) -> tuple[Floats, int]:
        """Smooth Turnbull's estimate over the ranks of the results, except where they are exact.

        It has few steps, and converges at the cube root of the sample size. Their number shows how
        many knots the data can determine.
        """
        (values, codes, results, *_), masses = self.outcome, self.outcome.marginal.copy()
        is_exact = self.outcome.lowers == values[results]
        by_row = (
            is_exact * (codes[results] == EXACT) * (1 if self._weights is None else self._weights)
        )
        of_exact, is_point = self._counts(by_row / len(results)), codes == EXACT
        if is_point.any():
            spread = (masses - of_exact)[is_point].clip(min=0)
            masses[is_point] = of_exact[is_point] + _smoothed(spread)
        n_knots = np.clip(
            np.count_nonzero(self.outcome.marginal) // _STEPS_FOR_A_KNOT, 6, _MAX_KNOTS
        )
        return masses / masses.sum(), int(n_knots)

    def possible_results(self) -> tuple[Integers, Integers]:
        """(rows,) each: the first and the last result inside a row's interval."""
        last = super().possible_results()[1]
        after_lower = np.searchsorted(self.outcome.values, self.outcome.lowers, "right")
        return np.minimum(after_lower, self.outcome.result_of_row), last

    def supported_range(self) -> tuple[float, float]:
        """Under right censoring, the range ends where few rows are known to have lasted so long."""
        (values, codes, results, *_), lowers = self.outcome, self.outcome.lowers
        if np.mean(codes[results] == ABOVE) < _LITTLE_SURVIVAL:
            return -np.inf, super().supported_range()[1]
        last_known = np.sort(lowers)[-min(fewest_at_risk(len(lowers)), len(lowers))]
        return -np.inf, float(values[max(values.searchsorted(last_known, "right") - 1, 0)])

    def observable_range(self, weights: Floats | None = None) -> tuple[float, float]:
        """The range in which at least `MIN_UNCENSORED_PROBABILITY` of rows are still inspected."""
        return -np.inf, super().observable_range(weights)[1]


class LeftTruncatedCdf(_ResidualEstimator):
    """The product-limit estimate under late entry, in which a row is at risk only after it enters.

    It is conditional on no event by the earliest of the outcome's entry times.
    """

    _kind = "late entry"

    def marginal_masses(self) -> Floats:
        """The product-limit estimate. What is left when its support ends is on the last result."""
        hazards = self._hazards * (np.arange(len(self._hazards)) < self._n_supported)
        hazards[-1] = 1
        return np.asarray(hazards * _survival_before(hazards))

    def possible_results(self) -> tuple[Integers, Integers]:
        """(rows,) each: as for any result, but an event past the supported range is censored."""
        first, last = super().possible_results()
        return first, np.where(first < self._n_supported, last, len(self.outcome.values) - 1)

    def supported_range(self) -> tuple[float, float]:
        """The range ends before an event that has few rows at risk."""
        if self._n_supported == len(self.outcome.values):
            return super().supported_range()
        return -np.inf, float(self.outcome.values[max(self._n_supported - 1, 0)])

    def observable_range(self, weights: Floats | None = None) -> tuple[float, float]:
        """The range ends when the share of survivors under observation is far below its peak."""
        survival = _survival_before(self._hazards)[: max(self._n_supported, 1)]
        observed = self._at_risk(self._weights)[: len(survival)] / survival.clip(
            min=_LITTLE_SURVIVAL
        )
        last = np.flatnonzero(observed >= MIN_UNCENSORED_PROBABILITY * observed.max())[-1]
        return -np.inf, float(self.outcome.values[last])

    def _at_risk(self, weights: Floats | None) -> Floats:
        first, size = self.outcome.first_at_risk, len(self.outcome.values) + 1
        stops = np.maximum(self.outcome.result_of_row + np.int64(1), first)
        changes = np.bincount(first, weights, size) - np.bincount(stops, weights, size)
        return np.asarray(changes.cumsum()[:-1], dtype=np.float64)

    @cached_property
    def _hazards(self) -> Floats:
        is_event = (self.outcome.censoring == EXACT) & (self._at_risk(None) > 0)
        events = self._counts(self._weights) * is_event
        return np.asarray(
            events / np.maximum(self._at_risk(self._weights), events).clip(min=1e-300)
        )

    @cached_property
    def _n_supported(self) -> int:
        at_risk, values = self._at_risk(None), self.outcome.values
        fewest = min(fewest_at_risk(len(self.outcome.entries)), at_risk.max())
        fewest = np.where(_survival_before(self._hazards) > _LITTLE_SURVIVAL, fewest, 2)
        is_thin = (self._hazards > 0) & ((at_risk < fewest) | (self._hazards > 1 - 1e-9))
        return int(values.searchsorted(values[is_thin].min(initial=np.inf)))


def _smoothed(masses: Floats) -> Floats:
    """Three moving averages, which together are close to a Gaussian kernel. The ends reflect."""
    half = int(_SMOOTHING * len(masses))
    for _ in range(3 * (half > 0)):
        sums = np.append(0, np.pad(masses, half, "symmetric").cumsum())
        masses = (sums[2 * half + 1 :] - sums[: -2 * half - 1]) / (2 * half + 1)
    return masses * (masses > 1e-12)


def _survival_before(hazards: Floats) -> Floats:
    return np.append(1, np.cumprod(1 - hazards[:-1]))


def estimator_for(outcome: Outcome) -> CdfEstimator:
    """The simplest estimator that suits an outcome's censoring and truncation."""
    if len(outcome.lowers) or len(outcome.entries):
        return IntervalCensoredCdf(outcome) if len(outcome.lowers) else LeftTruncatedCdf(outcome)
    is_partly_ordered = BELOW in outcome.censoring[1:] or ABOVE in outcome.censoring[:-1]
    return TurnbullCdf(outcome) if is_partly_ordered else EmpiricalCdf(outcome)
