"""From a stored forest to answers: weights, distributions, intervals and a tree's rules."""

from engine.predicting.censoring_forests import MIN_UNCENSORED_PROBABILITY, CensoringForests
from engine.predicting.confidence import LittleBags, why_intervals_fall_short, why_no_intervals
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import OutOfBag, Predictor
from engine.predicting.rules import Condition, tree_rules

__all__ = [
    "MIN_UNCENSORED_PROBABILITY",
    "CensoringForests",
    "Condition",
    "Distributions",
    "LittleBags",
    "OutOfBag",
    "Predictor",
    "tree_rules",
    "why_intervals_fall_short",
    "why_no_intervals",
]
