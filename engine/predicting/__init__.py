"""From a stored forest to answers: predictors, distributions, intervals and warnings."""

from engine.predicting.answers import Answers, Flagged, Query, answer
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.checks import prediction_checks
from engine.predicting.distributions import StepCdf
from engine.predicting.loading import predictor_from_arrays
from engine.predicting.predictor import Predictor
from engine.predicting.recalibrated import RecalibratedPredictor
from engine.predicting.rules import Condition, tree_rules

__all__ = [
    "Answers",
    "CensoringForests",
    "Condition",
    "Flagged",
    "Predictor",
    "Query",
    "RecalibratedPredictor",
    "StepCdf",
    "answer",
    "prediction_checks",
    "predictor_from_arrays",
    "tree_rules",
]
