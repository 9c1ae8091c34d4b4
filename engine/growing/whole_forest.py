"""Growing and filling all the trees of a forest, in parallel."""

from typing import Any

import numpy as np

from engine.cpm import leaves
from engine.cpm.guide import Bias
from engine.cpm.guide_fitting import GuideFit, fit_guide, marginal_guide
from engine.data import sampling
from engine.data.cohort import Cohort, plan_sampling, with_feature
from engine.data.estimators import RESIDUALS
from engine.data.parameters import RANK_CRITERIA, Parameters
from engine.errors import ForestError
from engine.growing.node_scores import NO_RESIDUALS, Residuals
from engine.growing.one_tree import FilledTree, TreeBuilder
from engine.kernels.dtypes import Floats, freeze, frozen, row_dtype
from engine.kernels.parallel import Progress, n_workers, run_tasks
from engine.model import trees
from engine.model.stored_forest import Bags, Blend, StoredForest
from engine.predicting.confidence import MIN_TREES_FOR_INTERVALS
from engine.predicting.loading import load_unwrapped
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag

_TASKS_PER_WORKER = 25
_ROWS_IN_A_TASK = (200_000, 8_000_000)
_LARGEST_SQUARABLE = 1e100
_BIAS_ROWS = 3000
_BIAS_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_BIAS_Z = 2
_MAX_SHORTFALL = 1.0


def guide_for(cohort: Cohort, parameters: Parameters, n_jobs: int | None) -> GuideFit | None:
    """The guide that the parameters ask for. All forests on a cohort can share one."""
    return fit_guide(cohort, n_jobs) if parameters.is_guided else None


def grow_forest(
    cohort: Cohort,
    parameters: Parameters,
    n_jobs: int | None,
    progress: Progress | None = None,
    fit: GuideFit | None = None,
) -> StoredForest:
    """Grow each tree on its own sample, then fill its leaves. ``fit`` saves fitting the guide."""
    check_outcome(cohort, parameters)
    fit = (fit or fit_guide(cohort, n_jobs)) if parameters.is_guided else None
    n_trees, plan = parameters.n_estimators, plan_sampling(cohort, parameters)
    n_tasks = n_workers(n_jobs) * _TASKS_PER_WORKER
    least, most = (-(-n_rows // len(cohort.keys)) for n_rows in _ROWS_IN_A_TASK)
    per_task = min(max(-(-n_trees // n_tasks), least * (n_jobs == 1)), most)
    batches = [range(n_trees)[i : i + per_task] for i in range(0, n_trees, per_task)]
    built: list[FilledTree] = []
    leaf_rows = np.zeros((n_trees, plan.max_estimation_rows()), row_dtype(len(cohort.keys)))
    for batch in run_tasks(
        _TreeBatchBuilder(parameters, fit, _residuals(cohort, fit)), cohort, batches, n_jobs
    ):
        for one in batch:  # The bulk of a tree is moved at once, so that it is never held twice.
            leaf_rows[len(built), : len(one.leaf_rows)] = one.leaf_rows
            built.append(one._replace(leaf_rows=leaf_rows[len(built)]))
        if progress:
            progress(len(batch))
    fits = [one.fit for one in built if one.fit]
    bounds = [one.leaf_bounds for one in built]
    joined = trees.join_trees([one.tree for one in built], bounds, leaf_rows)
    cpm = leaves.join_fits(parameters.link_number, fits) if fits else None
    bags = Bags(np.array([sampling.TREES_IN_A_BAG])) if parameters.honest else None
    guide = fit.guide if fit else None
    forest = StoredForest(cohort.features, cohort.outcome, joined, cpm, bags, guide)
    if parameters.blend:
        unguided = grow_forest(cohort, parameters.unguided_component(), n_jobs, progress).trees
        blend = Blend(np.array([parameters.blend["share"]]))
        return forest._replace(unguided=unguided, blend=blend)
    if fit and parameters.honest and n_trees >= MIN_TREES_FOR_INTERVALS:
        bias = _smoothing_bias(load_unwrapped(forest), OutOfBag(cohort, parameters, fit))
        return forest._replace(jackknife=fit.jackknife, bias=bias)
    return forest


def check_outcome(cohort: Cohort, parameters: Parameters) -> None:
    """Refuse an outcome for which the criterion or the leaves are not defined."""
    outcome, criterion = cohort.outcome, parameters.criterion
    for method in (
        criterion,
        parameters.leaf_model,
        "pruning" * (parameters.ccp_lambda is not None),
    ):
        if reason := cohort.estimator.why_not(method):
            raise ForestError(reason)
    if criterion not in RANK_CRITERIA:
        if not outcome.is_exact:
            raise ForestError(
                f'criterion "{criterion}" measures distances between results, and a '
                'result beyond a limit has none. Use "wilcoxon", which needs only their order.'
            )
        if np.abs(outcome.values).max() > _LARGEST_SQUARABLE:
            raise ForestError(f'criterion "{criterion}" would overflow on results so large.')
    n_intercepts = len(outcome.values) * parameters.n_estimators
    if parameters.leaf_model == "cpm" and n_intercepts > leaves.MAX_INTERCEPTS:
        raise ForestError(
            f'With leaf_model "cpm", distinct results times trees may be at most '
            f"{leaves.MAX_INTERCEPTS:,}."
        )


def _residuals(cohort: Cohort, fit: GuideFit | None) -> Residuals:
    """The PIT intervals on which the trees split, unless they split on the results themselves."""
    if fit:
        return Residuals(*fit.guide.pit_intervals())
    if cohort.estimator.node_scores == RESIDUALS:
        return Residuals(*marginal_guide(cohort.estimator, cohort.features).pit_intervals())
    return NO_RESIDUALS


def _smoothing_bias(predictor: Predictor, out_of_bag: OutOfBag) -> Bias:
    """Estimate an honest forest's bias by regressing the guide's PIT on its out-of-bag forecast.

    A slope clearly above zero shows that the guide is misspecified. A slope above one shows
    how much of each correction the forest's smoothing takes away.
    """
    cohort, guide = out_of_bag.cohort, predictor.forest.guide
    assert guide is not None
    rows = np.arange(0, len(cohort.keys), -(-len(cohort.keys) // _BIAS_ROWS))
    lower, upper = guide.lower[rows, None], guide.upper[rows, None]
    observed = np.clip((_BIAS_LEVELS - lower) / (upper - lower), 0, 1)
    weights = cohort.outcome.weights[rows] if len(cohort.outcome.weights) else np.ones(len(rows))
    marginal = np.average(observed, axis=0, weights=weights)

    def corrections(block: slice) -> Floats:
        predicted = predictor.distributions(*out_of_bag[cohort.given_index[rows[block]]])
        assert predicted.corrections is not None
        expected = predicted.corrections.at(np.tile(_BIAS_LEVELS, (len(predicted), 1)))
        return np.where(predicted.is_empty[:, None], 0, expected - marginal)

    expected = np.concatenate([*predictor.map_blocks(corrections, len(rows), n_jobs=1)])
    products = weights * np.sum(expected * (observed - marginal), axis=1)
    by_patient = np.bincount(cohort.patient_of_row[rows], products - products.mean())
    is_likely = products.sum() > _BIAS_Z * np.sqrt(np.sum(by_patient**2)) + 1e-9
    shortfall = products.sum() / np.sum(weights[:, None] * expected**2) - 1 if is_likely else 0.0
    return frozen(Bias(np.array([is_likely]), np.clip([shortfall], 0, _MAX_SHORTFALL)))


class _TreeBatchBuilder:
    """The task that builds some trees. A cluster is sent what it adds to the cohort, not a copy."""

    def __init__(self, parameters: Parameters, fit: GuideFit | None, residuals: Residuals) -> None:
        self._parameters, self._mu = parameters, fit.mu if fit else None
        self._residuals = residuals
        self._guided: Cohort | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_guided": None}

    def __call__(self, cohort: Cohort, numbers: range) -> list[FilledTree]:
        if self._mu is not None:
            cohort = self._guided = self._guided or with_feature(cohort, self._mu)
        freeze(*self._residuals)  # Pickling for a cluster makes them writeable again.
        return list(map(TreeBuilder(cohort, self._parameters, self._residuals).build, numbers))
