"""Wilcoxon random forests: arrays in, arrays out. Only the names here are public."""

from typing import TYPE_CHECKING, Any

from engine.errors import ForestError

if TYPE_CHECKING:
    from engine.forest import WilcoxonForest, WilcoxonTree

__all__ = ["ForestError", "WilcoxonForest", "WilcoxonTree"]


def __getattr__(name: str) -> Any:
    """The estimators are imported on first use, so that predicting imports nothing of training."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from engine import forest

    return getattr(forest, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
