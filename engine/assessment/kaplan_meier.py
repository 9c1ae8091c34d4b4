"""The observed risk by a time: the Kaplan-Meier estimate, or Aalen and Johansen's for a cause."""

import numpy as np

from engine.assessment.cluster_robust import ClusteredSample, Estimate
from engine.data.estimators import estimator_for
from engine.data.interval_censoring import turnbull_estimate
from engine.data.observations import Observations
from engine.data.outcome import sort_outcome


class KaplanMeier:
    """The estimate from some times, with their weights, late entry and causes."""

    def __init__(self, times: Observations) -> None:
        self._outcome, order = sort_outcome(times)
        self._times, estimator = times[order], estimator_for(self._outcome)
        self._weights = np.ones(len(order)) if times.weights is None else times.weights[order]
        self._masses = estimator.marginal_masses()
        self._end = estimator.supported_range()[1] if times.entries is not None else np.inf

    def risk(
        self, time: float, is_strict: bool = False, is_complement: bool = False, cause: int = 0
    ) -> Estimate | None:
        """The risk by a time, or one minus that, unless follow-up ends before. Cause 0 is any.

        Each event carries its share of a step, and those still at risk share what is left. The
        risk is the weighted share with the event, and has that share's cluster-robust interval.
        """
        times, results = self._times, self._outcome.result_of_row
        is_before = results < self._outcome.cuts_at(np.array([time]), is_strict)
        has_event = is_before & np.isfinite(times.upper)
        is_at_risk = ~is_before if times.entries is None else ~is_before & (times.entries < time)
        steps = self._masses[results] / np.bincount(results, self._weights)[results]
        weights = self._weights * steps * has_event
        if (survival := 1 - weights.sum()) > 1e-9:
            if time > self._end or not is_at_risk.any():
                return None
            weights += self._weights * is_at_risk * survival / self._weights[is_at_risk].sum()
        has_event &= times.causes == cause if cause else True
        sample = ClusteredSample(times.patients, weights)
        return sample.proportion(1.0 * (has_event != is_complement))


class Turnbull:
    """The same from interval-censored results, for which it has no confidence interval."""

    def __init__(self, intervals: Observations) -> None:
        self._lower, self._upper, self._masses = turnbull_estimate(intervals, intervals.weights)

    def risk(self, time: float, cause: int = 0) -> Estimate | None:
        """The risk by a time, interpolated inside any finite interval that holds mass."""
        is_inside = (self._lower < time) & (time < self._upper)
        if np.isinf(self._upper[is_inside] - self._lower[is_inside]).any():
            return None
        shares = np.divide(
            time - self._lower,
            self._upper - self._lower,
            out=1.0 * (self._upper <= time),
            where=is_inside,
        )
        return Estimate(float(self._masses @ shares))
