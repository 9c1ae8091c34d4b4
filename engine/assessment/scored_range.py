"""The scored range: the results on which a distribution is scored, and a grid over them.

The range ends where fewer than 10% of rows would still be uncensored. Whatever lies beyond it is
one tied result, in predictions and observations alike. IPCW allows for censoring inside it.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from engine.data.estimators import estimator_for
from engine.data.observations import CensoredValues, Observations
from engine.data.outcome import Outcome, sort_outcome
from engine.kernels.dtypes import Booleans, Floats

_CELLS_BY_RANK, _CELLS_BY_DISTANCE = 64, 32


class Grid(NamedTuple):
    """Cells over which a score is summed."""

    edges: Floats
    midpoints: Floats
    widths: Floats  # on the scale's axis

    @property
    def shares(self) -> Floats:
        """(cells,): each cell's share of the grid's length, in the outcome's own unit."""
        lengths = np.diff(self.edges)
        return lengths / (self.edges[-1] - self.edges[0]) if len(lengths) else lengths


NO_GRID = Grid(np.empty(0), np.empty(0), np.empty(0))


class ScoredRange(NamedTuple):
    """The range that is scored, and whether distances are in logarithms."""

    lower: float = -np.inf
    upper: float = np.inf
    is_log10: bool = False

    @classmethod
    def identified_by(
        cls,
        samples: Iterable[Observations],
        forests: Iterable[Outcome] = (),
        *,
        is_log10: bool = False,
    ) -> Self:
        """The range in which enough of each sample is uncensored, and each forest can predict."""
        ranges = [estimator_for(forest).supported_range() for forest in forests]
        for sample in samples:
            outcome, order = sort_outcome(sample)
            ranges.append(estimator_for(outcome).observable_range(sample[order].weights))
        lowers, uppers = zip(*ranges, strict=True)
        return cls(float(max(lowers)), float(min(uppers)), is_log10)

    @property
    def is_empty(self) -> bool:
        """Whether the limits cross, and leave nothing to score."""
        return self.lower >= self.upper

    def hides(self, results: CensoredValues) -> Booleans:
        """Whether each result is censored, and might yet lie inside the range."""
        return ~results.is_exact & (results.upper > self.lower) & (results.lower < self.upper)

    def coarsen(self, results: CensoredValues) -> CensoredValues:
        """Censor results at the ends of the range, so that all beyond an end are tied."""
        return results.clip(self.lower, self.upper)

    def positions(self, results: CensoredValues | Outcome) -> Floats:
        """Where results lie on the axis along which scores integrate."""
        return self._on_axis(np.clip(results.values, self.lower, self.upper))

    def grid(self, values: Floats) -> Grid:
        """Build a grid with the values as edges, thinned by rank and by distance if many."""
        values = np.clip(values, self.lower, self.upper)
        edges = np.unique(values)
        if len(edges) > _CELLS_BY_RANK + _CELLS_BY_DISTANCE:
            inside = values[(edges[0] < values) & (values < edges[-1])]
            by_rank = np.quantile(inside, np.linspace(0, 1, _CELLS_BY_RANK - 1), method="lower")
            shares = np.linspace(0, 1, _CELLS_BY_DISTANCE)[1:-1]
            low, high = self._on_axis(edges[[0, -1]])
            by_distance = self._off_axis((1 - shares) * low + shares * high)
            edges = np.unique([edges[0], *by_rank, *by_distance, edges[-1]])
        on_axis = self._on_axis(edges)
        with np.errstate(over="ignore"):
            return Grid(edges, self._off_axis(on_axis[:-1] / 2 + on_axis[1:] / 2), np.diff(on_axis))

    def _on_axis(self, values: Floats) -> Floats:
        return np.log10(values) if self.is_log10 else values

    def _off_axis(self, positions: Floats) -> Floats:
        return np.power(10.0, positions) if self.is_log10 else positions
