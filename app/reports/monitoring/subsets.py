"""Subsets of a report's rows, each rescored with a censoring model (IPCW) fitted to it alone.

Follow-up is shorter in late periods, and assays change. Under the weights and the range of all
rows, that alone would look like miscalibration.
"""

from dataclasses import replace
from typing import NamedTuple

from app.datasets.contents import Dataset
from app.reports.rows import ScoredRows
from engine.assessment import NO_GRID, Grid, ScoredRange, censoring_model_for
from engine.kernels import Booleans


class Subsets(NamedTuple):
    """A dataset and its rows' scores, from which subsets are taken."""

    dataset: Dataset
    rows: ScoredRows
    is_conditional: bool  # whether censoring depends on the features

    def take(self, *masks: Booleans, with_crps: bool = True) -> list[ScoredRows]:
        """The rows of each mask, scored on the range that all of the subsets identify.

        Only the CRPS needs a weight in each cell of the grid, and those take the most memory.
        """
        parts, options = [self.rows.take(mask) for mask in masks], self.rows.options
        if self.rows.ipcw is None:
            return parts
        common = ScoredRange.identified_by(part.observed for part in parts)
        edges, midpoints, widths = options.grid
        first = edges.searchsorted(common.lower)
        last = edges.searchsorted(common.upper, "right") - 1
        cells = slice(first, max(first, last))
        upper = min(options.scored_range.upper, common.upper)
        lower = max(options.scored_range.lower, common.lower) if first < last else upper
        grid = Grid(edges[first : (last + 1) * (first < last)], midpoints[cells], widths[cells])
        options = options._replace(
            scored_range=options.scored_range._replace(lower=lower, upper=upper),
            grid=grid,
        )
        to_weight = options if with_crps else options._replace(grid=NO_GRID)
        for at, (part, mask) in enumerate(zip(parts, masks, strict=True)):
            cohort = self.dataset.take(mask).cohort
            model = censoring_model_for(cohort, 1, is_conditional=self.is_conditional)
            weighted = ScoredRows.weighted_by(
                model, part.scores, to_weight, part.is_internal, on_grid=part.on_grid.within(cells)
            )
            parts[at] = replace(weighted, options=options)
        return parts
