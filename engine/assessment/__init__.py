"""How good predictions are: scores, calibration, importance, cross-validation and tuning."""

from engine.assessment import calibration
from engine.assessment.held_out import cross_validate, score_new_rows, score_out_of_bag
from engine.assessment.importance import permutation_importance
from engine.assessment.row_scores import LEVELS, Questions, RowScores, Scale, crps_ignoring_features
from engine.assessment.sample_statistics import Estimate, Sample
from engine.assessment.threshold_events import Events, find_events
from engine.assessment.tuning import Candidate, settings_to_try, tune

__all__ = [
    "LEVELS",
    "Candidate",
    "Estimate",
    "Events",
    "Questions",
    "RowScores",
    "Sample",
    "Scale",
    "calibration",
    "cross_validate",
    "crps_ignoring_features",
    "find_events",
    "permutation_importance",
    "score_new_rows",
    "score_out_of_bag",
    "settings_to_try",
    "tune",
]
