"""How good predictions are: scores, calibration, importance, cross-validation and tuning."""

from engine.assessment import calibration
from engine.assessment.calibration_tests import (
    CalibrationTest,
    correlation_within_patients,
    fit_pit_normal,
    intercept_and_slope,
)
from engine.assessment.censoring_model import CensoringModel, reverse_kaplan_meier
from engine.assessment.cluster_robust import (
    ClusteredSample,
    Estimate,
    count_patients,
    logits_of,
    patient_weights,
)
from engine.assessment.cluster_size import informative_cluster_size
from engine.assessment.concordance import concordance
from engine.assessment.held_out import cross_validate, score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import forest_importance
from engine.assessment.importance_by_tree import Importance, permutation_importance
from engine.assessment.ipcw import IpcwWeights, ipcw_weights
from engine.assessment.metrics import out_of_bag_importance
from engine.assessment.recalibration import KnownRows, cross_validate_map, fit_map
from engine.assessment.row_scores import (
    INTERVALS,
    LEVELS,
    RowScores,
    ScoringOptions,
    crps_ignoring_features,
    observed_results,
)
from engine.assessment.scored_range import Grid, ScoredRange
from engine.assessment.threshold_events import Events, find_events
from engine.assessment.tuning.search import Tuning, expected_steps, tune

__all__ = [
    "INTERVALS",
    "LEVELS",
    "CalibrationTest",
    "CensoringModel",
    "ClusteredSample",
    "Estimate",
    "Events",
    "Grid",
    "Importance",
    "IpcwWeights",
    "KnownRows",
    "RowScores",
    "ScoredRange",
    "ScoringOptions",
    "Tuning",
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
    "fit_pit_normal",
    "forest_importance",
    "informative_cluster_size",
    "intercept_and_slope",
    "ipcw_weights",
    "logits_of",
    "observed_results",
    "out_of_bag_importance",
    "patient_weights",
    "permutation_importance",
    "reverse_kaplan_meier",
    "score_new_rows",
    "score_out_of_bag",
    "tune",
]
