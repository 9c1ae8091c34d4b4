"""The outcome as a forest stores it: its distinct results in order, and which one each row has.

A cut divides the results into the lower and the higher, and is named by how many lie before it.
"""

from typing import NamedTuple

import numpy as np

from engine.data.observations import ABOVE, BELOW, EXACT, CensoredValues
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers, frozen, row_dtype


class Outcome(NamedTuple):
    """The distinct results in increasing order: ``<5``, then ``5``, then ``>5``.

    Throughout the engine, training rows are numbered in the order of their results.
    """

    values: Floats  # (results,) the value, or the limit
    censoring: Censoring  # (results,)
    result_of_row: Indices  # (rows,) non-decreasing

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
        """Whether no result is censored."""
        return not self.censoring.any()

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
        cuts = np.searchsorted(self.values, values)
        for _ in (BELOW, EXACT, ABOVE):  # Up to three results share a value.
            following = np.minimum(cuts, len(self.values) - 1)
            is_tied = (cuts == following) & (self.values[following] == values)
            cuts = cuts + (is_tied & (self.censoring[following] <= censoring))
        return cuts


def sort_outcome(results: CensoredValues) -> tuple[Outcome, Integers]:
    """Return the outcome, and for each of its rows that row's index in ``results``."""
    order = np.lexsort((results.censoring, results.values))
    values, censoring = results.values[order] + 0.0, results.censoring[order]
    is_new = np.append(True, (values[1:] != values[:-1]) | (censoring[1:] != censoring[:-1]))
    result_of_row = (np.cumsum(is_new) - 1).astype(row_dtype(len(values)))
    return frozen(Outcome(values[is_new], censoring[is_new], result_of_row)), order
