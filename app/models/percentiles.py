"""A probability's rank among those of the training patients."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from app.specs.outcome_spec import OutcomeSpec
from app.specs.thresholds import Threshold
from engine.kernels import Floats


class Percentiles:
    """Looks probabilities up in a version's tables, which hold equally spaced quantiles."""

    def __init__(self, outcome: OutcomeSpec, tables: Mapping[str, Sequence[float]]) -> None:
        self._tables = {
            threshold._replace(text=""): tables[threshold.text]
            for threshold in outcome.assessed_thresholds()
            if len(tables.get(threshold.text, ())) > 1
        }

    def tables_for(
        self, thresholds: Sequence[Threshold], cause: int
    ) -> list[Sequence[float] | None]:
        """The table of each threshold that is one of the spec's, however it is spelt."""
        return [
            self._tables.get(threshold._replace(text="", cause=cause)) for threshold in thresholds
        ]


def percentile(table: Sequence[float], probability: float) -> float:
    """From 0 to 100. A probability that many patients share has the middle of their ranks."""
    first, stop = bisect_left(table, probability), bisect_right(table, probability)
    position = (first + stop - 1) / 2
    if first == stop and 0 < first < len(table):
        position = first - (table[first] - probability) / (table[first] - table[first - 1])
    return round(100 * min(max(position / (len(table) - 1), 0), 1), 1)


def recalibrated(
    outcome: OutcomeSpec, tables: Mapping[str, Sequence[float]], before: Floats, after: Floats
) -> dict[str, list[float]]:
    """Pass the tables through a recalibration's map of the CDF, which keeps every rank."""
    mapped = {}
    for threshold in (t for t in outcome.assessed_thresholds() if t.text in tables):
        risks = np.array(tables[threshold.text])
        cdf = np.interp(1 - risks if threshold.is_complement else risks, before, after)
        mapped[threshold.text] = (1 - cdf if threshold.is_complement else cdf).tolist()
    return mapped
