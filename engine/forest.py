"""The estimator that Python users call."""

import secrets
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from engine.cohort import prepare_cohort
from engine.distributions import Distributions
from engine.dtypes import Censoring, Floats, Integers, row_dtype
from engine.errors import ForestError
from engine.features import as_matrix, to_keys
from engine.fitting import grow_forest, plan_sampling
from engine.parameters import MaxFeatures, Parameters
from engine.prediction import OutOfBag, Predictor
from engine.weights import NOBODY, LeftOut

Block = tuple[Integers, LeftOut]


@dataclass(eq=False)
class WilcoxonForest:
    """A random forest that splits on outcome ranks and predicts whole distributions.

    Each prediction method takes ``X`` of the shape (rows, features). With ``X=None`` it predicts
    the training rows out of bag: by the trees that did not grow on the row's patient, with that
    patient's own rows left out of the leaves.

    Args:
        n_estimators: The number of trees.
        criterion: What a split maximises.
        max_features: Features tried at each node: a count, a share, "sqrt", "log2" or None (all).
        min_samples_leaf: The fewest in-bag rows in a leaf: a count, or a share of all rows.
        max_samples: Patients drawn for each tree: a count or a share. None means 0.632.
        max_depth: The greatest depth. At 0, the forest ignores the features.
        max_leaf_nodes: The most leaves in a tree. The best splits are made first.
        min_impurity_decrease: The least reduction in a node's sum of squared midrank
            deviations, divided by the tree's in-bag rows, that is worth a split.
        random_state: The seed. It alone fixes the forest, whatever ``n_jobs``. None draws one.
        n_jobs: Threads, as joblib counts them: -1 is one for each core.
    """

    n_estimators: int = 1000
    _: KW_ONLY
    criterion: str = "wilcoxon"
    max_features: MaxFeatures = "sqrt"
    min_samples_leaf: int | float = 5
    max_samples: int | float | None = None
    max_depth: int | None = None
    max_leaf_nodes: int | None = None
    min_impurity_decrease: float = 0.0
    random_state: int | None = 0
    n_jobs: int | None = -1

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        categorical: Sequence[int] | None = None,
        groups: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
    ) -> Self:
        """Grow the forest.

        Args:
            X: (rows, features) numbers, NaN where missing.
            y: (rows,) results. For a result beyond a limit, the limit.
            categorical: The columns of ``X`` whose numbers name unordered levels.
            groups: (rows,) patient ids. Trees then draw patients, not rows.
            censoring: (rows,) -1 for a result below ``y``, 0 for an exact one, +1 for one above.
        """
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ForestError(f"n_jobs must be a non-zero whole number, not {self.n_jobs!r}.")
        settings = {field.name: getattr(self, field.name) for field in fields(Parameters)}
        if self.random_state is None:
            settings["random_state"] = secrets.randbits(61)
        parameters = Parameters(**settings)
        cohort = prepare_cohort(X, y, categorical=categorical, groups=groups, censoring=censoring)
        self._predictor = Predictor(grow_forest(cohort, parameters, self.n_jobs))
        self._cohort, self._parameters = cohort, parameters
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
        wanted = _numbers("levels", levels)
        if not all(0 < level < 1 for level in wanted.tolist()):
            raise ForestError(f"levels must be between 0 and 1, exclusive, not {wanted.tolist()}.")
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
            raise ForestError(
                f"For row {row}, a limit leaves the CDF at {_numbers('values', values)[column]:g} "
                f"anywhere from {least[row, column]:.3g} to {most[row, column]:.3g}. "
                "Use predict_cdf_bounds."
            )
        return least

    def predict_cdf_bounds(
        self, X: ArrayLike | None, values: ArrayLike, *, strict: bool = False
    ) -> tuple[Floats, Floats]:
        """The least and the most that `predict_cdf` can be. They are equal where it is known."""
        wanted = _numbers("values", values)
        is_strict = np.full(len(wanted), bool(strict))
        (bounds,) = self._answer(X, lambda block: (block.cdf_bounds(wanted, is_strict),))
        return bounds[..., 0], bounds[..., 1]

    def predict(self, X: ArrayLike | None) -> Floats:
        """(rows,): the mean. An outcome with results beyond a limit has none."""
        if not self._fitted().is_exact:
            raise ForestError(
                "Some results lie beyond a limit, so there is no mean. Use quantiles."
            )
        return self._answer(X, lambda block: (block.means(),))[0]

    def weights(self, X: ArrayLike | None) -> sparse.csr_array:
        """Sparse (rows, training rows): the forest weights, in the order given to `fit`."""
        predictor, (n_rows, blocks) = self._fitted(), self._blocks(X)
        given_index = self._cohort.given_index
        each_row = np.arange(len(given_index), dtype=row_dtype(len(given_index)))

        def weigh(block: slice) -> sparse.csr_array:
            starts, rows, values, neighbours = predictor.weights(*blocks(block), each_row)
            _require_neighbours(neighbours, block)
            cells = (values[: starts[-1]].copy(), given_index[rows[: starts[-1]]], starts)
            return sparse.csr_array(cells, shape=(len(neighbours), len(each_row)))

        matrix = sparse.vstack(list(predictor.map_blocks(weigh, n_rows, self.n_jobs)), format="csr")
        matrix.sort_indices()
        return matrix

    def _fitted(self) -> Predictor:
        if not hasattr(self, "_predictor"):
            raise ForestError("This forest has not been fitted. Call fit first.")
        return self._predictor

    def _blocks(self, X: ArrayLike | None) -> tuple[int, Callable[[slice], Block]]:
        """The number of rows, and a function that gives a block of them to the predictor."""
        if X is None:
            plan = plan_sampling(self._cohort, self._parameters)
            out_of_bag = OutOfBag(self._cohort, plan, self._parameters.n_estimators)
            return len(out_of_bag), out_of_bag.__getitem__
        keys = to_keys(as_matrix(X), self._cohort.features)
        return len(keys), lambda block: (keys[block], NOBODY)

    def _answer(
        self, X: ArrayLike | None, question: Callable[[Distributions], tuple[NDArray[Any], ...]]
    ) -> tuple[NDArray[Any], ...]:
        predictor, (n_rows, blocks) = self._fitted(), self._blocks(X)

        def answer(block: slice) -> tuple[NDArray[Any], ...]:
            distributions = predictor.distributions(*blocks(block))
            _require_neighbours(distributions.weights.effective_neighbours, block)
            return question(distributions)

        answers = list(predictor.map_blocks(answer, n_rows, self.n_jobs))
        if len(answers) == 1:
            return answers[0]
        return tuple(np.concatenate(parts) for parts in zip(*answers, strict=True))


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        numbers = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise ForestError(f"{name} must be a list of numbers, not {given!r}.") from None
    if numbers.ndim != 1 or np.isnan(numbers).any():
        raise ForestError(f"{name} must be a flat list of numbers, without NaN.")
    return numbers


def _require_neighbours(effective_neighbours: Floats, block: slice) -> None:
    if not effective_neighbours.all():
        raise ForestError(
            f"Row {block.start + effective_neighbours.argmin()} is in every tree's bag, so it has "
            "no out-of-bag prediction. Grow more trees, or lower max_samples."
        )
