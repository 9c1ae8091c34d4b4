"""The two figures that the estimators and the reports share: the CRPS, and importance."""

from collections.abc import Callable, Sequence

import numpy as np

from engine.assessment.censoring_model import CensoringModel
from engine.assessment.held_out import score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import forest_importance
from engine.assessment.importance_by_tree import Importance, permutation_importance
from engine.assessment.ipcw import IpcwWeights, ipcw_weights
from engine.assessment.row_scores import ScoringOptions, observed_results
from engine.assessment.threshold_events import Events
from engine.data.cohort import Cohort
from engine.data.outcome import Outcome, Results
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers
from engine.kernels.parallel import Progress
from engine.predicting.predictor import OutOfBag, Predictor


def crps_of_new_rows(
    predictor: Predictor, keys: Integers, cohort: Cohort, n_jobs: int | None
) -> Floats:
    """(rows,): the CRPS of a cohort, whose ``keys`` are the forest's, in the order given."""
    observed = observed_results(cohort.outcome).take(cohort.row_of_given)
    options = _options(observed, predictor.forest.outcome)
    scores = score_new_rows(predictor, keys, observed, options, n_jobs)
    if not len(options.grid.edges):
        return scores.crps
    ipcw = ipcw_weights(CensoringModel(cohort, n_jobs), options, scores)
    return ipcw.crps(scores.cdf.astype(np.float64), options.grid.widths)


def crps_importance(predictor: Predictor, out_of_bag: OutOfBag, n_jobs: int | None) -> Floats:
    """(features,): `out_of_bag_importance`, for the CRPS alone."""
    cohort, ipcw = out_of_bag.cohort, None
    options = _options(observed_results(cohort.outcome))
    if len(options.grid.edges) and not predictor.forest.cpm:
        scores = score_out_of_bag(predictor, out_of_bag, options, n_jobs)
        ipcw = ipcw_weights(CensoringModel(cohort, n_jobs), options, scores)
    return out_of_bag_importance(predictor, out_of_bag, options, [], ipcw, n_jobs).percents[:, 0]


def out_of_bag_importance(
    predictor: Predictor,
    out_of_bag: OutOfBag,
    options: ScoringOptions,
    events: Sequence[Events],
    ipcw: IpcwWeights | None,
    n_jobs: int | None,
    begin: Callable[[int], Progress | None] = lambda _n_steps: None,
) -> Importance:
    """Tree by tree, where a single tree has a loss."""
    cohort, parameters, forest = out_of_bag.cohort, out_of_bag.parameters, predictor.forest
    if (parameters.is_guided or ipcw) and not forest.cpm:
        progress = begin(cohort.keys.shape[1])
        return forest_importance(predictor, out_of_bag, options, events, ipcw, n_jobs, progress)
    positions, progress = (
        options.scored_range.positions(cohort.outcome),
        begin(parameters.n_estimators),
    )
    return permutation_importance(
        forest.trees, cohort, parameters, positions, events, n_jobs, progress
    )


def _options(observed: Results, *forests: Outcome) -> ScoringOptions:
    options = ScoringOptions.on([observed], forests)
    if options.scored_range.is_empty:
        raise ForestError("The limits leave no range of results on which to score.")
    return options
