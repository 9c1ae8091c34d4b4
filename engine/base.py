"""The base class of the forest and the single tree, with their fitting and prediction methods."""

import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal, Self, overload

import numpy as np
import scipy  # Its submodules load on first use, and a server never uses them.
from numpy.typing import ArrayLike, NDArray

from engine.assessment.held_out import mean_crps
from engine.assessment.importance_by_forest import crps_importance
from engine.data.coding import Coding
from engine.data.cohort import prepare_cohort
from engine.data.columns import as_levels, as_numbers
from engine.data.features import distinct_rows, listed, to_keys
from engine.data.follow_up import changing_features
from engine.data.given_results import (
    distinct_causes,
    is_structured,
    number_causes,
    read_causes,
    read_observations,
    read_weights,
    warn_if_misaligned,
    weighted_rows,
)
from engine.data.parameters import SIZES, SearchSpace
from engine.errors import ForestError
from engine.fitting import FittedModel, fit_model
from engine.kernels.dtypes import Censoring, Floats, Integers
from engine.predicting.answers import Answers, Flagged, Query, answer, widest_bounds
from engine.predicting.checks import checks_for, needed_cuts
from engine.predicting.conditioning import why_not_event_free
from engine.predicting.follow_up_checks import changing_features_warning
from engine.predicting.training_rows import TrainingRows
from engine.predicting.weights import NOBODY, LeftOut
from engine.protocol import ScikitLearnProtocol, is_probe_by_mapie, not_fitted_error
from engine.warnings import ForestWarning

Arrays = tuple[NDArray[Any], ...]
Blocks = Callable[[slice], tuple[Integers, LeftOut]]
"""Returns a block of rows as the arguments of `Predictor.distributions`."""

_EMPTY_QUERY = Query()
_FEW_LOOK_UPS = 20_000  # They take about as long as starting threads does.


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
        optional: Iterable[int | str] | None = None,
        cause: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Grow the trees.

        Args:
            X: (rows, features): a data frame as it is, or numbers with NaN where missing.
            y: (rows,) results. For a result beyond a limit, the limit.
            categorical: Further columns, by name or position, whose values are unordered levels.
            groups: (rows,) patient ids. Trees then draw patients, not rows.
            censoring: (rows,) -1 for a result below ``y``, 0 for an exact one, +1 for one above.
            event: (rows,) for times, in its place: 1 where the event happened, 0 if censored.
            optional: Columns that a new row may lack, or in which it may have a new level.
            cause: (rows,) for competing risks, in place of ``event``: the cause, or 0 if censored.
            upper: (rows,) for a result in (y, upper]. An end that is NaN or infinite is open.
            entry: (rows,) when each row came under observation: late entry, or start/stop rows.
            sample_weight: (rows,) sampling weights. A row whose weight is zero is left out.
        """
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ForestError(f"n_jobs must be a non-zero whole number, not {self.n_jobs!r}.")
        space, labels = self._search_space(), None if cause is None else read_causes(cause)
        causes = distinct_causes(labels) if labels is not None else []
        numbers = None if labels is None else number_causes(labels, causes)
        observed = read_observations(
            y, censoring, event, groups, upper=upper, entry=entry, causes=numbers
        )
        by_row = {"cause": cause, "upper": upper, "entry": entry, "sample_weight": sample_weight}
        warn_if_misaligned(X, y=y, groups=groups, censoring=censoring, event=event, **by_row)
        coding, matrix = Coding.learn(X, categorical, optional)
        is_kept = np.ones(len(observed), bool)
        if sample_weight is not None and len(matrix) == len(observed):
            is_kept = (weights := read_weights(sample_weight, len(observed))) > 0
            matrix, observed = matrix[is_kept], observed[is_kept].with_weights(weights[is_kept])
        cohort = prepare_cohort(matrix, observed, coding.categorical, coding.optional)
        changing = [coding.titles[j] for j in changing_features(matrix, observed)]
        caveats = [changing_features_warning(changing)] if changing else []
        model = replace(fit_model(cohort, space, self.n_jobs), names=coding.titles, caveats=caveats)
        self._model, self._coding, self._causes, self._is_kept = model, coding, causes, is_kept
        self._is_time = is_structured(y) or any(
            given is not None for given in (event, cause, entry)
        )
        self._describe(is_tuned=space.is_tuned)
        for warning in (*model.warnings, *caveats):
            warnings.warn(replace(warning, message=f"{warning.code}: {warning}"), stacklevel=2)
        return self

    @overload
    def predict_quantiles(
        self,
        X: ArrayLike | None,
        levels: ArrayLike,
        *,
        return_censoring: Literal[False] = False,
        event_free_until: float | None = None,
    ) -> Floats: ...

    @overload
    def predict_quantiles(
        self,
        X: ArrayLike | None,
        levels: ArrayLike,
        *,
        return_censoring: Literal[True],
        event_free_until: float | None = None,
    ) -> tuple[Floats, Censoring]: ...

    def predict_quantiles(
        self,
        X: ArrayLike | None,
        levels: ArrayLike,
        *,
        return_censoring: bool = False,
        event_free_until: float | None = None,
    ) -> Floats | tuple[Floats, Censoring]:
        """(rows, levels): the smallest y with F(y) >= level.

        A quantile beyond a limit is given as `fit` takes such a result: the limit, and a
        censoring of -1 or +1. Without ``return_censoring``, such a quantile raises a warning.
        """
        query = Query(as_levels(levels), event_free_until=self._event_free(event_free_until))
        values, censoring = self._answer(
            X, query, lambda found, _: (found.quantiles, found.censoring)
        )
        if return_censoring:
            return values, censoring
        if censoring.any():
            message = (
                "Some quantiles lie beyond a limit, and are given as that limit. "
                "Pass return_censoring=True to see which."
            )
            warnings.warn(ForestWarning("quantile_beyond_limit", message), stacklevel=2)
        return values

    def predict_cdf(
        self,
        X: ArrayLike | None,
        values: ArrayLike,
        *,
        strict: bool = False,
        cause: Hashable = None,
        event_free_until: float | None = None,
    ) -> Floats:
        """(rows, values): P(Y <= value), or P(Y < value) if ``strict``.

        With ``cause``, it is that cause's cumulative incidence. With ``event_free_until``, it is
        given no event up to that time. Raises `ForestError` where a limit leaves it unknown.
        """
        query = self._cdf_query(values, strict, cause, event_free_until)
        (bounds,) = self._answer(X, query, lambda found, _: (found.bounds,))
        lower, upper = bounds[..., 0], bounds[..., 1]
        if (lower != upper).any():
            row, column = np.argwhere(lower != upper)[0]
            value = as_numbers("values", values)[column]
            raise ForestError(
                f"For row {row}, a limit leaves the CDF at {value:.15g} "
                f"anywhere from {lower[row, column]:.3g} to {upper[row, column]:.3g}. "
                "Use predict_cdf_bounds."
            )
        return lower

    def predict_cdf_bounds(
        self,
        X: ArrayLike | None,
        values: ArrayLike,
        *,
        strict: bool = False,
        cause: Hashable = None,
        event_free_until: float | None = None,
    ) -> tuple[Floats, Floats]:
        """The lower and upper bounds of `predict_cdf`. They are equal where it is identified,
        unless the patient's distribution presses against an end of the training results.
        """
        query = self._cdf_query(values, strict, cause, event_free_until)
        (bounds,) = self._answer(X, query, lambda *found: (widest_bounds(*found),))
        return bounds[..., 0], bounds[..., 1]

    def predict(self, X: ArrayLike | None) -> Floats:
        """(rows,): the mean. An outcome with results beyond a limit has none."""
        if not fitted(self).cohort.outcome.is_exact:
            raise ForestError(
                "Some results lie beyond a limit, so there is no mean. Use quantiles."
            )
        try:
            return self._answer(X, _EMPTY_QUERY, lambda found, _: (found.distributions.means(),))[0]
        except ForestError:
            if is_probe_by_mapie(X, self.n_features_in_):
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
        cause: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> float:
        """Minus the mean CRPS on new rows, in the unit of ``y``. Higher is better.

        Under censoring it covers the scored range, with inverse probability of censoring weights.
        """
        model, by_row = fitted(self), {"cause": cause, "upper": upper, "entry": entry}
        for name, is_needed in [
            ("cause", self._causes),
            ("entry", len(model.cohort.outcome.entries)),
        ]:
            if is_needed and by_row[name] is None:
                raise ForestError(f"This forest was fitted with {name}, so score needs it too.")
        causes = None if cause is None else number_causes(read_causes(cause), self._causes)
        observed = read_observations(y, censoring, event, upper=upper, entry=entry, causes=causes)
        has_censoring = is_structured(y) or any(
            a is not None for a in (censoring, event, *by_row.values())
        )
        if not has_censoring and (self._is_time or model.cohort.estimator.redistributes_weight):
            raise ForestError(
                "This forest was fitted with limits among its results, so score needs censoring or "
                "event too. In scikit-learn's searches, enable metadata routing or give a "
                "structured y."
            )
        warn_if_misaligned(
            X, y=y, sample_weight=sample_weight, censoring=censoring, event=event, **by_row
        )
        matrix, observed = weighted_rows(self._coding.matrix(X), observed, sample_weight)
        cohort = prepare_cohort(matrix, observed, self._coding.categorical)
        keys = to_keys(matrix, model.cohort.features)
        return -mean_crps(model.predictor, keys, cohort, self.n_jobs)

    @property
    def feature_importances_(self) -> Floats:
        """(features,): each one's share of the permutation importance, for scikit-learn's `RFE`.

        A negative importance counts as zero. Where no row is out of bag, training rows are used.
        """
        if not hasattr(self, "_model"):
            raise AttributeError("feature_importances_ needs a fitted model. Call fit first.")
        if self._importances is None:
            model = self._model
            rows = model.out_of_bag() if model.has_out_of_bag_rows else TrainingRows(model.cohort)
            increases = crps_importance(model.predictor, rows, model.censoring_model, self.n_jobs)
            increases = np.nan_to_num(increases).clip(min=0)
            self._importances: Floats | None = increases / (increases.sum() or 1)
        return self._importances

    def effective_neighbours(self, X: ArrayLike | None) -> Floats:
        """(rows,): Kish's effective sample size, which is one over the sum of squared weights."""
        return self._answer(
            X, _EMPTY_QUERY, lambda found, _: (found.distributions.weights.effective_neighbours,)
        )[0]

    def weights(self, X: ArrayLike | None) -> "scipy.sparse.csr_array":
        """Sparse (rows, training rows): the forest weights, in the order given to `fit`."""
        predictor = fitted(self).predictor
        given_index = np.flatnonzero(self._is_kept)[self._model.cohort.given_index]
        n_rows, blocks = self._blocks(self._keys(X))

        def weigh(block: slice) -> "scipy.sparse.csr_array":
            starts, rows, values, neighbours = predictor.weights(*blocks(block))
            _require_neighbours(neighbours, block)
            cells = (values[: starts[-1]].copy(), given_index[rows[: starts[-1]]], starts)
            return scipy.sparse.csr_array(cells, shape=(len(neighbours), len(self._is_kept)))

        matrix = scipy.sparse.vstack([*predictor.map_blocks(weigh, n_rows, self.n_jobs)], "csr")
        matrix.sort_indices()
        return matrix

    def _describe(self, *, is_tuned: bool) -> None:
        """Set the attributes of a fitted estimator, and remove those of an earlier fit."""
        for name in ("feature_names_in_", "best_params_", "causes_"):
            vars(self).pop(name, None)
        self.n_features_in_, names = len(self._coding), self._coding.names
        self._importances = None
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        if is_tuned:
            chosen = ("n_estimators", "guide", "blend", "criterion", *SIZES)
            tuned = [part.tuning.parameters for part in self._model.parts]
            best = [{name: getattr(parameters, name) for name in chosen} for parameters in tuned]
            self.best_params_: dict[Any, Any] = (
                dict(zip(self._causes, best, strict=False)) or best[0]
            )
        if self._causes:
            self.causes_ = list(self._causes)

    def _event_free(self, time: float | None) -> float | None:
        if time is None:
            return None
        if not isinstance(time, Real):
            raise ForestError(f"event_free_until must be one number, not {time!r}.")
        if reason := why_not_event_free(fitted(self).cohort.outcome, float(time)):
            raise ForestError(f"event_free_until cannot be used: {reason}")
        return float(time)

    def _cdf_query(
        self, values: ArrayLike, strict: bool, cause: Hashable, event_free_until: float | None
    ) -> Query:
        wanted, number = as_numbers("values", values), 0
        if cause is not None:
            if not fitted(self).cohort.outcome.n_causes:
                raise ForestError("This forest has no competing risks. Fit it with cause=.")
            if cause not in self._causes:
                raise ForestError(f"cause must be one of {listed(self._causes)}, not {cause!r}.")
            number = self._causes.index(cause) + 1
        is_strict = np.full(len(wanted), bool(strict))
        return Query(
            values=wanted,
            is_strict=is_strict,
            cause=number,
            event_free_until=self._event_free(event_free_until),
        )

    def _keys(self, X: ArrayLike | None) -> Integers | None:
        features = fitted(self).cohort.features
        return None if X is None else self._coding.keys(X, features)

    def _blocks(self, keys: Integers | None) -> tuple[int, Blocks]:
        """Return the number of rows and their blocks; without keys, of the out-of-bag rows."""
        if keys is None:
            if not self._is_kept.all():
                raise ForestError("Rows whose weight is zero were left out, so X must be given.")
            out_of_bag = self._model.out_of_bag()
            return len(out_of_bag), out_of_bag.__getitem__
        return len(keys), lambda block: (keys[block], NOBODY)

    def _answer(
        self, X: ArrayLike | None, query: Query, pick: Callable[[Answers, list[Flagged]], Arrays]
    ) -> Arrays:
        """Answer a query for all rows, with one warning for each check that flags any."""
        keys, predictor, checks = (
            self._keys(X),
            self._model.predictor,
            checks_for(query, self._model.checks),
        )
        cuts = None if keys is None or query is _EMPTY_QUERY else needed_cuts(predictor, query)
        repeats = distinct_rows(keys) if keys is not None and cuts is None else None
        n_rows, blocks = self._blocks(keys[repeats[0]] if keys is not None and repeats else keys)

        def answers_of(block: slice) -> Answers:
            rows, left_out = blocks(block)
            return answer(predictor, rows, query, left_out, cuts)

        def arrays_of(block: slice) -> Arrays:
            found = answers_of(block)
            if keys is None:
                _require_neighbours(found.distributions.weights.effective_neighbours, block)
            flags = [check(found) for check in checks]
            return *[flagged.is_flagged for flagged in flags], *pick(found, flags)

        if n_rows == 1:  # Blocks and threads would add a fifteenth to one patient's time.
            arrays = arrays_of(slice(0, 1))
        else:
            size = None if cuts is None else predictor.look_up_block_size
            is_brief = (
                cuts is not None and n_rows * (len(cuts) + 3 * len(query.levels)) < _FEW_LOOK_UPS
            )
            parts = predictor.map_blocks(arrays_of, n_rows, 1 if is_brief else self.n_jobs, size)
            arrays = tuple(map(np.concatenate, zip(*parts, strict=True)))
        if repeats:
            arrays = tuple(array[repeats[1]] for array in arrays)
        for check, is_flagged in zip(checks, arrays, strict=False):
            if np.count_nonzero(is_flagged):
                row = int(is_flagged.argmax())
                at = repeats[1][row] if repeats else row
                first, *_ = check(answers_of(slice(at, at + 1))).warnings_of(0)
                count = f" This concerns {is_flagged.sum():,} of {len(is_flagged):,} rows."
                message = f"{first.code}: Row {row}: {first}{count * (len(is_flagged) > 1)}"
                warnings.warn(replace(first, message=message), stacklevel=3)
        return arrays[len(checks) :]


def fitted(estimator: Estimator) -> FittedModel:
    """Return an estimator's fitted model, or raise the error for an unfitted one."""
    if not hasattr(estimator, "_model"):
        raise not_fitted_error()
    return estimator._model


def _require_neighbours(effective_neighbours: Floats, block: slice) -> None:
    if not effective_neighbours.all():
        raise ForestError(
            f"Row {block.start + effective_neighbours.argmin()} was used to grow every tree, so "
            "it has no out-of-bag prediction. Grow more trees, or lower max_samples."
        )
