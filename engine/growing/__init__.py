"""From a cohort to a forest: a node's scores, its split, one tree, pruning, and all trees."""

from engine.growing.whole_forest import grow_forest

__all__ = ["grow_forest"]
