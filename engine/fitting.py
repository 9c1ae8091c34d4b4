"""Growing and filling all the trees of a forest, in parallel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from engine import growing, pruning, sampling, trees
from engine.cohort import Cohort
from engine.dtypes import Indices, row_dtype
from engine.parameters import Parameters
from engine.sampling import Sampling
from engine.stored import StoredForest

Progress = Callable[[int], object]
"""Called with the number of trees, or rows, that were finished since the last call."""

_TASKS_PER_WORKER = 25


class _Grove(NamedTuple):
    """The trees of one task."""

    trees: list[trees.Tree]
    leaf_bounds: list[Indices]
    leaf_rows: Indices


def plan_sampling(cohort: Cohort, parameters: Parameters) -> Sampling:
    """How the trees of this forest draw their patients."""
    return Sampling(
        seed=int(parameters.random_state),
        patient_of_row=cohort.patient_of_row,
        n_patients=cohort.n_patients,
        n_drawn=parameters.patients_drawn(cohort.n_patients),
        with_replacement=False,
    )


def grow_forest(
    cohort: Cohort, parameters: Parameters, n_jobs: int | None, progress: Progress | None = None
) -> StoredForest:
    """Grow each tree on its own sample, then fill its leaves with all rows."""
    n_trees, n_rows = parameters.n_estimators, len(cohort.keys)
    plan, rules = plan_sampling(cohort, parameters), _rules(cohort, parameters)
    per_task = -(-n_trees // (effective_n_jobs(n_jobs) * _TASKS_PER_WORKER))
    tasks = (
        delayed(_grow_grove)(cohort, parameters, plan, rules, range(n_trees)[i : i + per_task])
        for i in range(0, n_trees, per_task)
    )
    grown: list[trees.Tree] = []
    leaf_bounds: list[Indices] = []
    leaf_rows = np.empty((n_trees, n_rows), row_dtype(n_rows))
    for grove in Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)(tasks):
        leaf_rows[len(grown) : len(grown) + len(grove.trees)] = grove.leaf_rows
        grown += grove.trees
        leaf_bounds += grove.leaf_bounds
        if progress:
            progress(len(grove.trees))
    joined = trees.join_trees(grown, leaf_bounds, leaf_rows)
    return StoredForest(cohort.features, cohort.outcome, joined)


def _rules(cohort: Cohort, parameters: Parameters) -> growing.Rules:
    n_rows, n_features = cohort.keys.shape
    return growing.Rules(
        criterion=growing.MIDRANKS if cohort.outcome.is_ranked else growing.PETO_SCORES,
        max_features=parameters.features_tried(n_features),
        min_samples_leaf=parameters.leaf_size(n_rows),
        max_depth=parameters.depth(),
        min_impurity_decrease=float(parameters.min_impurity_decrease),
    )


def _grow_grove(
    cohort: Cohort, parameters: Parameters, plan: Sampling, rules: growing.Rules, numbers: range
) -> _Grove:
    n_rows = len(cohort.keys)
    all_rows = np.arange(n_rows, dtype=row_dtype(n_rows))
    grove = _Grove([], [], np.empty((len(numbers), n_rows), all_rows.dtype))
    grower = growing.Grower(cohort.codes, cohort.outcome, rules)
    cursors, leaf_of_row = trees.new_cursors(), np.empty(n_rows, np.uint32)
    for number, leaf_rows in zip(numbers, grove.leaf_rows, strict=True):
        in_bag = all_rows.repeat(sampling.times_drawn(plan, number))
        tree, reductions = grower.grow(in_bag, sampling.tree_stream(plan.seed, number))
        if parameters.max_leaf_nodes:
            tree = pruning.best_first(tree, reductions, parameters.max_leaf_nodes)
        bounds = np.empty(len(tree.splits) + 2, all_rows.dtype)
        trees.route_rows(tree, cohort.keys, all_rows, cursors, leaf_of_row)
        trees.fill_leaves(leaf_of_row, bounds, leaf_rows)
        grove.trees.append(tree)
        grove.leaf_bounds.append(bounds)
    return grove
