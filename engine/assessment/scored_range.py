"""The range of results on which a distribution is scored, and a grid over it.

The range ends where under a tenth of the rows' limits could tell more. Whatever lies beyond it is
one tied result, in predictions and observations alike. Limits inside it are made up for by weights.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from engine.assessment.censoring_model import reverse_kaplan_meier
from engine.data.outcome import ABOVE, BELOW, EXACT, Outcome, Results, sort_outcome
from engine.kernels.dtypes import Booleans, Floats
from engine.predicting.censoring_forests import MIN_UNCENSORED_PROBABILITY

_CELLS_BY_RANK, _CELLS_BY_DISTANCE = 64, 32


class Grid(NamedTuple):
    """Cells over which a score is summed."""

    edges: Floats
    middles: Floats
    widths: Floats  # on the scale's axis


NO_GRID = Grid(np.empty(0), np.empty(0), np.empty(0))


class ScoredRange(NamedTuple):
    """The range that is scored, and whether distances are in logarithms."""

    lower: float = -np.inf
    upper: float = np.inf
    is_log10: bool = False

    @classmethod
    def identified_by(
        cls, samples: Iterable[Results], forests: Iterable[Outcome] = (), *, is_log10: bool = False
    ) -> Self:
        """The range in which enough of each sample can tell, and each forest can predict."""
        lower, upper = -np.inf, np.inf
        for outcome in (sort_outcome(*sample)[0] for sample in samples):
            is_blind = reverse_kaplan_meier(outcome, BELOW)[:-1] < MIN_UNCENSORED_PROBABILITY
            lower = outcome.values.max(initial=lower, where=is_blind)
            is_blind = reverse_kaplan_meier(outcome, ABOVE)[1:] < MIN_UNCENSORED_PROBABILITY
            upper = outcome.values.min(initial=upper, where=is_blind)
        for values, censoring, _ in forests:
            lower = max(lower, values[0]) if censoring[0] == BELOW else lower
            upper = min(upper, values[-1]) if censoring[-1] == ABOVE else upper
        return cls(float(lower), float(upper), is_log10)

    @property
    def is_empty(self) -> bool:
        """Whether the limits cross, and leave nothing to score."""
        return self.lower >= self.upper

    def hides(self, results: Results) -> Booleans:
        """Whether each result is beyond a limit, and might yet be inside the range."""
        is_below, is_above = results.censoring == BELOW, results.censoring == ABOVE
        return np.asarray(
            is_below & (results.values > self.lower) | is_above & (results.values < self.upper)
        )

    def coarsen(self, results: Results | Outcome) -> Results:
        """Tie together whatever lies beyond the range."""
        is_below = (results.values < self.lower) | (results.censoring == BELOW)
        is_above = (results.values > self.upper) | (results.censoring == ABOVE)
        censoring = np.where(is_below, BELOW, np.where(is_above, ABOVE, EXACT)).astype(np.int8)
        return Results(np.clip(results.values, self.lower, self.upper), censoring)

    def positions(self, results: Results | Outcome) -> Floats:
        """Where results lie on the axis along which scores integrate."""
        return self._on_axis(np.clip(results.values, self.lower, self.upper))

    def grid(self, values: Floats) -> Grid:
        """Cells between all of some values; or if they are many, at even ranks and distances."""
        values = np.clip(values, self.lower, self.upper)
        edges = np.unique(values)
        if len(edges) > _CELLS_BY_RANK + _CELLS_BY_DISTANCE:
            inside = values[(edges[0] < values) & (values < edges[-1])]
            by_rank = np.quantile(inside, np.linspace(0, 1, _CELLS_BY_RANK - 1), method="lower")
            shares, (low, high) = (
                np.linspace(0, 1, _CELLS_BY_DISTANCE)[1:-1],
                self._on_axis(edges[[0, -1]]),
            )
            by_distance = self._off_axis((1 - shares) * low + shares * high)
            edges = np.unique([edges[0], *by_rank, *by_distance, edges[-1]])
        on_axis = self._on_axis(edges)
        with np.errstate(over="ignore"):
            return Grid(edges, self._off_axis(on_axis[:-1] / 2 + on_axis[1:] / 2), np.diff(on_axis))

    def _on_axis(self, values: Floats) -> Floats:
        return np.log10(values) if self.is_log10 else values

    def _off_axis(self, positions: Floats) -> Floats:
        return np.power(10.0, positions) if self.is_log10 else positions
