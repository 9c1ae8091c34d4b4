"""PredictionArrays, put into the words and the shape of a prediction."""

import math
from typing import Literal

import numpy as np

from app.models.prediction_arrays import PredictionArrays
from app.models.predictions import ConfidenceInterval, Prediction, Probability, Quantile, Question
from app.specs.spec import OutcomeSpec
from app.specs.thresholds import Threshold
from app.tables.results import format_number
from engine.data import ABOVE, BELOW, EXACT

COMPARATORS: dict[int, Literal["<", ">"] | None] = {BELOW: "<", EXACT: None, ABOVE: ">"}


def quantile_text(value: float, side: int, outcome: OutcomeSpec) -> str:
    """A quantile, ready to show."""
    if outcome.levels:
        return outcome.levels[int(value)]
    is_unreached = side == ABOVE and outcome.event
    return ("not reached by " if is_unreached else COMPARATORS[side] or "") + format_number(value)


def interval_end(value: float, outcome: OutcomeSpec) -> float | str | None:
    """An end of a quantile's confidence interval. None is open."""
    if labels := outcome.levels:
        return labels[int(min(max(value, 0), len(labels) - 1))]
    return value if math.isfinite(value) else None


class Formatter:
    """Makes one version's predictions."""

    def __init__(self, name: str, number: int, outcome: OutcomeSpec) -> None:
        self._name, self._number, self._outcome = name, number, outcome

    def predictions(
        self, figures: PredictionArrays, question: Question, confidence_warning: str | None
    ) -> list[Prediction]:
        """One for each row."""
        levels, values, sides = (
            part.tolist() for part in (question.levels, figures.quantiles, figures.censoring)
        )
        bounds, means = (
            figures.bounds.tolist(),
            None if figures.means is None else figures.means.tolist(),
        )
        predictions: list[Prediction] = [
            {
                "model": self._name,
                "version": self._number,
                "unit": self._outcome.unit,
                "quantiles": list(map(self._quantile, levels, values[row], sides[row])),
                "probabilities": list(map(_probability, question.thresholds, bounds[row])),
                "mean": None if means is None else means[row],
                "cdf": figures.cdfs[row] if figures.cdfs else None,
                "levels": None,
                "effective_neighbours": round(neighbours, 1),
                "warnings": [*figures.warnings[row]],
                "confidence_warning": confidence_warning,
            }
            for row, neighbours in enumerate(figures.neighbours.tolist())
        ]
        if figures.masses is not None:
            for prediction, masses in zip(predictions, figures.masses.tolist(), strict=True):
                pairs = zip(self._outcome.levels or (), masses, strict=True)
                prediction["levels"] = [{"level": label, "probability": p} for label, p in pairs]
        if question.confidence is not None:
            self._add_intervals(predictions, figures, question.confidence)
        return predictions

    def _add_intervals(
        self, predictions: list[Prediction], figures: PredictionArrays, confidence: float
    ) -> None:
        def interval(lower: float | str | None, upper: float | str | None) -> ConfidenceInterval:
            return {"confidence": confidence, "lower": lower, "upper": upper}

        of_quantiles, of_events = (
            np.asarray(part).tolist()
            for part in (figures.quantile_intervals, figures.probability_intervals)
        )
        for row, prediction in enumerate(predictions):
            for quantile, ends in zip(prediction["quantiles"], of_quantiles[row], strict=True):
                quantile["confidence_interval"] = interval(
                    *(interval_end(end, self._outcome) for end in ends)
                )
            for event, ends in zip(prediction["probabilities"], of_events[row], strict=True):
                event["confidence_interval"] = None if event["bounds"] else interval(*ends)

    def _quantile(self, level: float, value: float, side: int) -> Quantile:
        text = quantile_text(value, side, self._outcome)
        shown = text if self._outcome.levels else value
        return {"level": level, "value": shown, "comparator": COMPARATORS[side], "text": text}


def _probability(threshold: Threshold, bounds: list[float]) -> Probability:
    least, most = bounds
    if least == most:
        return {"threshold": threshold.text, "probability": least, "bounds": None}
    return {"threshold": threshold.text, "probability": None, "bounds": (least, most)}
