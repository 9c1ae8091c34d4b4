"""How good predictions are: scores, calibration, importance, cross-validation and tuning."""

from engine.assessment import calibration
from engine.assessment.allowance import Allowance, allow_for_limits
from engine.assessment.harrell import concordance
from engine.assessment.headlines import out_of_bag_importance
from engine.assessment.held_out import cross_validate, score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import forest_importance
from engine.assessment.importance_by_tree import Importance, permutation_importance
from engine.assessment.map_fitting import KnownRows, cross_validate_map, fit_map
from engine.assessment.recalibration import (
    Test,
    correlation_within_patients,
    intercept_and_slope,
    recalibrate,
)
from engine.assessment.row_scores import (
    INTERVALS,
    LEVELS,
    Questions,
    RowScores,
    crps_ignoring_features,
    observed_results,
)
from engine.assessment.sample_statistics import (
    Estimate,
    Sample,
    count_patients,
    logits_of,
    patient_weights,
)
from engine.assessment.scale import Grid, Scale
from engine.assessment.telling import Telling, overall_chances
from engine.assessment.threshold_events import Events, find_events
from engine.assessment.tuning.search import Tuning, expected_steps, tune
from engine.assessment.visits import tilt_of_visits

__all__ = [
    "INTERVALS",
    "LEVELS",
    "Allowance",
    "Estimate",
    "Events",
    "Grid",
    "Importance",
    "KnownRows",
    "Questions",
    "RowScores",
    "Sample",
    "Scale",
    "Telling",
    "Test",
    "Tuning",
    "allow_for_limits",
    "calibration",
    "concordance",
    "correlation_within_patients",
    "count_patients",
    "cross_validate",
    "cross_validate_map",
    "crps_ignoring_features",
    "expected_steps",
    "find_events",
    "fit_map",
    "forest_importance",
    "intercept_and_slope",
    "logits_of",
    "observed_results",
    "out_of_bag_importance",
    "overall_chances",
    "patient_weights",
    "permutation_importance",
    "recalibrate",
    "score_new_rows",
    "score_out_of_bag",
    "tilt_of_visits",
    "tune",
]
