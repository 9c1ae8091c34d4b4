"""Choosing `max_features` and `min_samples_leaf` out of bag.

The score is the CRPS on the scale of the outcome's ranks, so the choice, like the forest, is the
same under any increasing transformation of the outcome.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.assessment.row_scores import crps, rank_positions
from engine.data.cohort import Cohort, plan_sampling, subset
from engine.data.parameters import MaxFeatures, Parameters, Recipe
from engine.data.sampling import assign_folds
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Booleans
from engine.kernels.parallel import Progress, run_tasks
from engine.predicting.predictor import OutOfBag, Predictor

_MOST_ROWS_SCORED = 3000
_FOLDS = 5
_FEWEST_TREES, _MOST_TREES = 100, 200
_LEAF_SIZES = (5, 10, 20, 40, 80, 160)


class Candidate(NamedTuple):
    """One setting that was tried."""

    max_features: int
    min_samples_leaf: int
    score: float


def settings_to_try(cohort: Cohort, recipe: Recipe) -> list[tuple[int, int]]:
    """Each pair of `max_features` and `min_samples_leaf`, as counts."""
    (n_rows, p), base = cohort.keys.shape, recipe.parameters
    features: Sequence[MaxFeatures] = [base.max_features]
    if recipe.max_features is not None:
        features = recipe.max_features or ["sqrt", math.ceil(0.6 * p), p]
    sizes: Sequence[int | float] = [base.min_samples_leaf]
    if recipe.min_samples_leaf is not None:
        sizes = recipe.min_samples_leaf or [n for n in _LEAF_SIZES if n <= max(5, n_rows / 8)]
    pairs = (replace(base, max_features=m, min_samples_leaf=n) for m in features for n in sizes)
    return sorted({(pair.features_tried(p), pair.leaf_size(n_rows)) for pair in pairs})


def tune(
    cohort: Cohort, recipe: Recipe, n_jobs: int | None, progress: Progress | None = None
) -> tuple[Parameters, list[Candidate]]:
    """The recipe's parameters with the best candidate's, and the table of candidates."""
    base = recipe.parameters
    if not recipe.is_tuned:
        return base, []
    settings = settings_to_try(cohort, recipe)
    n_trees = min(max(base.n_estimators // 5, _FEWEST_TREES), _MOST_TREES)
    if not plan_sampling(cohort, base).leaves_some_out:
        n_trees = min(n_trees, base.n_estimators)
    trials = [
        replace(base.with_plain_leaves(), n_estimators=n_trees, max_features=m, min_samples_leaf=n)
        for m, n in settings
    ]
    scores = run_tasks(_score, cohort, trials, n_jobs)
    candidates = []
    for setting, score in zip(settings, scores, strict=True):
        candidates.append(Candidate(*setting, score))
        if progress:
            progress(1)
    best = min(candidates, key=lambda candidate: candidate.score)
    chosen = replace(base, max_features=best.max_features, min_samples_leaf=best.min_samples_leaf)
    return chosen, candidates


def _score(cohort: Cohort, parameters: Parameters) -> float:
    if plan_sampling(cohort, parameters).leaves_some_out:
        return _out_of_bag_score(cohort, parameters)
    return _cross_validated_score(cohort, parameters)


def _cross_validated_score(cohort: Cohort, parameters: Parameters) -> float:
    """For a single tree, or any forest that has no rows out of bag."""
    n_folds = min(_FOLDS, cohort.n_patients)
    folds = assign_folds(cohort.patient_of_row, n_folds, parameters.random_state)
    observed = rank_positions(cohort.outcome)[cohort.outcome.result_of_row]

    def score(is_held: Booleans) -> float:
        others = subset(cohort, ~is_held)
        predictor = Predictor(grow_forest(others, replace(parameters, max_samples=1.0), n_jobs=1))
        positions = np.empty(len(others.outcome.values))
        positions[others.outcome.result_of_row] = observed[~is_held]
        keys, held = cohort.keys[is_held], observed[is_held]

        def total(block: slice) -> float:
            return float(crps(predictor.distributions(keys[block]), positions, held[block]).sum())

        return sum(predictor.map_blocks(total, len(keys), n_jobs=1))

    return sum(score(folds == fold) for fold in range(n_folds)) / len(folds)


def _out_of_bag_score(cohort: Cohort, parameters: Parameters) -> float:
    """All candidates draw the same samples and are scored on the same rows, so noise cancels."""
    predictor = Predictor(grow_forest(cohort, parameters, n_jobs=1))
    out_of_bag = OutOfBag(cohort, plan_sampling(cohort, parameters), parameters.n_estimators)
    positions, n_rows = rank_positions(cohort.outcome), len(cohort.keys)
    rows = np.linspace(0, n_rows - 1, min(n_rows, _MOST_ROWS_SCORED)).round().astype(np.int64)
    observed, given = positions[cohort.outcome.result_of_row[rows]], cohort.given_index[rows]

    def score(block: slice) -> float:
        predicted = predictor.distributions(*out_of_bag[given[block]])
        return float(np.nansum(crps(predicted, positions, observed[block])))

    return sum(predictor.map_blocks(score, len(rows), n_jobs=1)) / len(rows)
