"""From a stored forest to answers: predictors, distributions, intervals and warnings."""

from engine.predicting.answers import Answers, Flagged, Query, answer, widest_bounds
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.checks import few_patients, flag_all, prediction_checks
from engine.predicting.distributions import StepCdf
from engine.predicting.loading import load_predictor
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
    "few_patients",
    "flag_all",
    "load_predictor",
    "prediction_checks",
    "tree_rules",
    "widest_bounds",
]
