"""What is stored of a forest, and the checks that make it safe to read."""

from engine.model.stored_forest import StoredForest

__all__ = ["StoredForest"]
