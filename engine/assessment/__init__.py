"""How good predictions are: scores, IPCW, calibration, importance, cross-validation and tuning."""

from engine.assessment import calibration
from engine.assessment.calibration_tests import (
    CalibrationTest,
    correlation_within_patients,
    fit_pit_normal,
    intercept_and_slope,
    pit_scores,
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
from engine.assessment.group_scan import (
    SINGLE,
    Condition,
    Group,
    GroupScan,
    Variable,
    share_left_after_selection,
)
from engine.assessment.held_out import cross_validate, score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import importance
from engine.assessment.importance_by_tree import Importance
from engine.assessment.ipcw import CensoringModel, Events, IpcwWeights, ipcw_weights
from engine.assessment.kaplan_meier import KaplanMeier, Turnbull
from engine.assessment.meta_analysis import FEWEST_SITES, pool
from engine.assessment.recalibration import cross_validate_map, fit_map
from engine.assessment.row_scores import (
    INTERVALS,
    LEVELS,
    RowScores,
    ScoringOptions,
    marginal_crps,
)
from engine.assessment.scored_range import NO_GRID, Grid, ScoredRange
from engine.assessment.tuning.search import Tuning

__all__ = [
    "FEWEST_SITES",
    "INTERVALS",
    "LEVELS",
    "NO_GRID",
    "SINGLE",
    "CalibrationTest",
    "CensoringModel",
    "ClusteredSample",
    "Condition",
    "Events",
    "Grid",
    "Group",
    "GroupScan",
    "Importance",
    "IpcwWeights",
    "KaplanMeier",
    "RowScores",
    "ScoredRange",
    "ScoringOptions",
    "Tuning",
    "Turnbull",
    "Variable",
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
    "pit_scores",
    "pool",
    "score_new_rows",
    "score_out_of_bag",
    "share_left_after_selection",
]
