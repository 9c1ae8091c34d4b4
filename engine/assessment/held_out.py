"""Scoring every row of a cohort by a forest that has not seen it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from engine.assessment.row_scores import RowScores, ScoringOptions, score_rows
from engine.assessment.tuning.search import tune
from engine.data.cohort import Cohort, subset
from engine.data.observations import CensoredValues
from engine.data.parameters import SearchSpace
from engine.data.sampling import assign_folds
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Integers
from engine.kernels.parallel import Progress, run_tasks
from engine.predicting.loading import load_predictor
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import TrainingRows
from engine.predicting.weights import NOBODY, LeftOut


def score_new_rows(
    predictor: Predictor,
    keys: Integers,
    observed: CensoredValues,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score rows that played no part in the forest."""
    return _score(
        predictor, lambda block: (keys[block], NOBODY), observed, options, n_jobs, progress
    )


def score_out_of_bag(
    predictor: Predictor,
    rows: TrainingRows,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score the forest's own rows, in the order given."""
    observed = rows.cohort.observations
    return _score(predictor, rows.__getitem__, observed, options, n_jobs, progress)


def cross_validate(
    cohort: Cohort,
    search_space: SearchSpace,
    n_folds: int,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score each fold of patients by a forest tuned and grown on the others, in the order given."""
    folds = assign_folds(cohort.patient_of_row, n_folds, search_space.parameters.random_state)
    blocks = []
    for block in run_tasks(
        partial(_score_fold, search_space, n_folds, options), cohort, range(n_folds), n_jobs
    ):
        blocks.append(block)
        if progress:
            progress(1)
    given_index = cohort.given_index[np.argsort(folds, kind="stable")]
    return RowScores.join(blocks).take(np.argsort(given_index))


def _score_fold(
    search_space: SearchSpace, n_folds: int, options: ScoringOptions, cohort: Cohort, fold: int
) -> RowScores:
    is_held = (
        assign_folds(cohort.patient_of_row, n_folds, search_space.parameters.random_state) == fold
    )
    others = subset(cohort, ~is_held)
    tuning = tune(others, search_space, n_jobs=1)
    predictor = load_predictor(grow_forest(others, tuning.parameters, n_jobs=1, fit=tuning.fit))
    observed = cohort.outcome.by_row[is_held]
    return score_new_rows(predictor, cohort.keys[is_held], observed, options, n_jobs=1)


def _score(
    predictor: Predictor,
    rows: Callable[[slice], tuple[Integers, LeftOut]],
    observed: CensoredValues,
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

    return RowScores.join(predictor.map_blocks(score, len(observed.values), n_jobs))
