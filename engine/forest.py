"""The estimators that Python users call."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from engine.assessment.importance_by_forest import crps_importance
from engine.base import Estimator, fitted
from engine.data.columns import as_levels, as_numbers
from engine.data.parameters import SINGLE_TREE, MaxFeatures, Parameters, SearchSpace
from engine.errors import ForestError
from engine.growing.cost_complexity import PruningPath
from engine.growing.one_tree import TreeBuilder
from engine.kernels.dtypes import Floats
from engine.predicting.confidence import Intervals, LittleBags

_TUNED = ("guide", "criterion", "max_features", "min_samples_leaf")


class ConfidenceIntervals(Intervals):
    """The `lower` and the `upper` ends. `warning` says why they may be too narrow, or is None."""

    warning: str | None = None


@dataclass(eq=False)
class WilcoxonForest(Estimator):
    """A random forest that splits on outcome ranks and predicts whole distributions.

    Each prediction method takes ``X`` of the shape (rows, features). With ``X=None`` it predicts
    the training rows out of bag: by the trees that did not grow on the row's patient, with that
    patient's own rows left out of the leaves.

    Args:
        n_estimators: The number of trees.
        criterion: "wilcoxon"; "lepage", which splits on spread too; "squared_error" (the
            quantile regression forest); or "pinball".
        guide: "none", the paper's forest; or "additive", which fits an ordinal regression first
            and lets the trees correct it. Guided trees want larger leaves, such as 40.
        blend: With a guide, mixes in the paper's forest: its "share" of each prediction and, where
            they differ, its "n_estimators", "criterion", "max_features" and "min_samples_leaf".
        pinball_levels: The levels whose pinball losses are summed. None means 0.1, 0.5 and 0.9.
        max_features: Features tried at each node: a count, a share, "sqrt", "log2" or None (all).
        min_samples_leaf: The fewest in-bag rows in a leaf: a count, or a share of all rows.
        max_samples: Patients drawn for each tree: a count or a share. None means 0.632;
            or all of them with ``bootstrap``; or half if ``honest``.
        bootstrap: Whether to draw with replacement.
        honest: Whether half of a tree's patients choose its splits and the other half fill its
            leaves. Only an honest forest gives confidence intervals.
        leaf_model: "ecdf", or "cpm" for a cumulative probability model over each tree's leaves.
        link: For "cpm": "probit" (also None), "logit", "loglog" or "cloglog".
        max_depth: The greatest depth. At 0, the forest ignores the features.
        max_leaf_nodes: The most leaves in a tree. The best splits are made first.
        min_impurity_decrease: The least reduction in a node's sum of squared midrank
            deviations, divided by the tree's in-bag rows, that is worth a split.
        tune: True chooses guide, criterion, max_features and min_samples_leaf out of bag, where
            they are at their defaults, as `wrf train` does. It may then blend, and grow fewer
            trees than the default. With a list of those names, nothing else changes.
            max_features and min_samples_leaf may also be lists of the values to try.
        random_state: The seed. It alone fixes the forest, whatever ``n_jobs``. None draws one.
        n_jobs: Threads, as joblib counts them: -1 is one for each core.
    """

    n_estimators: int = 1000
    _: KW_ONLY
    criterion: str = "wilcoxon"
    guide: str = "none"
    blend: Mapping[str, Any] | None = None
    max_features: MaxFeatures = "sqrt"
    min_samples_leaf: int | float = 5
    max_samples: int | float | None = None
    bootstrap: bool = False
    honest: bool = False
    pinball_levels: Sequence[float] | None = None
    leaf_model: str = "ecdf"
    link: str | None = None
    max_depth: int | None = None
    max_leaf_nodes: int | None = None
    min_impurity_decrease: float = 0.0
    tune: bool | Sequence[str] = False
    random_state: int | None = 0
    n_jobs: int | None = -1

    def cdf_confidence_intervals(
        self, X: ArrayLike, values: ArrayLike, *, confidence: float = 0.95, strict: bool = False
    ) -> ConfidenceIntervals:
        """The lower and upper ends, each (rows, values), of intervals for `predict_cdf`.

        They show how the estimate would vary between training samples. Read their `warning`.
        """
        wanted = as_numbers("values", values)
        is_strict = np.full(len(wanted), bool(strict))
        intervals = self._intervals(X, confidence, lambda bags: bags.of_cdf(wanted, is_strict))
        if np.isnan(intervals.lower).any():
            raise ForestError("A limit leaves the CDF unknown at some of these values.")
        return intervals

    def quantile_confidence_intervals(
        self, X: ArrayLike, levels: ArrayLike, *, confidence: float = 0.95
    ) -> ConfidenceIntervals:
        """As `cdf_confidence_intervals`, for `predict_quantiles`. An open end is infinite.

        These are not prediction intervals: they say where the quantile is, not the result.
        """
        wanted = as_levels(levels)
        return self._intervals(X, confidence, lambda bags: bags.of_quantiles(wanted))

    def _intervals(
        self, X: ArrayLike | None, confidence: float, question: Callable[[LittleBags], Intervals]
    ) -> ConfidenceIntervals:
        if X is None:
            raise ForestError("Confidence intervals are for new rows, not out-of-bag ones.")
        predictor = fitted(self).predictor
        keys = self._coding.keys(X, self._model.cohort.features)

        def of_block(block: slice) -> Intervals:
            predicted = predictor.distributions(keys[block])
            return question(predictor.little_bags(keys[block], predicted, confidence))

        parts = predictor.map_blocks(of_block, len(keys), self.n_jobs)
        intervals = ConfidenceIntervals(*np.concatenate([*parts], axis=1))
        warning = predictor.interval_warning
        intervals.warning = warning.message if warning else None
        return intervals

    def importance(self) -> Floats:
        """(features,): the percent rise in the out-of-bag CRPS when each feature is permuted."""
        model = fitted(self)
        if not model.has_out_of_bag_rows:
            raise ForestError("Importance needs rows that are out of bag. Lower max_samples.")
        rows = model.out_of_bag()
        return crps_importance(model.predictor, rows, model.censoring_model, self.n_jobs)

    def _search_space(self) -> SearchSpace:
        settings = {field.name: getattr(self, field.name) for field in fields(WilcoxonForest)}
        del settings["n_jobs"], settings["tune"]
        if self.random_state is None:
            settings["random_state"] = secrets.randbits(61)
        if self.tune is False:
            return SearchSpace(Parameters(**settings))
        names = _TUNED if self.tune is True else self.tune
        if not isinstance(names, list | tuple | set) or not set(names) <= set(_TUNED):
            raise ForestError(
                f"tune must be True, False or a list among {_TUNED}, not {self.tune!r}."
            )
        for name in {*names, "n_estimators", "max_samples"}:
            if isinstance(settings[name], np.ndarray | tuple | range):
                settings[name] = np.asarray(settings[name]).tolist()
            elif settings[name] == getattr(WilcoxonForest, name):
                del settings[name]
        search_space = SearchSpace.from_given(settings)
        if not search_space.is_tuned:
            raise ForestError("tune needs max_features or min_samples_leaf left open, or a list.")
        if self.tune is True:
            return search_space
        return search_space._replace(may_grow_fewer_trees=False, may_blend=False)


@dataclass(eq=False, kw_only=True)
class WilcoxonTree(Estimator):
    """One tree on all rows and features. It fits and predicts as `WilcoxonForest` does.

    Args:
        ccp_lambda: The cost of a leaf in rank-based pruning, in units of squared midranks; or
            "cv" to choose it by ten-fold cross-validation. None leaves the tree unpruned.
        random_state: Decides between equally good splits, and assigns the folds.

    `WilcoxonForest` describes the other arguments.
    """

    criterion: str = "wilcoxon"
    min_samples_leaf: int | float = 5
    pinball_levels: Sequence[float] | None = None
    leaf_model: str = "ecdf"
    link: str | None = None
    max_depth: int | None = None
    max_leaf_nodes: int | None = None
    min_impurity_decrease: float = 0.0
    ccp_lambda: float | Literal["cv"] | None = None
    random_state: int = 0

    def pruning_path(self) -> PruningPath:
        """The `lambdas` at which the best subtree changes, with its `impurities` and `n_leaves`."""
        model = fitted(self)
        if model.parameters.criterion in ("pinball", "lepage"):
            raise ForestError(f'Pruning is not defined for "{model.parameters.criterion}".')
        if model.cohort.outcome.n_causes:
            raise ForestError("Each competing risk has a tree of its own, so there is no one path.")
        if reason := model.cohort.estimator.why_not("pruning"):
            raise ForestError(reason)
        return TreeBuilder(model.cohort, model.parameters).pruning_path()

    def _search_space(self) -> SearchSpace:
        return SearchSpace(Parameters(**asdict(self), **SINGLE_TREE))
