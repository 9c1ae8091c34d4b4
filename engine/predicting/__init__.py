"""From a stored forest to answers: weights, distributions, intervals and a tree's rules."""

from engine.predicting.confidence import LittleBags, why_intervals_fall_short, why_no_intervals
from engine.predicting.distributions import Distributions
from engine.predicting.limit_forests import LEAST_CHANCE, LimitForests
from engine.predicting.predictor import OutOfBag, Predictor
from engine.predicting.rules import Condition, tree_rules

__all__ = [
    "LEAST_CHANCE",
    "Condition",
    "Distributions",
    "LimitForests",
    "LittleBags",
    "OutOfBag",
    "Predictor",
    "tree_rules",
    "why_intervals_fall_short",
    "why_no_intervals",
]
