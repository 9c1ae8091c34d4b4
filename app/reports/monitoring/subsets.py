"""Some of a report's rows, scored under their own limits.

Follow-up is shorter in late periods, and assays change. Under the weights and the range of all
rows, that alone would look like a fault.
"""

from dataclasses import replace
from typing import NamedTuple

from app.datasets.contents import Dataset
from app.reports.rows import ScoredRows
from engine.assessment import CensoringModel, Grid, ScoredRange, find_events, ipcw_weights
from engine.kernels import Booleans


class Subsets(NamedTuple):
    """A dataset, and its rows' scores."""

    dataset: Dataset
    rows: ScoredRows
    by_features: bool  # whether features foretell the limits

    def take(self, *picks: Booleans) -> list[ScoredRows]:
        """Each pick of rows, on the range that all of the picks can tell."""
        parts, options = [self.rows.take(pick) for pick in picks], self.rows.options
        if self.rows.ipcw is None:
            return parts
        common, (edges, middles, widths) = (
            ScoredRange.identified_by(p.observed for p in parts),
            options.grid,
        )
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
            grid=Grid(edges[first : last + 1], middles[cells], widths[cells]),
        )
        for at, (part, pick) in enumerate(zip(parts, picks, strict=True)):
            censoring_model = CensoringModel(
                self.dataset.take(pick).cohort, 1, by_features=self.by_features
            )
            scores = part.scores._replace(cdf=part.scores.cdf[:, cells])
            thresholds = zip(options.threshold_values, options.is_strict, strict=True)
            parts[at] = replace(
                part,
                scores=scores,
                options=options,
                events=[find_events(censoring_model, *threshold) for threshold in thresholds],
                ipcw=ipcw_weights(censoring_model, options, scores) if first < last else None,
            )
        return parts
