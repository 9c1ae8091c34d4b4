"""Some of a report's rows, scored under their own limits.

Follow-up is shorter in late periods, and assays change. Under the weights and the range of all
rows, that alone would look like a fault.
"""

from dataclasses import replace
from typing import NamedTuple

from app.datasets.contents import Dataset
from app.reports.rows import ScoredRows
from engine.assessment import Grid, Scale, Telling, allow_for_limits, find_events
from engine.kernels import Booleans


class Parts(NamedTuple):
    """A dataset, and its rows' scores."""

    dataset: Dataset
    rows: ScoredRows
    by_features: bool  # whether features foretell the limits

    def take(self, *picks: Booleans) -> list[ScoredRows]:
        """Each pick of rows, on the range that all of the picks can tell."""
        parts, questions = [self.rows.take(pick) for pick in picks], self.rows.questions
        if self.rows.allowance is None:
            return parts
        common, (edges, middles, widths) = (
            Scale.identified_by(p.observed for p in parts),
            questions.grid,
        )
        first, last = (
            edges.searchsorted(common.lower),
            edges.searchsorted(common.upper, "right") - 1,
        )
        cells = slice(first, max(first, last))
        scale = questions.scale._replace(
            lower=max(questions.scale.lower, common.lower),
            upper=min(questions.scale.upper, common.upper),
        )
        questions = questions._replace(
            scale=scale if first < last else scale._replace(lower=scale.upper),
            grid=Grid(edges[first : last + 1], middles[cells], widths[cells]),
        )
        for at, (part, pick) in enumerate(zip(parts, picks, strict=True)):
            telling = Telling(self.dataset.take(pick).cohort, 1, by_features=self.by_features)
            scores = part.scores._replace(cdf=part.scores.cdf[:, cells])
            thresholds = zip(questions.threshold_values, questions.is_strict, strict=True)
            parts[at] = replace(
                part,
                scores=scores,
                questions=questions,
                events=[find_events(telling, *threshold) for threshold in thresholds],
                allowance=allow_for_limits(telling, questions, scores) if first < last else None,
            )
        return parts
