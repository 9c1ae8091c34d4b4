"""The numbers of many predictions, in columns."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from app.datasets.encoding.series import elapsed
from app.models.predictions import Cdf, PredictionWarning, Question, Tail
from app.specs.outcome_spec import OutcomeSpec
from engine.kernels import Censoring, Floats, Integers
from engine.predicting import Answers, Flagged, StepCdf, widest_bounds


class PredictionArrays(NamedTuple):
    """One row for each patient. What was not asked for, or does not exist, is None."""

    quantiles: Floats  # (rows, levels); for an ordinal outcome, indices of its levels
    censoring: Censoring  # (rows, levels)
    bounds: Floats  # (rows, thresholds, 2) equal where censoring leaves the probability known
    widest_bounds: Floats  # the same, but widened where a check doubts it
    neighbours: Floats
    warnings: list[list[PredictionWarning]]
    means: Floats | None = None
    masses: Floats | None = None  # (rows, an ordinal outcome's levels)
    cdfs: list[Cdf] | None = None
    quantile_intervals: Floats | None = None  # (rows, levels, 2)
    probability_intervals: Floats | None = None  # (rows, thresholds, 2)
    incidences: Floats | None = None  # (rows, causes, 2, thresholds, 2) `bounds`, then the widest
    incidence_cdfs: list[list[Cdf]] | None = None

    @classmethod
    def join(cls, blocks: Sequence["PredictionArrays"]) -> "PredictionArrays":
        """Concatenate blocks of rows."""
        return cls._make(
            np.concatenate(parts)
            if isinstance(parts[0], np.ndarray)
            else parts[0] and [*chain(*parts)]
            for parts in zip(*blocks, strict=True)
        )

    def take(self, rows: Integers) -> "PredictionArrays":
        """Select rows by index. An index may repeat."""
        parts: list[Any] = list(self)
        return PredictionArrays._make(
            part[rows] if isinstance(part, np.ndarray) else part and [part[row] for row in rows]
            for part in parts
        )

    def counted_from(self, origin: float) -> "PredictionArrays":
        """Subtract a time from every predicted time."""
        if not origin:
            return self
        of_causes = self.incidence_cdfs
        return self._replace(
            quantiles=elapsed(origin, self.quantiles),
            cdfs=self.cdfs and [_counted_from(cdf, origin) for cdf in self.cdfs],
            incidence_cdfs=of_causes
            and [[_counted_from(c, origin) for c in row] for row in of_causes],
        )


def _counted_from(cdf: Cdf, origin: float) -> Cdf:
    tail = cdf["above"]
    above: Tail | None = tail and {**tail, "limit": float(elapsed(origin, tail["limit"]))}
    return {**cdf, "values": elapsed(origin, np.array(cdf["values"])).tolist(), "above": above}


def summarise(
    answers: Answers,
    flags: Sequence[Flagged],
    question: Question,
    outcome: OutcomeSpec,
    has_mean: bool,
) -> PredictionArrays:
    """Collect a block's answers into arrays, as yet without warnings or confidence intervals."""
    block, masses, cdfs = answers.distributions, None, None
    if outcome.levels:
        complete = np.zeros((len(block), len(outcome.levels)))
        for row in range(len(block)):
            indices, _, cumulative = block.row(row)
            complete[row, indices.astype(np.int64)] = cumulative
        complete = np.maximum.accumulate(complete, axis=1)
        masses = np.diff(complete, prepend=0)
        if question.with_cdf:
            cdfs = [_cdf(StepCdf(np.array(outcome.levels), cdf), outcome) for cdf in complete]
    elif question.with_cdf:
        cdfs = [_cdf(block.step_cdf(row), outcome) for row in range(len(block))]
    widest, incidences, incidence_cdfs = widest_bounds(answers, flags), None, None
    if len(block.causes) and not question.cause:
        causes = range(1, len(outcome.causes) + 1)
        incidences = np.stack([_incidence(answers, widest, question, k) for k in causes], axis=1)
        if question.with_cdf:
            rows = range(len(block))
            incidence_cdfs = [
                [_cdf(block.step_cdf(row, k), outcome) for k in causes] for row in rows
            ]
    bounds = of_events(answers.bounds, question)
    return PredictionArrays(
        answers.quantiles,
        answers.censoring,
        bounds,
        bounds if widest is bounds else of_events(widest, question),
        block.weights.effective_neighbours,
        [[] for _ in range(len(block))],
        block.means() if has_mean else None,
        masses,
        cdfs,
        incidences=incidences,
        incidence_cdfs=incidence_cdfs,
    )


def _incidence(answers: Answers, widest: Floats, question: Question, cause: int) -> Floats:
    """One cause's bounds; and the same, widened as far as the checks widened those of any event."""
    bounds = answers.distributions.incidence_bounds(cause, question.values, question.is_strict)
    widened = (bounds + (widest - answers.bounds)).clip(0, 1)
    return np.stack([of_events(bounds, question), of_events(widened, question)], axis=1)


def of_events(of_cdf: Floats, question: Question) -> Floats:
    """Turn (rows, thresholds, 2) bounds on the CDF into bounds on each event, in place."""
    for t, threshold in enumerate(question.thresholds):
        if threshold.is_complement:
            of_cdf[:, t] = 1 - of_cdf[:, t, ::-1]
    return of_cdf


def _cdf(cdf: StepCdf, outcome: OutcomeSpec) -> Cdf:
    return {
        "below": _tail(cdf.below, outcome.lower_limit),
        "values": cdf.values.tolist(),
        "probabilities": cdf.probabilities.tolist(),
        "above": _tail(cdf.above, outcome.upper_limit),
        "gaps": [{"above": low, "below": high, "probability": p} for low, high, p in cdf.gaps],
    }


def _tail(found: tuple[float, float] | None, stated_limit: float | None) -> Tail | None:
    limit, probability = found or (stated_limit, 0.0)
    return None if limit is None else {"limit": limit, "probability": probability}
