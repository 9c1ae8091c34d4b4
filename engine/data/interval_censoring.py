"""Turnbull's (1976) estimate from interval-censored results, by the EM-ICM algorithm.

Only an innermost interval can hold mass: one from a lower end to the next upper end, with no other
end between. Self-consistency (EM) steps alternate with those of the iterative convex minorant
algorithm, which gives exact zeros and converges far sooner (Wellner and Zhan 1997).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.

from engine.data.observations import CensoredValues
from engine.kernels.dtypes import Booleans, Floats, Integers

_MAX_STEPS, _TOLERANCE, _NEGLIGIBLE = 2000, 1e-9, 1e-7
_MOST_RISE_AT_A_POINT = 0.02


class InnermostIntervals(NamedTuple):
    """The intervals (lower, upper] that hold mass, in order. Equal ends are an exact result."""

    lower: Floats
    upper: Floats
    masses: Floats

    def is_wide(self) -> Booleans:
        """Whether the CDF may rise so much inside each that it cannot be taken for a point.

        The estimate gathers mass from a whole neighbourhood into few intervals. So each one's
        mass is first spread evenly, as far as halfway to the intervals on its two sides.
        """
        lower, upper, masses = self
        halves = (lower[1:] / 2 - upper[:-1] / 2).clip(min=0)
        widths, beside = upper - lower, np.append(0, halves) + np.append(halves, 0)
        is_finite = np.isfinite(widths)
        shares = np.divide(
            widths, widths + beside, out=1.0 * (widths > 0), where=is_finite & (widths > 0)
        )
        is_one_whole_number = (widths == 1) & (upper[np.isfinite(upper)] % 1 == 0).all()
        return np.where(
            is_finite, masses * shares * ~is_one_whole_number > _MOST_RISE_AT_A_POINT, True
        )


class _Rows(NamedTuple):
    """The distinct runs of innermost intervals that rows span, and their shares of the weight."""

    starts: Integers
    stops: Integers
    weights: Floats

    def probabilities(self, cdf: Floats) -> Floats:
        return np.asarray(cdf[self.stops] - cdf[self.starts])

    def log_likelihood(self, cdf: Floats) -> float:
        probabilities = self.probabilities(cdf)
        return float(self.weights @ np.log(probabilities)) if probabilities.min() > 0 else -np.inf

    def sums(self, by_row: Floats, size: int) -> tuple[Any, Any]:
        """Sum something by the point of the CDF at which each row starts, and at which it stops."""
        return np.bincount(self.starts, by_row, size), np.bincount(self.stops, by_row, size)


def turnbull_estimate(results: CensoredValues, weights: Floats | None) -> InnermostIntervals:
    """The nonparametric maximum likelihood estimate of the results' distribution."""
    # As complex numbers, an open lower end sorts after an upper end of the same value.
    lows, highs = results.lower.astype(complex), results.upper.astype(complex)
    lows.imag = np.where(results.is_exact, -1, 1)
    ends = np.unique([lows, highs])
    at = np.flatnonzero((ends[:-1].imag != 0) & (ends[1:].imag == 0))
    starts, stops = ends[at + 1].searchsorted(lows), ends[at + 1].searchsorted(highs, "right")
    runs, run_of_row = np.unique(starts * (len(at) + 1) + stops, return_inverse=True)
    totals = np.bincount(run_of_row, weights)
    masses = _maximise(_Rows(*np.divmod(runs, len(at) + 1), totals / totals.sum()), len(at))
    at, masses = at[masses > 0], masses[masses > 0]
    return InnermostIntervals(ends[at].real, ends[at + 1].real, masses / masses.sum())


def _maximise(rows: _Rows, n_intervals: int) -> Floats:
    cdf = np.linspace(0, 1, n_intervals + 1)
    for _ in range(_MAX_STEPS * (n_intervals > 1)):
        before, cdf = cdf, _em_step(rows, _icm_step(rows, cdf))
        if np.abs(cdf - before).max() < _TOLERANCE:
            break
    return np.where(np.diff(cdf) > _NEGLIGIBLE * rows.weights.min(), np.diff(cdf), 0)


def _em_step(rows: _Rows, cdf: Floats) -> Floats:
    at_starts, at_stops = rows.sums(rows.weights / rows.probabilities(cdf), len(cdf))
    cdf = np.append(0, np.cumsum(np.diff(cdf) * np.cumsum(at_starts - at_stops)[:-1]))
    return np.asarray(cdf / cdf[-1])


def _icm_step(rows: _Rows, cdf: Floats) -> Floats:
    """Take Newton's step with a diagonal Hessian, kept increasing, and halve it until it gains."""
    probabilities = rows.probabilities(cdf)
    at_starts, at_stops = rows.sums(rows.weights / probabilities, len(cdf))
    curvature = np.add(*rows.sums(rows.weights / probabilities**2, len(cdf)))[1:-1]
    free = cdf[1:-1] + (at_stops - at_starts)[1:-1] / curvature
    inner = scipy.optimize.isotonic_regression(free, weights=curvature).x.clip(0, 1)
    step, reached = np.concatenate([[0], inner, [1]]) - cdf, rows.log_likelihood(cdf)
    for halvings in range(10):
        if rows.log_likelihood(moved := cdf + step / 2**halvings) >= reached:
            return np.maximum.accumulate(moved)
    return cdf
