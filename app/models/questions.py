"""Checking what is asked of a version."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.datasets.encoding.encoder import Encoder
from app.datasets.encoding.history import HistoryEncoder
from app.errors import Fault, InputError, listed, quoted
from app.models.details import Details
from app.models.predictions import Question
from app.specs.thresholds import parse_threshold
from app.tables.results import format_number
from engine.predicting import Predictor, why_not_event_free


def parse_question(
    details: Details,
    predictor: Predictor,
    levels: Sequence[float],
    thresholds: Sequence[str] | None,
    cdf: bool,
    confidence: float | None,
    cause: str | None,
    event_free_until: float | None,
) -> Question:
    """Return the question, or raise `InputError` with all that the version cannot answer."""
    outcome = details.spec.outcome
    faults = [
        Fault(f"quantiles.{at}", f"a level must lie between 0 and 1, like 0.9, not {level}.")
        for at, level in enumerate(levels)
        if not 0 < level < 1
    ]
    parsed = []
    for at, text in enumerate(outcome.thresholds if thresholds is None else thresholds):
        try:
            parsed.append(parse_threshold(text, outcome.levels))
        except ValueError as error:
            faults.append(Fault(f"thresholds.{at}", str(error)))
    if confidence is not None:
        faults += _of_confidence(why_no_intervals(details, predictor), confidence, event_free_until)
    if cause is not None:
        faults += _of_cause(outcome.causes, cause, levels)
    if event_free_until is not None:
        reason = None if outcome.is_time else "this model's outcome is not a time to an event."
        if reason := reason or why_not_event_free(predictor.forest.outcome, event_free_until):
            faults.append(Fault("event_free_until", reason))
    if faults:
        raise InputError("The request cannot be answered.", faults)
    return Question(
        np.array(levels, dtype=np.float64),
        np.array([threshold.value for threshold in parsed], dtype=np.float64),
        np.array([threshold.is_strict for threshold in parsed], dtype=bool),
        0 if cause is None else outcome.causes.index(cause) + 1,
        event_free_until,
        thresholds=parsed,
        with_cdf=cdf,
        confidence=confidence,
    )


def why_no_intervals(details: Details, predictor: Predictor) -> str | None:
    """Why a version gives no confidence intervals, if it gives none."""
    history = details.spec.history
    if history and details.spec.outcome.is_time and not history.landmark_column:
        return "there are no confidence intervals for a time to an event from each visit."
    return predictor.why_no_intervals


def with_horizon(encoder: Encoder, thresholds: Sequence[str] | None, horizon: float) -> list[str]:
    """Add the risk by a horizon to the thresholds."""
    assert isinstance(encoder, HistoryEncoder)
    if reason := encoder.why_not_horizon(horizon):
        raise InputError("The request cannot be answered.", [Fault("horizon", reason)])
    asked = encoder.spec.outcome.thresholds if thresholds is None else thresholds
    return list(dict.fromkeys([*asked, f"<={format_number(horizon)}"]))


def _of_confidence(
    why_not: str | None, level: float, event_free_until: float | None
) -> Iterator[Fault]:
    if not 0 < level < 1:
        yield Fault("confidence", f"it must lie between 0 and 1, like 0.95, not {level}.")
    elif why_not:
        yield Fault("confidence", why_not)
    elif event_free_until is not None:
        yield Fault("confidence", "there are no confidence intervals with `event_free_until`.")


def _of_cause(causes: list[str], cause: str, levels: Sequence[float]) -> Iterator[Fault]:
    if not causes:
        yield Fault("cause", "this model has no competing risks.")
    elif cause not in causes:
        yield Fault("cause", f"{quoted(cause)} is not one of the causes: {listed(causes)}.")
    elif levels:
        yield Fault("quantiles", "one cause has no quantiles, since it may never happen.")
