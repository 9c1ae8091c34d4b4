"""Growing and filling all the trees of a forest, in parallel."""

from functools import partial

import numpy as np

from engine.cpm import leaves
from engine.data import sampling
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters
from engine.errors import ForestError
from engine.growing.one_tree import FilledTree, TreeBuilder
from engine.kernels.dtypes import row_dtype
from engine.kernels.parallel import Progress, n_workers, run_tasks
from engine.model import trees
from engine.model.stored_forest import Bags, StoredForest

_TASKS_PER_WORKER = 25
_ROWS_IN_A_TASK = 8_000_000
_LARGEST_SQUARABLE = 1e100


def grow_forest(
    cohort: Cohort, parameters: Parameters, n_jobs: int | None, progress: Progress | None = None
) -> StoredForest:
    """Grow each tree on its own sample, then fill its leaves."""
    _check_outcome(cohort, parameters)
    n_trees, plan = parameters.n_estimators, plan_sampling(cohort, parameters)
    per_task = min(
        -(-n_trees // (n_workers(n_jobs) * _TASKS_PER_WORKER)),
        -(-_ROWS_IN_A_TASK // len(cohort.keys)),
    )
    groves = [range(n_trees)[i : i + per_task] for i in range(0, n_trees, per_task)]
    built: list[FilledTree] = []
    leaf_rows = np.zeros((n_trees, plan.most_rows_filling()), row_dtype(len(cohort.keys)))
    for grove in run_tasks(partial(_build_grove, parameters), cohort, groves, n_jobs):
        for one in grove:  # The bulk of a tree is moved at once, so that it is never held twice.
            leaf_rows[len(built), : len(one.leaf_rows)] = one.leaf_rows
            built.append(one._replace(leaf_rows=leaf_rows[len(built)]))
        if progress:
            progress(len(grove))
    fits = [one.fit for one in built if one.fit]
    return StoredForest(
        cohort.features,
        cohort.outcome,
        trees.join_trees(
            [one.tree for one in built], [one.leaf_bounds for one in built], leaf_rows
        ),
        leaves.join_fits(parameters.link_number, fits) if fits else None,
        Bags(np.array([sampling.TREES_IN_A_BAG])) if parameters.honest else None,
    )


def _check_outcome(cohort: Cohort, parameters: Parameters) -> None:
    """Refuse an outcome for which the criterion or the leaves are not defined."""
    outcome = cohort.outcome
    if parameters.criterion != "wilcoxon":
        if outcome.censoring.any():
            raise ForestError(
                f'criterion "{parameters.criterion}" measures distances between results, and a '
                'result beyond a limit has none. Use "wilcoxon", which needs only their order.'
            )
        if np.abs(outcome.values).max() > _LARGEST_SQUARABLE:
            raise ForestError(
                f'criterion "{parameters.criterion}" would overflow on results so large.'
            )
    if parameters.leaf_model == "cpm":
        if not outcome.is_ranked:
            raise ForestError('leaf_model "cpm" needs one common limit on each side, not several.')
        if len(outcome.values) * parameters.n_estimators > leaves.MAX_INTERCEPTS:
            raise ForestError(
                f'With leaf_model "cpm", distinct results times trees may be at most '
                f"{leaves.MAX_INTERCEPTS:,}."
            )


def _build_grove(parameters: Parameters, cohort: Cohort, numbers: range) -> list[FilledTree]:
    return list(map(TreeBuilder(cohort, parameters).build, numbers))
