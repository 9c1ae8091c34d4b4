"""Scoring every row of a cohort by a forest that has not seen it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from engine.assessment.row_scores import RowScores, ScoringOptions, observed_results, score_rows
from engine.assessment.tuning.search import tune
from engine.data.cohort import Cohort, subset
from engine.data.outcome import Results
from engine.data.parameters import SearchSpace
from engine.data.sampling import assign_folds
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Integers
from engine.kernels.parallel import Progress, run_tasks
from engine.predicting.predictor import OutOfBag, Predictor
from engine.predicting.weights import NOBODY, LeftOut


def score_new_rows(
    predictor: Predictor,
    keys: Integers,
    observed: Results,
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
    rows: OutOfBag,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> RowScores:
    """Score the forest's own rows, in the order given."""
    cohort = rows.cohort
    observed = observed_results(cohort.outcome).take(cohort.row_of_given)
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
    predictor = Predictor(grow_forest(others, tuning.parameters, n_jobs=1, fit=tuning.fit))
    observed = observed_results(cohort.outcome).take(is_held)
    return score_new_rows(predictor, cohort.keys[is_held], observed, options, n_jobs=1)


def _score(
    predictor: Predictor,
    rows: Callable[[slice], tuple[Integers, LeftOut]],
    observed: Results,
    options: ScoringOptions,
    n_jobs: int | None,
    progress: Progress | None,
) -> RowScores:
    positions = options.scored_range.positions(predictor.forest.outcome)

    def score(block: slice) -> RowScores:
        predicted = predictor.distributions(*rows(block))
        if progress:
            progress(len(predicted))
        return score_rows(predicted, positions, observed.take(block), options)

    return RowScores.join(predictor.map_blocks(score, len(observed.values), n_jobs))
