"""One version of a model, wherever it is, with a question for it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from app.datasets.summaries import Feature
from app.models.figures import Figures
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
    figures: Callable[[Floats], Figures]
    n_threads: int
