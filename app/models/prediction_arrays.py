"""The numbers of many predictions, in columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from app.models.inputs import PredictionWarning
from app.models.predictions import Cdf, Question
from app.specs.spec import OutcomeSpec
from engine.data import ABOVE, BELOW, EXACT
from engine.kernels import Censoring, Floats, Integers
from engine.predicting import Distributions


class PredictionArrays(NamedTuple):
    """One row for each patient. What was not asked for, or does not exist, is None."""

    quantiles: Floats  # (rows, levels); for an ordinal outcome, places in the scale
    censoring: Censoring  # (rows, levels)
    bounds: Floats  # (rows, thresholds, 2) equal where the probability is known
    neighbours: Floats
    warnings: list[list[PredictionWarning]]
    means: Floats | None = None
    masses: Floats | None = None  # (rows, an ordinal outcome's levels)
    cdfs: list[Cdf] | None = None
    quantile_intervals: Floats | None = None  # (rows, levels, 2)
    probability_intervals: Floats | None = None  # (rows, thresholds, 2)

    @classmethod
    def join(cls, blocks: Sequence["PredictionArrays"]) -> "PredictionArrays":
        """Blocks of rows, end to end."""
        return cls._make(
            parts[0] and [item for part in parts for item in part]
            if not isinstance(parts[0], np.ndarray)
            else np.concatenate(parts)
            for parts in zip(*blocks, strict=True)
        )

    def take(self, rows: Integers) -> "PredictionArrays":
        """Some rows, perhaps several times each."""
        parts: list[Any] = list(self)
        return PredictionArrays._make(
            part[rows] if isinstance(part, np.ndarray) else part and [part[row] for row in rows]
            for part in parts
        )


def summarise(
    block: Distributions, question: Question, outcome: OutcomeSpec, has_mean: bool
) -> PredictionArrays:
    """What a block of distributions says to a question, but for warnings and intervals."""
    masses = cdfs = None
    if outcome.levels:
        complete = np.zeros((len(block), len(outcome.levels)))
        for row in range(len(block)):
            places, _, cumulative = block.row(row)
            complete[row, places.astype(np.int64)] = cumulative
        complete = np.maximum.accumulate(complete, axis=1)
        masses = np.diff(complete, prepend=0)
        if question.with_cdf:
            cdfs = [_plain_cdf(outcome.levels, own) for own in complete.tolist()]
    elif question.with_cdf:
        cdfs = [_cdf(*block.row(row), outcome, has_mean) for row in range(len(block))]
    return PredictionArrays(
        *block.quantiles(question.levels),
        of_events(block.cdf_bounds(question.values, question.is_strict), question),
        block.weights.effective_neighbours,
        [[] for _ in range(len(block))],
        block.means() if has_mean else None,
        masses,
        cdfs,
    )


def of_events(of_cdf: Floats, question: Question) -> Floats:
    """Turn (rows, thresholds, 2) ends for the CDF into those for each threshold, in place."""
    for t, threshold in enumerate(question.thresholds):
        if threshold.is_complement:
            of_cdf[:, t] = 1 - of_cdf[:, t, ::-1]
    return of_cdf


def _plain_cdf(values: list[float] | list[str], probabilities: list[float]) -> Cdf:
    return {
        "below": None,
        "values": values,
        "probabilities": probabilities,
        "above": None,
        "gaps": [],
    }


def _cdf(
    values: Floats, sides: Censoring, cumulative: Floats, outcome: OutcomeSpec, is_exact: bool
) -> Cdf:
    if is_exact:
        return _plain_cdf(values.tolist(), cumulative.tolist())
    cdf = _plain_cdf(values[sides == EXACT].tolist(), cumulative[sides == EXACT].tolist())
    masses = np.diff(cumulative, prepend=0)
    if sides[0] == BELOW:
        cdf["below"] = {"limit": values.item(0), "probability": masses.item(0)}
    elif outcome.lower_limit is not None:
        cdf["below"] = {"limit": outcome.lower_limit, "probability": 0.0}
    if sides[-1] == ABOVE:
        cdf["above"] = {"limit": values.item(-1), "probability": masses.item(-1)}
    elif outcome.upper_limit is not None:
        cdf["above"] = {"limit": outcome.upper_limit, "probability": 0.0}
    cdf["gaps"] = [
        {"above": values.item(k), "below": values.item(k + 1), "probability": masses.item(k + 1)}
        for k in np.flatnonzero((sides[1:] == BELOW) & (masses[1:] > 0)).tolist()
    ]
    return cdf
