"""The guide's regression where it has so many terms that its matrices take most of the time.

It is the same model as in `guide_regression`. It forms the information by a dense product,
factorises it less often, and solves for all the leave-out fits together by conjugate gradients.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from engine.cpm.guide_likelihood import PADDING, Derivatives, differentiate_rows, gradient_of
from engine.cpm.guide_products import Contrasts, between_terms, contrasts_of, cross_products
from engine.cpm.guide_regression import (
    MAX_NEWTON_STEPS,
    VARIANCES,
    Matrix,
    Regression,
    Solution,
    add_up,
)
from engine.errors import GuideError
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.kernels.parallel import map_in_threads

_DENSE_ROWS_IN_A_BLOCK = 2500
_MAX_DENSE_TERMS_FOR_A_FEATURE = 10  # With more, most of a dense product would be zeros.
_MAX_VARIANCE_INFLATION = 1000  # With more, the product is factorised in double precision.
_FEATURES_THAT_MATTER = 3
_SPEED_UP, _MAX_PACE, _MAX_LEAP = 2, 4, 1
_STEPS = 10  # for each information matrix
_CONVERGED = 0.0003  # Newton's decrement for each coefficient
_MAX_ITERATIONS, _TOLERANCE = 100, 1e-6  # of conjugate gradients, in units of log-likelihood


class WideRegression(Regression):
    """The penalised regression for one link, with hundreds or thousands of terms."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        n_coefficients = self.n_knots + len(self.design.group_of_term)
        n_features = self.design.fractions.shape[1]
        self._is_dense = n_coefficients <= _MAX_DENSE_TERMS_FOR_A_FEATURE * n_features
        if self._is_dense:
            self._rows_in_a_block = _DENSE_ROWS_IN_A_BLOCK

    def start(self, variances: Floats | None = None) -> Solution:
        """Return the null model. Of many features, each is expected to explain little."""
        null = super().start(variances)
        share = min(_FEATURES_THAT_MATTER / self.design.fractions.shape[1], 1)
        return null._replace(variances=null.variances * share) if variances is None else null

    def solve(self, rows: Integers, start: Solution, *, tunes_penalties: bool = True) -> Solution:
        """Fit some rows, or raise `GuideError`."""
        solution = start if self._objective(start, rows) > -np.inf else self.start(start.variances)
        for _ in range(MAX_NEWTON_STEPS // _STEPS):
            solution, has_converged = self.iterate(rows, solution, _STEPS, tunes_penalties)
            if has_converged:
                return solution
        raise GuideError("its regression did not converge")

    def iterate(
        self, rows: Integers, solution: Solution, n_steps: int, tunes_penalties: bool = True
    ) -> tuple[Solution, bool]:
        """Take some Newton steps with one information matrix, and tell whether they converged.

        That matrix changes much less than the penalties do. One factorisation serves both a step
        and an update of the variances, which is over-relaxed while it keeps its direction.
        """
        derivs = self._derivatives(solution, rows)
        change, pace = np.zeros(len(solution.variances)), np.ones(len(solution.variances))
        for number in range(n_steps):
            if number:
                derivs = derivs._replace(gradient=self._gradient(solution, rows))
            means, variances = self._posterior(solution, derivs)
            step = means - solution.coefficients
            decrement = step @ self._penalised_gradient(solution, derivs)
            solution = self._advance(solution, step, rows)
            updated = self._update_variances(solution, solution.coefficients, variances)
            if number and decrement < _CONVERGED * len(step):
                return solution._replace(edf=updated.edf), True
            if tunes_penalties:
                change, last = np.log(updated.variances / solution.variances), change
                pace = np.where(change * last > 0, np.minimum(pace * _SPEED_UP, _MAX_PACE), 1)
                further = ((pace - 1) * change).clip(-_MAX_LEAP, _MAX_LEAP)
                solution = updated._replace(
                    variances=(updated.variances * np.exp(further)).clip(*VARIANCES)
                )
        return solution, False

    def data_derivatives(self, coefficients: Floats, rows: Integers) -> Derivatives:
        """The gradient and the information of `log_likelihood`."""
        if not self._is_dense:
            return super().data_derivatives(coefficients, rows)
        parameters, contrasts = self._to_parameters @ coefficients, self._contrasts

        def of_block(rows: Integers) -> tuple[Floats, Floats, Floats]:
            gradient, first_lines, weights = differentiate_rows(self._data, parameters, rows)
            products = cross_products(self.design, contrasts, rows, self._weight * weights)
            return gradient, first_lines, products

        gradient, first_lines, products = add_up(self._by_block(of_block, rows))
        information, lines = between_terms(contrasts, products), self._knot_lines(first_lines)
        information[: self.n_knots], information[:, : self.n_knots] = lines, lines.T
        return Derivatives(self._weight * (self._from_parameters @ gradient), information)

    def without_each(self, solution: Solution, folds: list[Integers]) -> Floats:
        """(folds, coefficients): the fit without each fold of rows, by one Newton step."""
        whole = self._derivatives(solution, np.concatenate(folds))
        inverse = self._inverse_factor(solution, whole)
        halves = folds[: len(folds) // 2], folds[len(folds) // 2 :]
        of_half = partial(self._steps_without, solution, whole, inverse)
        first, second = map_in_threads(of_half, halves, self.n_jobs)
        if first is None or second is None:  # Under late entry, a fold may need damping.
            return super().without_each(solution, folds)
        return solution.coefficients + np.vstack([first, second])

    def _steps_without(
        self, solution: Solution, whole: Derivatives, inverse: Matrix, folds: list[Integers]
    ) -> Floats | None:
        """Each fold's step, or None if the information without one is not positive definite."""
        gradients, times_own_information = self._of_folds(solution.coefficients, folds)

        def steps(penalties: Floats, targets: Floats) -> Floats | None:
            def times_information(vectors: Floats) -> Floats:
                of_others = vectors @ whole.information - times_own_information(vectors)
                return np.asarray(of_others + (penalties + 1e-8) * vectors)

            return _conjugate_gradients(times_information, inverse, targets)

        shared = self._penalties(solution)
        first = steps(shared, whole.gradient - gradients - shared * solution.coefficients)
        if first is None:
            return None
        fits = solution.coefficients + first
        others = (solution._replace(variances=self._variances(solution, fit)) for fit in fits)
        own = np.array([*map(self._penalties, others)])
        further = steps(own, (shared - own) * fits)
        return None if further is None else first + further

    def _inverse_factor(self, solution: Solution, derivs: Derivatives) -> Matrix:
        """Factorise a dense product in single precision too, unless its terms are collinear."""
        if self._is_dense:
            with suppress(GuideError):
                single = derivs._replace(information=derivs.information.astype(np.float32))
                inverse = super()._inverse_factor(solution, single)
                precisions = derivs.information.diagonal() + self._penalties(solution)
                inflation = np.einsum("ij,ij->j", inverse, inverse) * precisions
                if inflation.max() < _MAX_VARIANCE_INFLATION:
                    return inverse
        return super()._inverse_factor(solution, derivs)

    @cached_property
    def _contrasts(self) -> Contrasts:
        return contrasts_of(self.design, self.n_knots)

    def _gradient(self, solution: Solution, rows: Integers) -> Floats:
        """The gradient of `_derivatives`."""
        parameters = self._to_parameters @ solution.coefficients
        of_data = sum(self._by_block(partial(gradient_of, self._data, parameters), rows))
        gradient = self._weight * (self._from_parameters @ of_data)
        gradient[: self.n_knots] += self._pseudo_row_derivatives(solution).gradient
        return np.asarray(gradient)

    def _knot_lines(self, first_lines: Floats) -> Floats:
        """(knots, coefficients): the information's lines for alpha, in full."""
        lines = self._weight * (self._from_parameters @ first_lines[: self.n_knots].T).T
        lines[:, : self.n_knots] += np.triu(lines[:, : self.n_knots], 1).T
        return np.asarray(lines)

    def _of_folds(
        self, coefficients: Floats, folds: list[Integers]
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Each fold's gradient, and a function that multiplies a vector by each's information."""
        parameters, n_knots, design = self._to_parameters @ coefficients, self.n_knots, self.design
        derivs = [differentiate_rows(self._data, parameters, rows) for rows in folds]
        lines = np.array([self._knot_lines(fold.information) for fold in derivs])
        gradients = (self._from_parameters @ np.array([fold.gradient for fold in derivs]).T).T

        def multiply(vectors: Floats) -> Floats:
            effects = np.pad((design.terms @ vectors[:, n_knots:].T).T, [(0, 0), (0, PADDING)])
            effects, sums = np.ascontiguousarray(effects), np.zeros(effects.shape)
            for k, rows in enumerate(folds):
                _times_cross_products(
                    design.slot_of_row,
                    design.fractions,
                    rows,
                    derivs[k].weights,
                    effects[k],
                    sums[k],
                )
            products = np.einsum("fkc,fk->fc", lines, vectors[:, :n_knots])
            products[:, n_knots:] += self._weight * (sums[:, :-PADDING] @ design.terms)
            products[:, :n_knots] = np.einsum("fkc,fc->fk", lines, vectors)
            return np.asarray(products)

        return self._weight * gradients, multiply


def _conjugate_gradients(
    multiply: Callable[[Floats], Floats], inverse_factor: Matrix, targets: Floats
) -> Floats | None:
    """Solve one linear system for each row of ``targets``. None if one is not positive definite.

    The preconditioner is the inverse Cholesky factor of a matrix that is near to them all.
    """

    def precondition(vectors: Floats) -> Floats:
        scaled = vectors.astype(inverse_factor.dtype) @ inverse_factor.T @ inverse_factor
        return np.asarray(scaled, np.float64)

    found, residuals = np.zeros(targets.shape), targets.copy()
    directions = precondition(residuals)
    sizes = np.sum(residuals * directions, axis=1, keepdims=True)
    for _ in range(_MAX_ITERATIONS):
        if not (is_open := sizes > _TOLERANCE).any():
            return found
        products = multiply(directions)
        curvatures = np.where(is_open, np.sum(directions * products, axis=1, keepdims=True), np.inf)
        if not (curvatures > 0).all():
            return None
        found += sizes / curvatures * directions
        residuals -= sizes / curvatures * products
        scaled, previous = precondition(residuals), sizes.clip(min=_TOLERANCE)
        sizes = np.sum(residuals * scaled, axis=1, keepdims=True)
        directions = scaled + sizes / previous * directions
    return None


@kernel
def _times_cross_products(
    slots: Indices, fractions: Floats, rows: Integers, weights: Floats, effects: Floats, out: Floats
) -> None:
    """Add the product of some rows' information between slots with a vector of effects."""
    for i in range(len(rows)):
        its_slots, its_fractions, mu = slots[rows[i]], fractions[rows[i]], 0.0
        for j in range(len(its_slots)):
            low, high = effects[its_slots[j]], effects[np.uint32(its_slots[j] + 1)]
            mu += low + its_fractions[j] * (high - low)
        for j in range(len(its_slots)):
            out[its_slots[j]] += weights[i] * mu * (1 - its_fractions[j])
            out[np.uint32(its_slots[j] + 1)] += weights[i] * mu * its_fractions[j]
