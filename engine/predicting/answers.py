"""A query about a block of rows, its answers, and the interface of the checks on them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from engine.kernels.dtypes import Booleans, Censoring, Floats, Integers
from engine.predicting.conditioning import given_event_free
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor
from engine.predicting.weights import NOBODY, LeftOut
from engine.warnings import ForestWarning


@dataclass(frozen=True, eq=False)
class Query:
    """The quantiles and the probabilities that are wanted for each row."""

    levels: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))
    is_strict: Booleans = field(default_factory=lambda: np.empty(0, bool))  # P(Y < value)
    cause: int = 0  # the number of the one whose cumulative incidence is wanted; 0 is any
    event_free_until: float | None = None

    def threshold_text(self, index: int) -> str:
        """Format a threshold for a warning, such as "<50"."""
        return f"{'<' if self.is_strict[index] else '<='}{self.values[index]:.15g}"

    def of_event(self, index: int, least: float, most: float) -> tuple[float, float]:
        """Turn bounds on the CDF into bounds on the event that `threshold_text` names."""
        return least, most


class Answers(NamedTuple):
    """One block's answers, with the inputs that the checks need."""

    keys: Integers
    query: Query
    distributions: Distributions
    quantiles: Floats  # (rows, levels)
    censoring: Censoring  # (rows, levels) of the quantiles
    bounds: Floats  # (rows, values, 2) of the CDF; equal where it is known


class Flagged(NamedTuple):
    """The rows that a check flags. Their warnings are built lazily, when they are shown."""

    is_flagged: Booleans
    warnings_of: Callable[[int], Iterable[ForestWarning]]
    bounds: Floats | None = None  # the answers' bounds, where the check has widened any


Check = Callable[[Answers], Flagged]


def widest_bounds(answers: Answers, flags: Iterable[Flagged]) -> Floats:
    """(rows, values, 2): the bounds that hold the truth, as far as the checks can tell."""
    widest = answers.bounds
    for flagged in flags:
        if flagged.bounds is not None:
            both = np.stack([widest, flagged.bounds])
            widest = np.stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)], axis=-1)
    return widest


def answer(
    predictor: Predictor,
    keys: Integers,
    query: Query,
    left_out: LeftOut = NOBODY,
    cuts: Integers | None = None,
) -> Answers:
    """Answer a query for one block of rows.

    With the ``cuts`` of `needed_cuts`, the distributions hold only what will be read.
    """
    if cuts is None:
        block = predictor.distributions(keys, left_out)
    else:
        block = predictor.distributions_at(keys, cuts, query.levels)
    if query.event_free_until is not None:
        block = given_event_free(block, query.event_free_until)
    bounds = block.incidence_bounds(query.cause, query.values, query.is_strict)
    return Answers(keys, query, block, *block.quantiles(query.levels), bounds)
