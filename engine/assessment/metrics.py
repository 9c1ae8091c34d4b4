"""The two metrics that the estimators and the reports share: the CRPS, and importance."""

from collections.abc import Callable

import numpy as np

from engine.assessment.censoring_model import CensoringModel
from engine.assessment.held_out import score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import forest_importance
from engine.assessment.importance_by_tree import Importance, permutation_importance
from engine.assessment.ipcw import IpcwWeights, ipcw_weights
from engine.assessment.row_scores import ScoringOptions
from engine.data.cohort import Cohort
from engine.data.observations import Observations
from engine.data.outcome import Outcome
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.kernels.parallel import Progress
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag, TrainingRows


def mean_crps(predictor: Predictor, keys: Integers, cohort: Cohort, n_jobs: int | None) -> float:
    """The mean CRPS of a new cohort, whose ``keys`` are the forest's, in the caller's order."""
    observed = cohort.observations
    options = _options(observed, predictor.forest.outcome)
    scores = score_new_rows(predictor, keys, observed, options, n_jobs)
    ipcw = ipcw_weights(CensoringModel(cohort, n_jobs), options, scores)
    crps = ipcw.crps(scores.cdf.astype(np.float64), options.grid.widths) if ipcw else scores.crps
    return float(np.average(crps, weights=observed.weights))


def crps_importance(
    predictor: Predictor, rows: TrainingRows, model: CensoringModel, n_jobs: int | None
) -> Floats:
    """(features,): `importance` for the CRPS alone."""
    options, ipcw = _options(rows.cohort.observations), None
    if len(options.grid.edges) and predictor.predicts_out_of_bag:
        ipcw = ipcw_weights(model, options, score_out_of_bag(predictor, rows, options, n_jobs))
    return importance(predictor, rows, model, options, ipcw, n_jobs).percents[:, 0]


def importance(
    predictor: Predictor,
    rows: TrainingRows,
    model: CensoringModel,
    options: ScoringOptions,
    ipcw: IpcwWeights | None,
    n_jobs: int | None,
    begin: Callable[[int], Progress | None] = lambda _n_steps: None,
) -> Importance:
    """Permutation importance: tree by tree where a single tree has a loss, or else by forest."""
    cohort = rows.cohort
    events = model.threshold_events(options.threshold_values, options.is_strict)
    needs_forest = predictor.predicts_out_of_bag and (ipcw or not predictor.trees_predict_alone)
    if needs_forest or not isinstance(rows, OutOfBag):
        progress = begin(cohort.keys.shape[1])
        return forest_importance(predictor, rows, options, events, ipcw, n_jobs, progress)
    trees, positions = predictor.forest.trees, options.scored_range.positions(cohort.outcome)
    progress = begin(rows.parameters.n_estimators)
    return permutation_importance(
        trees, cohort, rows.parameters, positions, events, n_jobs, progress
    )


def _options(observed: Observations, *forests: Outcome) -> ScoringOptions:
    options = ScoringOptions.on([observed], forests)
    if options.scored_range.is_empty:
        raise ForestError("The limits leave no range of results on which to score.")
    return options
