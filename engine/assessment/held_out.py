"""Scoring held-out rows: new ones, out of bag, or by cross-validation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from engine.assessment.censoring_models import censoring_model_for
from engine.assessment.final_forest import fit_predictor
from engine.assessment.ipcw import ipcw_weights
from engine.assessment.row_scores import RowScores, ScoringOptions, score_rows
from engine.data.cohort import Cohort, subset
from engine.data.observations import Observations
from engine.data.parameters import SearchSpace
from engine.data.sampling import assign_folds
from engine.kernels.dtypes import Integers, stack_parts
from engine.kernels.parallel import Progress, run_tasks
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import TrainingRows
from engine.predicting.weights import NOBODY, LeftOut


def score_new_rows(
    predictor: Predictor,
    keys: Integers,
    observed: Observations,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score rows that played no part in the forest."""
    return _score(predictor, lambda at: (keys[at], NOBODY), observed, options, n_jobs, progress)


def score_out_of_bag(
    predictor: Predictor,
    rows: TrainingRows,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score the training rows out of bag, in the order given."""
    observed = rows.cohort.observations
    return _score(predictor, rows.__getitem__, observed, options, n_jobs, progress)


def mean_crps(predictor: Predictor, keys: Integers, cohort: Cohort, n_jobs: int | None) -> float:
    """The mean CRPS of a new cohort, whose ``keys`` are the forest's, in the caller's order.

    For competing risks, it is the sum of the causes' integrated Brier scores.
    """
    observed = cohort.observations
    options = ScoringOptions.for_crps(observed, predictor.forest.outcome)
    scores = score_new_rows(predictor, keys, observed, options, n_jobs)
    ipcw = ipcw_weights(censoring_model_for(cohort, n_jobs), options, scores)
    crps = ipcw.crps(scores.cdf, options.grid.widths) if ipcw else scores.crps
    if ipcw and observed.causes is not None:
        crps = ipcw.crps_of_causes(scores.incidences, observed.causes, options.grid.widths)
    return float(np.average(crps, weights=observed.weights))


def cross_validate(
    cohort: Cohort,
    space: SearchSpace,
    n_folds: int,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score each fold of patients by a forest tuned and grown on the others, in the order given."""
    folds = assign_folds(cohort.patient_of_row, n_folds, space.parameters.random_state)
    task = partial(_score_fold, space, folds, options)
    blocks = []
    for block in run_tasks(task, cohort, range(n_folds), n_jobs):
        blocks.append(block)
        if progress:
            progress(1)
    given_index = cohort.given_index[np.argsort(folds, kind="stable")]
    return RowScores.join(blocks).take(np.argsort(given_index))


def _score_fold(
    space: SearchSpace, folds: Integers, options: ScoringOptions, cohort: Cohort, fold: int
) -> RowScores:
    is_held = folds == fold
    predictor = fit_predictor(subset(cohort, ~is_held), space, n_jobs=1).predictor
    observed = cohort.observed(is_held)
    return score_new_rows(predictor, cohort.keys[is_held], observed, options, n_jobs=1)


def _score(
    predictor: Predictor,
    rows: Callable[[slice], tuple[Integers, LeftOut]],
    observed: Observations,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None,
) -> RowScores:
    positions = options.scored_range.positions(predictor.forest.outcome)

    def score(block: slice) -> RowScores:
        predicted = predictor.distributions(*rows(block))
        if progress:
            progress(len(predicted))
        return score_rows(predicted, positions, observed[block], options)

    blocks = predictor.map_blocks(score, len(observed), n_jobs, predictor.scoring_block_size)
    return RowScores(*stack_parts(blocks, len(observed)))
