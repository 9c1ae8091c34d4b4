"""The source of a file's predictions: one version, local or remote, and one question for it."""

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
    """A version whose two functions predict encoded rows. Any number of threads may call them."""

    spec: Spec
    is_censored: bool
    features: Sequence[Feature]
    predictions: Callable[[Floats], Sequence[Entry]]
    arrays: Callable[[Floats], PredictionArrays]
    n_threads: int
    example: Entry  # with its arrays, it shows writers their columns
    example_arrays: PredictionArrays


def typical_row(features: Sequence[Feature]) -> Floats:
    """(1, features): a patient whom any version can predict."""
    return np.array([[feature.typical_number() for feature in features]])
