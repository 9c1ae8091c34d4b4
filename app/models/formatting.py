"""Distributions, put into the words and numbers of a prediction."""

import math
from typing import Literal

import numpy as np

from app.models.details import Details
from app.models.predictions import (
    Cdf,
    ConfidenceInterval,
    LevelProbability,
    Prediction,
    Probability,
    Quantile,
    Question,
)
from app.specs.thresholds import Threshold
from app.tables.results import format_number
from engine.data import ABOVE, BELOW, EXACT
from engine.kernels import Censoring, Floats
from engine.predicting import Distributions, LittleBags

_COMPARATORS: dict[int, Literal["<", ">"] | None] = {BELOW: "<", EXACT: None, ABOVE: ">"}


class Formatter:
    """Puts one version's distributions into words and numbers."""

    def __init__(self, name: str, number: int, details: Details) -> None:
        self._name, self._number, self._outcome = name, number, details.spec.outcome
        self._has_mean = details.outcome_type == "numeric"
        # The answers of such a version may gain fields, but those that it had stay as they were.
        self._is_format_1 = "guide" not in details.parameters

    def predictions(self, block: Distributions, question: Question) -> list[Prediction]:
        """One prediction for each row of a block."""
        levels = question.levels.tolist()
        values, sides = (part.tolist() for part in block.quantiles(question.levels))
        bounds = block.cdf_bounds(question.values, question.is_strict).tolist()
        means = block.means().tolist() if self._has_mean else [None] * len(block)
        return [
            {
                "model": self._name,
                "version": self._number,
                "unit": self._outcome.unit,
                "quantiles": list(map(self._quantile, levels, values[row], sides[row])),
                "probabilities": list(map(_probability, question.thresholds, bounds[row])),
                "mean": means[row],
                "cdf": self._cdf(block, row) if question.with_cdf else None,
                "levels": self._levels(block, row) if self._outcome.levels else None,
                "effective_neighbours": round(neighbours, 1),
                "warnings": [],
                "confidence_warning": None,
            }
            for row, neighbours in enumerate(block.weights.effective_neighbours.tolist())
        ]

    def add_intervals(
        self, predictions: list[Prediction], bags: LittleBags, question: Question
    ) -> None:
        """Give each quantile and probability its confidence interval."""
        of_quantiles = np.stack(bags.of_quantiles(question.levels), axis=-1).tolist()
        of_cdf = np.stack(bags.of_cdf(question.values, question.is_strict), axis=-1).tolist()

        def interval(lower: float | str | None, upper: float | str | None) -> ConfidenceInterval:
            return {"confidence": bags.confidence, "lower": lower, "upper": upper}

        for row, prediction in enumerate(predictions):
            for quantile, ends in zip(prediction["quantiles"], of_quantiles[row], strict=True):
                quantile["confidence_interval"] = interval(*map(self._end, ends))
            events = zip(prediction["probabilities"], question.thresholds, of_cdf[row], strict=True)
            for event, threshold, ends in events:
                is_known = event["probability"] is not None
                event["confidence_interval"] = (
                    interval(*_of_event(threshold, ends)) if is_known else None
                )

    def add_confidence_warning(self, predictions: list[Prediction], reason: str | None) -> None:
        """Say why the confidence intervals may be too narrow, if they may."""
        for prediction in predictions:
            prediction["confidence_warning"] = reason
            if reason and not self._is_format_1:
                prediction["warnings"].append(
                    {"code": "intervals_too_narrow", "feature": None, "message": reason}
                )

    def _end(self, value: float) -> float | str | None:
        if labels := self._outcome.levels:
            return labels[int(min(max(value, 0), len(labels) - 1))]
        return value if math.isfinite(value) else None

    def _quantile(self, level: float, value: float, side: int) -> Quantile:
        if labels := self._outcome.levels:
            label = labels[int(value)]
            return {"level": level, "value": label, "comparator": None, "text": label}
        comparator = _COMPARATORS[side]
        is_unreached = side == ABOVE and self._outcome.event
        text = ("not reached by " if is_unreached else comparator or "") + format_number(value)
        return {"level": level, "value": value, "comparator": comparator, "text": text}

    def _ordinal_cdf(self, block: Distributions, row: int) -> Floats:
        places, _, cumulative = block.row(row)
        complete = np.zeros(len(self._outcome.levels or ()))
        complete[places.astype(np.int64)] = cumulative
        return np.maximum.accumulate(complete)

    def _levels(self, block: Distributions, row: int) -> list[LevelProbability]:
        masses = np.diff(self._ordinal_cdf(block, row), prepend=0).tolist()
        pairs = zip(self._outcome.levels or (), masses, strict=True)
        return [{"level": label, "probability": mass} for label, mass in pairs]

    def _cdf(self, block: Distributions, row: int) -> Cdf:
        cdf: Cdf = {"below": None, "values": [], "probabilities": [], "above": None, "gaps": []}
        if labels := self._outcome.levels:
            cdf["values"], cdf["probabilities"] = labels, self._ordinal_cdf(block, row).tolist()
            return cdf
        values, sides, cumulative = block.row(row)
        if not self._has_mean:
            self._add_limits(cdf, values, sides, np.diff(cumulative, prepend=0))
            values, cumulative = values[sides == EXACT], cumulative[sides == EXACT]
        cdf["values"], cdf["probabilities"] = values.tolist(), cumulative.tolist()
        return cdf

    def _add_limits(self, cdf: Cdf, values: Floats, sides: Censoring, masses: Floats) -> None:
        if sides[0] == BELOW:
            cdf["below"] = {"limit": values.item(0), "probability": masses.item(0)}
        elif self._outcome.lower_limit is not None:
            cdf["below"] = {"limit": self._outcome.lower_limit, "probability": 0.0}
        if sides[-1] == ABOVE:
            cdf["above"] = {"limit": values.item(-1), "probability": masses.item(-1)}
        elif self._outcome.upper_limit is not None:
            cdf["above"] = {"limit": self._outcome.upper_limit, "probability": 0.0}
        cdf["gaps"] = [
            {
                "above": values.item(k),
                "below": values.item(k + 1),
                "probability": masses.item(k + 1),
            }
            for k in np.flatnonzero((sides[1:] == BELOW) & (masses[1:] > 0)).tolist()
        ]


def _of_event(threshold: Threshold, of_cdf: list[float]) -> tuple[float, float]:
    least, most = of_cdf
    return (1 - most, 1 - least) if threshold.is_complement else (least, most)


def _probability(threshold: Threshold, bounds: list[float]) -> Probability:
    least, most = _of_event(threshold, bounds)
    if least == most:
        return {"threshold": threshold.text, "probability": least, "bounds": None}
    return {"threshold": threshold.text, "probability": None, "bounds": (least, most)}
