"""One version of a model, wherever it is, with a question for it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from app.datasets.summaries import Feature
from app.models.prediction_arrays import PredictionArrays
from app.specs.spec import Spec
from engine.kernels import Floats

Entry = Mapping[str, Any]
"""A prediction, as the API gives it."""


class Source(NamedTuple):
    """Its two functions take rows as the forest does, and any number of threads may call them."""

    spec: Spec
    is_censored: bool
    features: Sequence[Feature]
    predictions: Callable[[Floats], Sequence[Entry]]
    figures: Callable[[Floats], PredictionArrays]
    n_threads: int
    example: Entry  # with its figures, it shows writers their columns
    example_figures: PredictionArrays


def typical_row(features: Sequence[Feature]) -> Floats:
    """(1, features): a patient whom any version can predict."""
    return np.array([[feature.typical_number() for feature in features]])
