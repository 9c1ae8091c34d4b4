"""The outcome as a forest stores it: its distinct results in order, and which one each row has.

A cut divides the results into the lower and the higher, and is named by how many lie before it.
"""

from typing import Any, NamedTuple

import numpy as np

from engine.data.follow_up import first_supported_entry
from engine.data.interval_censoring import turnbull_estimate
from engine.data.observations import ABOVE, BELOW, EXACT, CensoredValues, Observations
from engine.kernels.dtypes import (
    NO_FLOATS,
    Booleans,
    Censoring,
    Floats,
    Indices,
    Integers,
    frozen,
    row_dtype,
)

_NO_CAUSES, _NO_PATIENTS = frozen((np.empty(0, np.int64), np.empty(0, np.uint32)))


class Outcome(NamedTuple):
    """The distinct results in increasing order: ``<5``, then ``5``, then ``>5``.

    Throughout the engine, training rows are numbered in the order of their results.
    """

    values: Floats  # (results,) the value, or the limit
    censoring: Censoring  # (results,)
    result_of_row: Indices  # (rows,) non-decreasing
    # Each of the others is empty unless the observations need it.
    weights: Floats = NO_FLOATS  # (rows,) case weights, whose mean is one
    entries: Floats = NO_FLOATS  # (rows,) entry times, none before the first that is supported
    causes: Integers = _NO_CAUSES  # (results,) one time is a result for each cause that it has
    lowers: Floats = NO_FLOATS  # (rows,) of intervals, whose upper end is the row's result
    marginal: Floats = NO_FLOATS  # (results,) Turnbull's estimate from those intervals
    patients: Indices = _NO_PATIENTS  # (rows,) of start/stop rows, numbered from zero

    @property
    def distinct(self) -> CensoredValues:
        """(results,): the distinct results."""
        return CensoredValues.from_codes(self.values, self.censoring)

    @property
    def by_row(self) -> CensoredValues:
        """(rows,): the result of each training row."""
        return self.distinct[self.result_of_row]

    @property
    def is_exact(self) -> bool:
        """Whether no result is censored or truncated."""
        return not (self.censoring.any() or len(self.entries) or len(self.lowers))

    @property
    def n_causes(self) -> int:
        """The number of competing risks, or zero."""
        return int(self.causes.max(initial=0))

    @property
    def first_at_risk(self) -> Integers:
        """(rows,): the first result after each row's entry, if there are entry times."""
        return np.searchsorted(self.values, self.entries, "right")

    def cuts_at(self, values: Floats, is_strict: Booleans | bool) -> Integers:
        """The cut of each event Y <= value, or of Y < value where it is strict."""
        return self._cuts_after(values, np.where(is_strict, BELOW, EXACT))

    def cuts_after(self, results: CensoredValues) -> Integers:
        """The cut just after each of some results."""
        return self._cuts_after(results.values, results.censoring)

    def thresholds_after(self, results: Integers) -> tuple[Floats, Booleans]:
        """The values and the strictness of the events that end with some of these results."""
        return self.values[results], self.censoring[results] == BELOW

    def cdf_intervals(self, results: Indices, cdf: Floats) -> tuple[Floats, Floats]:
        """A CDF at the two ends of some results' intervals, given its value at each result."""
        censoring = self.censoring[results]
        before = np.where(censoring == BELOW, 0, np.append(0, cdf[:-1]))
        return before, np.where(censoring == ABOVE, 1, cdf)

    def _cuts_after(self, values: Floats, censoring: Censoring | Integers) -> Integers:
        first, stop = (np.searchsorted(self.values, values, side) for side in ("left", "right"))
        is_tied, codes = first < stop, self.censoring
        after_below = first + (is_tied & (codes.take(first, mode="clip") == BELOW))
        before_above = stop - (is_tied & (codes[stop - 1] == ABOVE))
        return np.where(
            censoring == BELOW, after_below, np.where(censoring == ABOVE, stop, before_above)
        )


def sort_outcome(observed: Observations) -> tuple[Outcome, Integers]:
    """Return the outcome, and for each of its rows that row's index in ``observed``."""
    outcome, order = (_sort_intervals if observed.is_interval_censored else _sort_results)(observed)
    if observed.weights is not None:
        outcome = outcome._replace(weights=_rounded(observed.weights)[order])
    if observed.entries is not None:
        origin = first_supported_entry(observed.entries, observed.values)
        outcome = outcome._replace(entries=observed.entries[order].clip(min=origin))
        patients = np.unique(observed.patients, return_inverse=True)[1].astype(np.uint32)
        if patients.max() + 1 < len(patients):
            outcome = outcome._replace(patients=patients[order])
    return frozen(outcome), order


def _rounded(weights: Floats) -> Floats:
    """Scale weights to a mean of one, and round them so that their unit changes no bit."""
    rounded = (weights / weights.max()).clip(min=1e-30).astype(np.float32).astype(np.float64)
    return np.asarray(rounded / rounded.mean())


def _sort_results(observed: Observations) -> tuple[Outcome, Integers]:
    causes = [] if observed.causes is None else [observed.causes]
    keys: list[Any] = [*causes, observed.censoring, observed.values + 0.0]
    order = np.lexsort(keys)
    keys = [key[order] for key in keys]
    is_new = np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0))
    result_of_row = (np.cumsum(is_new) - 1).astype(row_dtype(len(order)))
    outcome = Outcome(keys[-1][is_new], keys[-2][is_new], result_of_row)
    return outcome._replace(causes=keys[0][is_new]) if causes else outcome, order


def _sort_intervals(observed: Observations) -> tuple[Outcome, Integers]:
    """Make each upper end a result, which holds the mass of the innermost interval that it ends.

    A wide interval is kept as a gap between two limits, inside which the CDF is only bounded.
    """
    weights = None if observed.weights is None else _rounded(observed.weights)
    lower, upper, masses = innermost = turnbull_estimate(observed, weights)
    is_gap = innermost.is_wide() & np.isfinite(upper)

    def keys_of(lowers: Floats, uppers: Floats) -> Any:
        codes = np.where(np.isin(uppers, upper[is_gap]), BELOW, EXACT)
        return np.where(uppers == np.inf, lowers, uppers) + 1j * np.where(
            uppers == np.inf, ABOVE, codes
        )

    of_rows = keys_of(observed.lower, observed.upper)
    keys = np.union1d(of_rows, lower[1:][is_gap[1:]] + 1j * ABOVE)
    marginal = np.bincount(keys.searchsorted(keys_of(lower, upper)), masses, len(keys)).astype(
        float
    )
    order = np.lexsort((observed.lower, of_rows.imag, of_rows.real))
    result_of_row = keys.searchsorted(of_rows[order]).astype(row_dtype(len(order)))
    outcome = Outcome(keys.real + 0.0, keys.imag.astype(np.int8), result_of_row)
    return outcome._replace(lowers=observed.lower[order], marginal=marginal), order
