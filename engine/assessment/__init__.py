"""How good predictions are: scores, calibration, importance, cross-validation and tuning."""

from engine.assessment import calibration
from engine.assessment.guided_importance import guided_importance
from engine.assessment.held_out import cross_validate, score_new_rows, score_out_of_bag
from engine.assessment.importance import permutation_importance
from engine.assessment.row_scores import LEVELS, Questions, RowScores, Scale, crps_ignoring_features
from engine.assessment.sample_statistics import Estimate, Sample
from engine.assessment.threshold_events import Events, find_events
from engine.assessment.tuning import Tuning, expected_steps, tune

__all__ = [
    "LEVELS",
    "Estimate",
    "Events",
    "Questions",
    "RowScores",
    "Sample",
    "Scale",
    "Tuning",
    "calibration",
    "cross_validate",
    "crps_ignoring_features",
    "expected_steps",
    "find_events",
    "guided_importance",
    "permutation_importance",
    "score_new_rows",
    "score_out_of_bag",
    "tune",
]
