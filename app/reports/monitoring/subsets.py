"""Some of a report's rows, scored under their own limits.

Follow-up is shorter in late periods, and assays change. Under the weights and the range of all
rows, that alone would look like a fault.
"""

from typing import NamedTuple

from app.datasets.contents import Dataset
from app.reports.rows import ScoredRows
from engine.assessment import CensoringModel, Grid, ScoredRange
from engine.kernels import Booleans


class Subsets(NamedTuple):
    """A dataset, and its rows' scores."""

    dataset: Dataset
    rows: ScoredRows
    is_conditional: bool  # whether censoring depends on the features

    def take(self, *picks: Booleans) -> list[ScoredRows]:
        """Each pick of rows, on the range that all of the picks can tell."""
        parts, options = [self.rows.take(pick) for pick in picks], self.rows.options
        if self.rows.ipcw is None:
            return parts
        common = ScoredRange.identified_by(part.observed for part in parts)
        edges, middles, widths = options.grid
        first, last = (
            edges.searchsorted(common.lower),
            edges.searchsorted(common.upper, "right") - 1,
        )
        cells = slice(first, max(first, last))
        scored_range = options.scored_range._replace(
            lower=max(options.scored_range.lower, common.lower),
            upper=min(options.scored_range.upper, common.upper),
        )
        options = options._replace(
            scored_range=scored_range
            if first < last
            else scored_range._replace(lower=scored_range.upper),
            grid=Grid(edges[first : (last + 1) * (first < last)], middles[cells], widths[cells]),
        )
        for at, (part, pick) in enumerate(zip(parts, picks, strict=True)):
            cohort = self.dataset.take(pick).cohort
            model = CensoringModel(cohort, 1, is_conditional=self.is_conditional)
            scores = part.scores._replace(cdf=part.scores.cdf[:, cells])
            parts[at] = ScoredRows.weighted_by(model, scores, options, part.is_internal)
        return parts
