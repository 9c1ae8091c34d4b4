"""The two figures that the estimators and the reports share: the CRPS, and importance."""

from collections.abc import Callable, Sequence

import numpy as np

from engine.assessment.allowance import Allowance, allow_for_limits
from engine.assessment.held_out import score_new_rows, score_out_of_bag
from engine.assessment.importance_by_forest import forest_importance
from engine.assessment.importance_by_tree import Importance, permutation_importance
from engine.assessment.row_scores import Questions, observed_results
from engine.assessment.telling import Telling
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
    questions = _questions(observed, predictor.forest.outcome)
    scores = score_new_rows(predictor, keys, observed, questions, n_jobs)
    if not len(questions.grid.edges):
        return scores.crps
    allowance = allow_for_limits(Telling(cohort, n_jobs), questions, scores)
    return allowance.crps(scores.cdf.astype(np.float64), questions.grid.widths)


def crps_importance(predictor: Predictor, out_of_bag: OutOfBag, n_jobs: int | None) -> Floats:
    """(features,): `out_of_bag_importance`, for the CRPS alone."""
    cohort, allowance = out_of_bag.cohort, None
    questions = _questions(observed_results(cohort.outcome))
    if len(questions.grid.edges) and not predictor.forest.cpm:
        scores = score_out_of_bag(predictor, out_of_bag, questions, n_jobs)
        allowance = allow_for_limits(Telling(cohort, n_jobs), questions, scores)
    return out_of_bag_importance(predictor, out_of_bag, questions, [], allowance, n_jobs).percents[
        :, 0
    ]


def out_of_bag_importance(
    predictor: Predictor,
    out_of_bag: OutOfBag,
    questions: Questions,
    events: Sequence[Events],
    allowance: Allowance | None,
    n_jobs: int | None,
    begin: Callable[[int], Progress | None] = lambda _n_steps: None,
) -> Importance:
    """Tree by tree, where a single tree has a loss."""
    cohort, parameters, forest = out_of_bag.cohort, out_of_bag.parameters, predictor.forest
    if (parameters.is_guided or allowance) and not forest.cpm:
        progress = begin(cohort.keys.shape[1])
        return forest_importance(
            predictor, out_of_bag, questions, events, allowance, n_jobs, progress
        )
    positions, progress = questions.scale.positions(cohort.outcome), begin(parameters.n_estimators)
    return permutation_importance(
        forest.trees, cohort, parameters, positions, events, n_jobs, progress
    )


def _questions(observed: Results, *forests: Outcome) -> Questions:
    questions = Questions.on([observed], forests)
    if questions.scale.is_empty:
        raise ForestError("The limits leave no range of results on which to score.")
    return questions
