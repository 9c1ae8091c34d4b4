"""Wilcoxon random forests: arrays in, arrays out. Only the names here are public."""

from engine.errors import ForestError
from engine.forest import WilcoxonForest, WilcoxonTree

__all__ = ["ForestError", "WilcoxonForest", "WilcoxonTree"]
