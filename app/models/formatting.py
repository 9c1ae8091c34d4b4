"""Formatting of arrays of predictions as the API's JSON objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.datasets.encoding.outcomes import OutcomeKind
from app.models.percentiles import Percentiles, percentile
from app.models.prediction_arrays import PredictionArrays
from app.models.predictions import ConfidenceInterval, Prediction, Probability, Quantile, Question
from app.specs.thresholds import Threshold
from engine.data import COMPARATORS


class Formatter:
    """Formats the predictions of one version."""

    def __init__(
        self,
        name: str,
        number: int,
        outcome: OutcomeKind,
        origin: float | None,
        percentiles: Percentiles,
    ) -> None:
        """``origin`` is the time on which late entry makes every answer conditional, if any."""
        self._name, self._number, self._outcome, self._origin = name, number, outcome, origin
        self._percentiles = percentiles

    def predictions(
        self, arrays: PredictionArrays, question: Question, confidence_warning: str | None
    ) -> list[Prediction]:
        """Format one prediction for each row."""
        levels, values = question.levels.tolist(), arrays.quantiles.tolist()
        sides, bounds = arrays.censoring.tolist(), arrays.bounds.tolist()
        widest = arrays.widest_bounds.tolist()
        means = None if arrays.means is None else arrays.means.tolist()
        event_free_until, tables = question.event_free_until, self._tables(question, question.cause)
        if self._origin is not None:
            event_free_until = max(self._origin, event_free_until or 0)
        predictions: list[Prediction] = [
            {
                "model": self._name,
                "version": self._number,
                "unit": self._outcome.spec.unit,
                "quantiles": list(map(self._quantile, levels, values[row], sides[row])),
                "probabilities": list(
                    map(_probability, question.thresholds, tables, bounds[row], widest[row])
                ),
                "mean": None if means is None else means[row],
                "cdf": arrays.cdfs[row] if arrays.cdfs else None,
                "levels": None,
                "causes": None,
                "event_free_until": event_free_until,
                "effective_neighbours": round(neighbours, 1),
                "warnings": [*arrays.warnings[row]],
                "confidence_warning": confidence_warning,
            }
            for row, neighbours in enumerate(arrays.neighbours.tolist())
        ]
        if arrays.masses is not None:
            for prediction, masses in zip(predictions, arrays.masses.tolist(), strict=True):
                pairs = zip(self._outcome.spec.levels or (), masses, strict=True)
                prediction["levels"] = [{"level": label, "probability": p} for label, p in pairs]
        if arrays.incidences is not None:
            self._add_causes(predictions, arrays, question)
        if question.confidence is not None:
            self._add_intervals(predictions, arrays, question.confidence)
        return predictions

    def _tables(self, question: Question, cause: int) -> list[Sequence[float] | None]:
        """A risk given no event so far is not comparable with the training patients' risks."""
        if question.event_free_until:
            return [None] * len(question.thresholds)
        return self._percentiles.tables_for(question.thresholds, cause)

    def _add_causes(
        self, predictions: list[Prediction], arrays: PredictionArrays, question: Question
    ) -> None:
        incidences, cdfs = np.asarray(arrays.incidences).tolist(), arrays.incidence_cdfs
        for row, prediction in enumerate(predictions):
            prediction["causes"] = [
                {
                    "cause": cause,
                    "probabilities": list(
                        map(
                            _probability,
                            question.thresholds,
                            self._tables(question, k + 1),
                            *incidences[row][k],
                        )
                    ),
                    "cdf": cdfs[row][k] if cdfs else None,
                }
                for k, cause in enumerate(self._outcome.spec.causes)
            ]

    def _add_intervals(
        self, predictions: list[Prediction], arrays: PredictionArrays, confidence: float
    ) -> None:
        def interval(lower: float | str | None, upper: float | str | None) -> ConfidenceInterval:
            return {"confidence": confidence, "lower": lower, "upper": upper}

        of_quantiles = np.asarray(arrays.quantile_intervals).tolist()
        of_events = np.asarray(arrays.probability_intervals).tolist()
        for row, prediction in enumerate(predictions):
            for quantile, ends in zip(prediction["quantiles"], of_quantiles[row], strict=True):
                quantile["confidence_interval"] = interval(*map(self._outcome.value, ends))
            for event, ends in zip(prediction["probabilities"], of_events[row], strict=True):
                event["confidence_interval"] = (
                    None if event["probability"] is None else interval(*ends)
                )

    def _quantile(self, level: float, value: float, side: int) -> Quantile:
        shown: Any = self._outcome.value(value)
        text = self._outcome.text(value, side)
        return {"level": level, "value": shown, "comparator": COMPARATORS[side], "text": text}


def _probability(
    threshold: Threshold, table: Sequence[float] | None, bounds: list[float], widest: list[float]
) -> Probability:
    least, most = widest
    return {
        "threshold": threshold.text,
        "probability": bounds[0] if bounds[0] == bounds[1] else None,
        "bounds": None if least == most else (least, most),
        "percentile": percentile(table, bounds[0]) if table and bounds[0] == bounds[1] else None,
    }
