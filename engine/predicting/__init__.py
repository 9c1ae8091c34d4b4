"""From a stored forest to answers: predictors, distributions, intervals and warnings."""

from engine.predicting.answers import Answers, Flagged, Query, answer, widest_bounds
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.checks import checks_for, few_patients, flag_all, prediction_checks
from engine.predicting.conditioning import why_not_event_free
from engine.predicting.distributions import StepCdf
from engine.predicting.follow_up_checks import changing_features_warning, time_origin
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
    "changing_features_warning",
    "checks_for",
    "few_patients",
    "flag_all",
    "load_predictor",
    "prediction_checks",
    "time_origin",
    "tree_rules",
    "why_not_event_free",
    "widest_bounds",
]
