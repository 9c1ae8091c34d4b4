"""What a forest and a single tree share: fitting, and every question that they answer."""

import math
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, Literal, Self, overload

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.
from numpy.typing import ArrayLike, NDArray

from engine.assessment.metrics import crps_of_new_rows
from engine.assessment.tuning.search import tune
from engine.cpm.leaves import separation_caution
from engine.data.coding import Coding
from engine.data.cohort import prepare_cohort
from engine.data.columns import as_floats
from engine.data.features import distinct_rows, to_keys
from engine.data.given_results import is_structured, read_patients, read_results, warn_if_misaligned
from engine.data.parameters import SIZES, SearchSpace
from engine.errors import ForestError
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Censoring, Floats, Integers
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import OutOfBag, Predictor, each_row
from engine.predicting.weights import NOBODY, LeftOut
from engine.protocol import ScikitLearnProtocol, is_probe_by_mapie, not_fitted_error

Block = tuple[Integers, LeftOut]
Answers = tuple[NDArray[Any], ...]
Question = Callable[[Distributions], Answers]


class Estimator(ScikitLearnProtocol):
    """The methods of `WilcoxonForest` and `WilcoxonTree`."""

    n_jobs: int | None = -1

    def _search_space(self) -> SearchSpace:
        raise NotImplementedError

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        categorical: Iterable[int | str] | None = None,
        groups: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        event: ArrayLike | None = None,
    ) -> Self:
        """Grow the trees.

        Args:
            X: (rows, features): a data frame as it is, or numbers with NaN where missing.
            y: (rows,) results. For a result beyond a limit, the limit.
            categorical: Further columns, by name or position, whose values are unordered levels.
            groups: (rows,) patient ids. Trees then draw patients, not rows.
            censoring: (rows,) -1 for a result below ``y``, 0 for an exact one, +1 for one above.
            event: (rows,) for times, in its place: 1 where the event happened, 0 if censored.
        """
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ForestError(f"n_jobs must be a non-zero whole number, not {self.n_jobs!r}.")
        search_space, (values, sides) = self._search_space(), read_results(y, censoring, event)
        warn_if_misaligned(X, y=y, groups=groups, censoring=censoring, event=event)
        coding, matrix = Coding.learn(X, categorical)
        cohort = prepare_cohort(
            matrix,
            values,
            categorical=coding.categorical,
            groups=read_patients(groups),
            censoring=sides,
        )
        tuning = tune(cohort, search_space, self.n_jobs)
        parameters, fit = tuning.parameters, tuning.fit
        self._predictor = Predictor(grow_forest(cohort, parameters, self.n_jobs, fit=fit))
        self._coding, self._cohort, self._parameters, self._guide_fit = (
            coding,
            cohort,
            parameters,
            fit,
        )
        self._is_time = event is not None or is_structured(y)
        self._describe(is_tuned=search_space.is_tuned)
        if tuning.why_no_guide:
            warnings.warn(f"{tuning.why_no_guide} Tuning went on without it.", stacklevel=2)
        if caution := separation_caution(self._predictor.forest.cpm):
            warnings.warn(caution, stacklevel=2)
        return self

    @overload
    def predict_quantiles(
        self, X: ArrayLike | None, levels: ArrayLike, *, return_censoring: Literal[False] = False
    ) -> Floats: ...

    @overload
    def predict_quantiles(
        self, X: ArrayLike | None, levels: ArrayLike, *, return_censoring: Literal[True]
    ) -> tuple[Floats, Censoring]: ...

    def predict_quantiles(
        self, X: ArrayLike | None, levels: ArrayLike, *, return_censoring: bool = False
    ) -> Floats | tuple[Floats, Censoring]:
        """(rows, levels): the smallest y with F(y) >= level.

        A quantile beyond a limit is given as `fit` takes such a result: the limit, and a
        censoring of -1 or +1. Without ``return_censoring``, such a quantile raises a warning.
        """
        wanted = as_levels(levels)
        values, censoring = self._answer(X, lambda block: block.quantiles(wanted))
        if return_censoring:
            return values, censoring
        if not self._predictor.is_exact and censoring.any():
            warnings.warn(
                "Some quantiles lie beyond a limit, and are given as that limit. "
                "Pass return_censoring=True to see which.",
                stacklevel=2,
            )
        return values

    def predict_cdf(
        self, X: ArrayLike | None, values: ArrayLike, *, strict: bool = False
    ) -> Floats:
        """(rows, values): P(Y <= value), or P(Y < value) if ``strict``.

        Raises `ForestError` where a limit leaves the probability unknown.
        """
        least, most = self.predict_cdf_bounds(X, values, strict=strict)
        if (least != most).any():
            row, column = np.argwhere(least != most)[0]
            value = as_numbers("values", values)[column]
            raise ForestError(
                f"For row {row}, a limit leaves the CDF at {value:.15g} "
                f"anywhere from {least[row, column]:.3g} to {most[row, column]:.3g}. "
                "Use predict_cdf_bounds."
            )
        return least

    def predict_cdf_bounds(
        self, X: ArrayLike | None, values: ArrayLike, *, strict: bool = False
    ) -> tuple[Floats, Floats]:
        """The least and the most that `predict_cdf` can be. They are equal where it is known."""
        wanted = as_numbers("values", values)
        is_strict = np.full(len(wanted), bool(strict))
        (bounds,) = self._answer(X, lambda block: (block.cdf_bounds(wanted, is_strict),))
        return bounds[..., 0], bounds[..., 1]

    def predict(self, X: ArrayLike | None) -> Floats:
        """(rows,): the mean. An outcome with results beyond a limit has none."""
        if not self._fitted().is_exact:
            raise ForestError(
                "Some results lie beyond a limit, so there is no mean. Use quantiles."
            )
        try:
            return self._answer(X, lambda block: (block.means(),))[0]
        except ForestError:
            if is_probe_by_mapie(X):
                return np.array([np.nan])
            raise

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        censoring: ArrayLike | None = None,
        event: ArrayLike | None = None,
    ) -> float:
        """Minus the mean CRPS on new rows, in the unit of ``y``. Higher is better.

        With limits it covers the range that they let be seen, and allows for what they hide.
        """
        predictor, (values, sides) = self._fitted(), read_results(y, censoring, event)
        is_told = censoring is not None or event is not None or is_structured(y)
        if not is_told and (self._is_time or not predictor.is_ranked):
            raise ForestError(
                "This forest was fitted with limits among its results, so score needs censoring or "
                "event too. In scikit-learn's searches, enable metadata routing or give a "
                "structured y."
            )
        warn_if_misaligned(X, y=y, sample_weight=sample_weight, censoring=censoring, event=event)
        matrix = self._coding.matrix(X)
        weights = (
            np.ones(len(values))
            if sample_weight is None
            else as_floats(sample_weight, "sample_weight")
        )
        if not (
            len(weights) == len(values) == len(matrix) and (weights >= 0).all() and weights.any()
        ):
            raise ForestError(
                "X, y and sample_weight must have the same rows, and no weight be negative."
            )
        kept = weights > 0
        matrix, values, sides, weights = matrix[kept], values[kept], sides[kept], weights[kept]
        cohort = prepare_cohort(
            matrix, values, categorical=self._coding.categorical, censoring=sides
        )
        scores = crps_of_new_rows(
            predictor, to_keys(matrix, self._cohort.features), cohort, self.n_jobs
        )
        return -float(np.average(scores, weights=weights))

    def effective_neighbours(self, X: ArrayLike | None) -> Floats:
        """(rows,): one over the sum of squared weights."""
        return self._answer(X, lambda block: (block.weights.effective_neighbours,))[0]

    def weights(self, X: ArrayLike | None) -> "scipy.sparse.csr_array":
        """Sparse (rows, training rows): the forest weights, in the order given to `fit`."""
        predictor, (n_rows, blocks) = self._fitted(), self._blocks(X)
        if predictor.forest.cpm:
            raise ForestError('With leaf_model "cpm", predictions are not weighted training rows.')
        if predictor.forest.guide:
            raise ForestError("With a guide, predictions are not weighted training results.")
        given_index, labels = self._cohort.given_index, each_row(predictor.forest)

        def weigh(block: slice) -> "scipy.sparse.csr_array":
            starts, rows, values, neighbours = predictor.weights(*blocks(block), labels)
            _require_neighbours(neighbours, block)
            cells = (values[: starts[-1]].copy(), given_index[rows[: starts[-1]]], starts)
            return scipy.sparse.csr_array(cells, shape=(len(neighbours), len(given_index)))

        matrix = scipy.sparse.vstack(
            list(predictor.map_blocks(weigh, n_rows, self.n_jobs)), format="csr"
        )
        matrix.sort_indices()
        return matrix

    def _describe(self, *, is_tuned: bool) -> None:
        """Set the attributes of a fitted estimator, and remove those of an earlier fit."""
        for name in ("feature_names_in_", "best_params_"):
            vars(self).pop(name, None)
        self.n_features_in_, names = len(self._coding), self._coding.names
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        if is_tuned:
            chosen = ("n_estimators", "guide", "blend", "criterion", *SIZES)
            self.best_params_ = {name: getattr(self._parameters, name) for name in chosen}

    def _fitted(self) -> Predictor:
        if not hasattr(self, "_predictor"):
            raise not_fitted_error()
        return self._predictor

    def _blocks(self, X: ArrayLike | None) -> tuple[int, Callable[[slice], Block]]:
        """The number of rows, and a function that gives a block of them to the predictor."""
        if X is None:
            out_of_bag = OutOfBag(self._cohort, self._parameters, self._guide_fit)
            return len(out_of_bag), out_of_bag.__getitem__
        return _blocks_of(self._coding.keys(X, self._cohort.features))

    def _answer(self, X: ArrayLike | None, question: Question) -> Answers:
        predictor = self._fitted()
        if X is None:
            return self._answer_in_blocks(None, question)
        keys = self._coding.keys(X, self._cohort.features)
        if len(keys) == 1:  # Blocks and threads would add a fifteenth to one patient's time.
            return question(predictor.distributions(keys))
        if alike := distinct_rows(keys):
            firsts, kinds = alike
            return tuple(part[kinds] for part in self._answer_in_blocks(keys[firsts], question))
        return self._answer_in_blocks(keys, question)

    def _answer_in_blocks(self, keys: Integers | None, question: Question) -> Answers:
        n_rows, blocks = self._blocks(None) if keys is None else _blocks_of(keys)

        def answer(block: slice) -> Answers:
            distributions = self._predictor.distributions(*blocks(block))
            if keys is None:
                _require_neighbours(distributions.weights.effective_neighbours, block)
            return question(distributions)

        answers = self._predictor.map_blocks(answer, n_rows, self.n_jobs)
        return tuple(map(np.concatenate, zip(*answers, strict=True)))


def _blocks_of(keys: Integers) -> tuple[int, Callable[[slice], Block]]:
    return len(keys), lambda block: (keys[block], NOBODY)


def as_levels(given: ArrayLike) -> Floats:
    """Quantile levels, checked."""
    levels = as_numbers("levels", given)
    if not all(0 < level < 1 for level in levels.tolist()):
        raise ForestError(f"levels must be between 0 and 1, exclusive, not {levels.tolist()}.")
    return levels


def as_numbers(name: str, given: ArrayLike) -> Floats:
    """A flat list of numbers, checked."""
    try:
        numbers = np.array(given, ndmin=1)
    except (TypeError, ValueError):
        raise ForestError(f"{name} must be a list of numbers, not {given!r}.") from None
    is_plain = numbers.dtype.kind in "fiu" and not isinstance(given, np.ma.MaskedArray)
    numbers = (
        numbers.astype(np.float64, copy=False)
        if is_plain
        else as_floats(np.atleast_1d(given), name)
    )
    if numbers.ndim != 1 or any(map(math.isnan, numbers.tolist())):
        raise ForestError(f"{name} must be a flat list of numbers, without NaN.")
    return numbers


def _require_neighbours(effective_neighbours: Floats, block: slice) -> None:
    if not effective_neighbours.all():
        raise ForestError(
            f"Row {block.start + effective_neighbours.argmin()} is in every tree's bag, so it has "
            "no out-of-bag prediction. Grow more trees, or lower max_samples."
        )
