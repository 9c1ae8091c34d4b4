"""What a forest and a single tree share: fitting, and every question that they answer."""

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Literal, Self, overload

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.
from numpy.typing import ArrayLike, NDArray

from engine.cpm.leaves import separation_caution
from engine.data.cohort import prepare_cohort
from engine.data.features import as_matrix, to_keys
from engine.data.parameters import Parameters
from engine.errors import ForestError
from engine.growing.whole_forest import grow_forest, guide_for
from engine.kernels.dtypes import Censoring, Floats, Integers
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import OutOfBag, Predictor, each_row
from engine.predicting.weights import NOBODY, LeftOut

Block = tuple[Integers, LeftOut]


class Estimator:
    """The methods of `WilcoxonForest` and `WilcoxonTree`."""

    n_jobs: int | None = -1

    def _settings(self) -> Parameters:
        raise NotImplementedError

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        categorical: Sequence[int] | None = None,
        groups: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
    ) -> Self:
        """Grow the trees.

        Args:
            X: (rows, features) numbers, NaN where missing.
            y: (rows,) results. For a result beyond a limit, the limit.
            categorical: The columns of ``X`` whose numbers name unordered levels.
            groups: (rows,) patient ids. Trees then draw patients, not rows.
            censoring: (rows,) -1 for a result below ``y``, 0 for an exact one, +1 for one above.
        """
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ForestError(f"n_jobs must be a non-zero whole number, not {self.n_jobs!r}.")
        parameters = self._settings()
        cohort = prepare_cohort(X, y, categorical=categorical, groups=groups, censoring=censoring)
        fit = guide_for(cohort, parameters)
        self._predictor = Predictor(grow_forest(cohort, parameters, self.n_jobs, fit=fit))
        self._cohort, self._parameters, self._guide_fit = cohort, parameters, fit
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
                f"For row {row}, a limit leaves the CDF at {value:g} "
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
        return self._answer(X, lambda block: (block.means(),))[0]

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

    def _fitted(self) -> Predictor:
        if not hasattr(self, "_predictor"):
            raise ForestError("This model has not been fitted. Call fit first.")
        return self._predictor

    def _blocks(self, X: ArrayLike | None) -> tuple[int, Callable[[slice], Block]]:
        """The number of rows, and a function that gives a block of them to the predictor."""
        if X is None:
            out_of_bag = OutOfBag(self._cohort, self._parameters, self._guide_fit)
            return len(out_of_bag), out_of_bag.__getitem__
        keys = to_keys(as_matrix(X), self._cohort.features)
        return len(keys), lambda block: (keys[block], NOBODY)

    def _answer(
        self, X: ArrayLike | None, question: Callable[[Distributions], tuple[NDArray[Any], ...]]
    ) -> tuple[NDArray[Any], ...]:
        predictor, (n_rows, blocks) = self._fitted(), self._blocks(X)

        def answer(block: slice) -> tuple[NDArray[Any], ...]:
            distributions = predictor.distributions(*blocks(block))
            if X is None:
                _require_neighbours(distributions.weights.effective_neighbours, block)
            return question(distributions)

        answers = list(predictor.map_blocks(answer, n_rows, self.n_jobs))
        if len(answers) == 1:
            return answers[0]
        return tuple(np.concatenate(parts) for parts in zip(*answers, strict=True))


def as_levels(given: ArrayLike) -> Floats:
    """Quantile levels, checked."""
    levels = as_numbers("levels", given)
    if not all(0 < level < 1 for level in levels.tolist()):
        raise ForestError(f"levels must be between 0 and 1, exclusive, not {levels.tolist()}.")
    return levels


def as_numbers(name: str, given: ArrayLike) -> Floats:
    """A flat list of numbers, checked."""
    try:
        numbers = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise ForestError(f"{name} must be a list of numbers, not {given!r}.") from None
    if numbers.ndim != 1 or any(map(math.isnan, numbers.tolist())):
        raise ForestError(f"{name} must be a flat list of numbers, without NaN.")
    return numbers


def _require_neighbours(effective_neighbours: Floats, block: slice) -> None:
    if not effective_neighbours.all():
        raise ForestError(
            f"Row {block.start + effective_neighbours.argmin()} is in every tree's bag, so it has "
            "no out-of-bag prediction. Grow more trees, or lower max_samples."
        )
