"""Growing and filling all the trees of a forest, in parallel."""

from typing import Any

import numpy as np

from engine.cpm import leaves
from engine.cpm.guide_fitting import GuideFit, fit_guide
from engine.data import sampling
from engine.data.cohort import Cohort, plan_sampling, with_feature
from engine.data.parameters import RANK_CRITERIA, Parameters
from engine.errors import ForestError
from engine.growing.node_scores import NO_RESIDUALS, Residuals
from engine.growing.one_tree import FilledTree, TreeBuilder
from engine.growing.smoothing_bias import measure_bias
from engine.kernels.dtypes import freeze, row_dtype
from engine.kernels.parallel import Progress, n_workers, run_tasks
from engine.model import trees
from engine.model.stored_forest import Bags, Blend, StoredForest
from engine.predicting.confidence import FEWEST_TREES
from engine.predicting.loading import load_predictor
from engine.predicting.training_rows import OutOfBag

_TASKS_PER_WORKER = 25
_ROWS_IN_A_TASK = 8_000_000
_LARGEST_SQUARABLE = 1e100


def guide_for(cohort: Cohort, parameters: Parameters) -> GuideFit | None:
    """The guide that the parameters ask for. All forests on a cohort can share one."""
    return fit_guide(cohort) if parameters.is_guided else None


def grow_forest(
    cohort: Cohort,
    parameters: Parameters,
    n_jobs: int | None,
    progress: Progress | None = None,
    fit: GuideFit | None = None,
) -> StoredForest:
    """Grow each tree on its own sample, then fill its leaves. ``fit`` saves fitting the guide."""
    _check_outcome(cohort, parameters)
    fit = (fit or fit_guide(cohort)) if parameters.is_guided else None
    n_trees, plan = parameters.n_estimators, plan_sampling(cohort, parameters)
    per_task = min(
        -(-n_trees // (n_workers(n_jobs) * _TASKS_PER_WORKER)),
        -(-_ROWS_IN_A_TASK // len(cohort.keys)),
    )
    batches = [range(n_trees)[i : i + per_task] for i in range(0, n_trees, per_task)]
    built: list[FilledTree] = []
    leaf_rows = np.zeros((n_trees, plan.most_rows_filling()), row_dtype(len(cohort.keys)))
    for batch in run_tasks(_TreeBatchBuilder(parameters, fit), cohort, batches, n_jobs):
        for one in batch:  # The bulk of a tree is moved at once, so that it is never held twice.
            leaf_rows[len(built), : len(one.leaf_rows)] = one.leaf_rows
            built.append(one._replace(leaf_rows=leaf_rows[len(built)]))
        if progress:
            progress(len(batch))
    fits = [one.fit for one in built if one.fit]
    forest = StoredForest(
        cohort.features,
        cohort.outcome,
        trees.join_trees(
            [one.tree for one in built], [one.leaf_bounds for one in built], leaf_rows
        ),
        leaves.join_fits(parameters.link_number, fits) if fits else None,
        Bags(np.array([sampling.TREES_IN_A_BAG])) if parameters.honest else None,
        fit.guide if fit else None,
    )
    if parameters.blend:
        unguided = grow_forest(cohort, parameters.unguided_component(), n_jobs, progress).trees
        return forest._replace(
            unguided=unguided, blend=Blend(np.array([parameters.blend["share"]]))
        )
    if fit and parameters.honest and n_trees >= FEWEST_TREES:
        bias = measure_bias(load_predictor(forest), OutOfBag(cohort, parameters, fit))
        return forest._replace(jackknife=fit.jackknife, bias=bias)
    return forest


def _check_outcome(cohort: Cohort, parameters: Parameters) -> None:
    """Refuse an outcome for which the criterion or the leaves are not defined."""
    outcome = cohort.outcome
    if parameters.criterion not in RANK_CRITERIA:
        if not outcome.is_exact:
            raise ForestError(
                f'criterion "{parameters.criterion}" measures distances between results, and a '
                'result beyond a limit has none. Use "wilcoxon", which needs only their order.'
            )
        if np.abs(outcome.values).max() > _LARGEST_SQUARABLE:
            raise ForestError(
                f'criterion "{parameters.criterion}" would overflow on results so large.'
            )
    if parameters.leaf_model == "cpm":
        if reason := cohort.estimator.why_not("cpm"):
            raise ForestError(reason)
        if len(outcome.values) * parameters.n_estimators > leaves.MAX_INTERCEPTS:
            raise ForestError(
                f'With leaf_model "cpm", distinct results times trees may be at most '
                f"{leaves.MAX_INTERCEPTS:,}."
            )


class _TreeBatchBuilder:
    """The task that builds some trees. A cluster is sent what it adds to the cohort, not a copy."""

    def __init__(self, parameters: Parameters, fit: GuideFit | None) -> None:
        self._parameters, self._mu = parameters, fit.mu if fit else None
        self._residuals = Residuals(fit.guide.lower, fit.guide.upper) if fit else NO_RESIDUALS
        self._guided: Cohort | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_guided": None}

    def __call__(self, cohort: Cohort, numbers: range) -> list[FilledTree]:
        if self._mu is not None:
            cohort = self._guided = self._guided or with_feature(cohort, self._mu)
        freeze(*self._residuals)  # They were thawed if they were sent.
        return list(map(TreeBuilder(cohort, self._parameters, self._residuals).build, numbers))
