"""What is stored of a forest, and the checks that make it safe to read."""

from engine.model.leaf_ranges import possible_ranges
from engine.model.stored_forest import CdfMap, StoredForest

__all__ = ["CdfMap", "StoredForest", "possible_ranges"]
