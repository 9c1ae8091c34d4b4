"""How good predictions are: scores, IPCW, calibration, importance, cross-validation and tuning."""

from engine.assessment import calibration
from engine.assessment.calibration_tests import (
    CalibrationTest,
    correlation_within_patients,
    fit_pit_normal,
    intercept_and_slope,
)
from engine.assessment.censoring_models import censoring_model_for
from engine.assessment.cluster_robust import (
    ClusteredSample,
    clipped_logits,
    count_patients,
    informative_cluster_size,
    patient_weights,
)
from engine.assessment.concordance import concordance_index
from engine.assessment.held_out import cross_validate, score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import importance
from engine.assessment.importance_by_tree import Importance
from engine.assessment.ipcw import CensoringModel, Events, IpcwWeights, ipcw_weights
from engine.assessment.kaplan_meier import KaplanMeier, Turnbull
from engine.assessment.recalibration import cross_validate_map, fit_map
from engine.assessment.row_scores import (
    INTERVALS,
    LEVELS,
    RowScores,
    ScoringOptions,
    marginal_crps,
)
from engine.assessment.scored_range import Grid, ScoredRange
from engine.assessment.tuning.search import Tuning

__all__ = [
    "INTERVALS",
    "LEVELS",
    "CalibrationTest",
    "CensoringModel",
    "ClusteredSample",
    "Events",
    "Grid",
    "Importance",
    "IpcwWeights",
    "KaplanMeier",
    "RowScores",
    "ScoredRange",
    "ScoringOptions",
    "Tuning",
    "Turnbull",
    "calibration",
    "censoring_model_for",
    "clipped_logits",
    "concordance_index",
    "correlation_within_patients",
    "count_patients",
    "cross_validate",
    "cross_validate_map",
    "fit_map",
    "fit_pit_normal",
    "importance",
    "informative_cluster_size",
    "intercept_and_slope",
    "ipcw_weights",
    "marginal_crps",
    "patient_weights",
    "score_new_rows",
    "score_out_of_bag",
]
