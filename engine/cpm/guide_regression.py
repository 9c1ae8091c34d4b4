"""The guide's regression for one link: Newton's method, with penalties that the data choose.

Each group of terms has a prior variance, which maximises the marginal likelihood under Laplace's
approximation (by the updates of MacKay 1992). The variances of one kind of group share a prior, so
a feature that plainly matters is shrunk less, and the many that do not are shrunk together.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.
from numpy.typing import NDArray

from engine.cpm import guide_likelihood as likelihood
from engine.cpm.guide_design import KINDS, LEVELS, Design
from engine.cpm.guide_intercepts import Cuts
from engine.cpm.guide_likelihood import Derivatives
from engine.errors import GuideError
from engine.kernels.dtypes import Floats, Integers
from engine.kernels.parallel import map_in_threads

MAX_NEWTON_STEPS = 100
FEW_TERMS = 400
PSEUDO_ROWS = 0.1
"""Pseudo-observations between adjacent knots, which keep alpha rising where no result does."""
_CONVERGED = 0.1  # Newton's decrement: twice the log-likelihood that the last step had to gain
_MIN_STEPS = 4
_DAMPING = (1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100, 1e3, 1e4)
_VARIANCE_UPDATES = 2
_UPDATES_IN_A_FOLD, _FEW_ROWS = 4, 250
VARIANCES = (1e-7, 1e4)
# By kind of group: the variance to start from, and the degrees of freedom of the shared prior.
_FIRST_VARIANCES = np.array([0.1, 0.05, 0.01, 0.1, 0.1])
_POOLING = np.array([4.0, 4.0, 4.0, 1.0, 4.0])

Part = TypeVar("Part")
Sums = TypeVar("Sums", bound=tuple[Floats, ...])
Matrix = NDArray[np.floating]


class Solution(NamedTuple):
    """A fitted regression."""

    coefficients: Floats  # alpha at its knots, then the terms
    variances: Floats  # by group
    edf: Floats  # by group: the effective degrees of freedom


def add_up(blocks: Iterator[Sums]) -> Sums:
    """Add the arrays of some blocks of rows into those of the first, in order."""
    totals = next(blocks)
    for block in blocks:
        for total, part in zip(totals, block, strict=True):
            np.add(total, part, out=total)
    return totals


class Regression:
    """The penalised regression for one link. ``weight`` scales every case weight."""

    _rows_in_a_block = 16_000
    _last_evaluated: tuple[Floats, Integers, float] | None = None

    def __init__(
        self,
        design: Design,
        cuts: Cuts,
        link: int,
        axis: Floats | None = None,
        weight: float = 1,
        n_jobs: int | None = 1,
    ) -> None:
        self.design, self.cuts, self.link, self._weight = design, cuts, link, weight
        self.n_jobs = n_jobs
        self.n_knots, self._n_rows = len(cuts.knots), weight * design.weights.sum()
        self.axis = cuts.axis(link) if axis is None else axis
        self.positions = np.interp(self.axis, self.axis[cuts.knots], range(self.n_knots))
        """(cuts,): where each lies among the knots. 2.5 is halfway from the third to the fourth."""
        positions = np.append(self.positions, likelihood.OPEN)
        entry = positions[cuts.entry if len(cuts.entry) else np.full(len(cuts.lower), -1)]
        ends = positions[cuts.lower], positions[cuts.upper], entry, design.weights
        self._data = likelihood.LikelihoodData(
            link, self.n_knots + likelihood.PADDING, design.slot_of_row, design.fractions, *ends
        )
        padding = scipy.sparse.csr_array((likelihood.PADDING, 0))
        self._to_parameters = scipy.sparse.block_diag(
            [scipy.sparse.eye_array(self.n_knots), padding, design.terms, padding], format="csr"
        )
        self._from_parameters = self._to_parameters.T.tocsr()

    def changed(self, link: int, axis: Floats | None = None, weight: float = 1) -> Self:
        """The regression of the same rows with another link, axis or weight."""
        return type(self)(self.design, self.cuts, link, axis, weight, self.n_jobs)

    def start(self, variances: Floats | None = None) -> Solution:
        """Return the null model, in which no feature has an effect."""
        kinds, n_terms = self.design.kind_of_group, len(self.design.group_of_term)
        coefficients = np.append(self.axis[self.cuts.knots], np.zeros(n_terms))
        variances = _FIRST_VARIANCES[kinds] if variances is None else variances
        return Solution(coefficients, variances, np.zeros(len(kinds)))

    def solve(self, rows: Integers, start: Solution, *, tunes_penalties: bool = True) -> Solution:
        """Fit some rows, or raise `GuideError`."""
        solution = start
        if self._objective(solution, rows) == -np.inf:
            solution = self.start(start.variances)
        for number in range(MAX_NEWTON_STEPS):
            derivs = self._derivatives(solution, rows)
            for _ in range(_VARIANCE_UPDATES * (tunes_penalties and number > 0)):
                solution = self._with_better_variances(solution, derivs)
            step, decrement = self._newton_step(solution, derivs)
            solution = self._advance(solution, step, rows)
            if decrement < _CONVERGED and number >= _MIN_STEPS:
                return solution
        raise GuideError("its regression did not converge")

    def linear_predictor(self, solution: Solution) -> Floats:
        """(rows,): each training row's mu."""
        mu = np.empty(len(self._data.lower))
        likelihood.linear_predictors(self._data, self._to_parameters @ solution.coefficients, mu)
        return mu

    def half_aic(self, solution: Solution, rows: Integers) -> float:
        """Return half of Akaike's information criterion (AIC). Lower is better."""
        return float(solution.edf.sum() - self.log_likelihood(solution.coefficients, rows))

    def without_each(self, solution: Solution, folds: list[Integers]) -> Floats:
        """(folds, coefficients): the fit without each fold of rows, by one Newton step.

        The variances take a step too, so that a fold has not chosen its own penalties. With few
        rows, each has more influence on them, so they take several steps.
        """
        whole, fits = self._derivatives(solution, np.concatenate(folds)), []
        is_small = self._n_rows <= _FEW_ROWS and len(whole.gradient) <= FEW_TERMS
        for rows in folds:
            of_fold = self.data_derivatives(solution.coefficients, rows)
            derivs = Derivatives(*(a - b for a, b in zip(whole, of_fold, strict=True)))
            first = solution.coefficients + self._newton_step(solution, derivs)[0]
            others = solution._replace(variances=self._variances(solution, first))
            for _ in range(_UPDATES_IN_A_FOLD if is_small else 0):
                others = self._with_better_variances(others, derivs)
            fits.append(solution.coefficients + self._newton_step(others, derivs)[0])
        return np.array(fits)

    def _penalties(self, solution: Solution) -> Floats:
        return np.append(np.zeros(self.n_knots), 1 / solution.variances[self.design.group_of_term])

    def log_likelihood(self, coefficients: Floats, rows: Integers) -> float:
        """The weighted log-likelihood of some rows."""
        # Each line search starts where the last one ended.
        if (last := self._last_evaluated) and last[0] is coefficients and last[1] is rows:
            return last[2]
        parameters = self._to_parameters @ coefficients
        of_block = partial(likelihood.log_likelihood, self._data, parameters)
        value = self._weight * sum(self._by_block(of_block, rows))
        self._last_evaluated = coefficients, rows, value
        return value

    def _by_block(self, function: Callable[[Integers], Part], rows: Integers) -> Iterator[Part]:
        """Map blocks of rows in threads. The blocks do not depend on the number of threads."""
        blocks = np.array_split(rows, -(-len(rows) // self._rows_in_a_block))
        return map_in_threads(function, blocks, self.n_jobs)

    def _objective(self, solution: Solution, rows: Integers) -> float:
        rises = np.diff(solution.coefficients[: self.n_knots])
        if not (rises > 0).all():
            return -np.inf
        prior = PSEUDO_ROWS * self._weight * np.log(rises).sum()
        prior -= self._penalties(solution) @ solution.coefficients**2 / 2
        return float(prior + self.log_likelihood(solution.coefficients, rows))

    def data_derivatives(self, coefficients: Floats, rows: Integers) -> Derivatives:
        """The gradient and the information of `log_likelihood`."""
        of_block = partial(likelihood.differentiate, self._data, self._to_parameters @ coefficients)
        gradient, information = add_up(self._by_block(of_block, rows))
        back = self._from_parameters
        information = back @ (back @ information).T
        return Derivatives(self._weight * (back @ gradient), self._weight * information)

    def _derivatives(self, solution: Solution, rows: Integers) -> Derivatives:
        """The derivatives of `_objective`, without the penalties."""
        derivs, knots = self.data_derivatives(solution.coefficients, rows), slice(self.n_knots)
        gradient, information = self._pseudo_row_derivatives(solution)
        derivs.gradient[knots] += gradient
        derivs.information[knots, knots] += information
        return derivs

    def _pseudo_row_derivatives(self, solution: Solution) -> Derivatives:
        by_rise = np.diff(np.eye(self.n_knots)) / np.diff(solution.coefficients[: self.n_knots])
        weight = PSEUDO_ROWS * self._weight
        return Derivatives(weight * by_rise.sum(axis=1), weight * by_rise @ by_rise.T)

    def _penalised_gradient(self, solution: Solution, derivs: Derivatives) -> Floats:
        return derivs.gradient - self._penalties(solution) * solution.coefficients

    def _factor(self, solution: Solution, derivs: Derivatives) -> Matrix:
        """The lower Cholesky factor of the penalised information."""
        penalties, information = self._penalties(solution), derivs.information.copy()
        information[np.diag_indices(len(penalties))] += penalties + 1e-8
        # Under late entry the likelihood is not concave everywhere, so a step may need damping.
        scale = np.abs(information.diagonal())
        cholesky = scipy.linalg.get_lapack_funcs("potrf", dtype=information.dtype)
        for damping in _DAMPING if len(self.cuts.entry) else ():
            if not cholesky(information.T, lower=True)[1]:
                break
            information[np.diag_indices(len(penalties))] += damping * scale
        factor, failed = cholesky(information.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(factor.diagonal()).all():
            raise GuideError("the data do not determine its regression")
        return np.asarray(factor)

    def _inverse_factor(self, solution: Solution, derivs: Derivatives) -> Matrix:
        factor = self._factor(solution, derivs)
        invert = scipy.linalg.get_lapack_funcs("trtri", dtype=factor.dtype)
        return np.asarray(invert(factor, lower=True, overwrite_c=True)[0])

    def _newton_step(self, solution: Solution, derivs: Derivatives) -> tuple[Floats, float]:
        gradient = self._penalised_gradient(solution, derivs)
        step = scipy.linalg.lapack.dpotrs(self._factor(solution, derivs), gradient, lower=True)[0]
        return step, float(step @ gradient)

    def _advance(self, solution: Solution, step: Floats, rows: Integers) -> Solution:
        before = self._objective(solution, rows)
        for halvings in range(40):
            moved = solution._replace(coefficients=solution.coefficients + step / 2**halvings)
            if self._objective(moved, rows) >= before - 1e-10 * abs(before):
                return moved
        raise GuideError("its regression did not converge")

    def _with_better_variances(self, solution: Solution, derivs: Derivatives) -> Solution:
        return self._update_variances(solution, *self._posterior(solution, derivs))

    def _posterior(self, solution: Solution, derivs: Derivatives) -> tuple[Floats, Floats]:
        """Each coefficient's posterior mean and variance, by Laplace's approximation."""
        inverse = self._inverse_factor(solution, derivs)
        gradient = self._penalised_gradient(solution, derivs).astype(inverse.dtype)
        means = solution.coefficients + inverse.T @ (inverse @ gradient)
        return means, np.einsum("ij,ij->j", inverse, inverse)

    def _update_variances(self, solution: Solution, means: Floats, variances: Floats) -> Solution:
        edf = self._by_group(1 - self._penalties(solution) * variances).clip(1e-12)
        solution = solution._replace(edf=edf)
        return solution._replace(variances=self._variances(solution, means))

    def _variances(self, solution: Solution, coefficients: Floats) -> Floats:
        """Estimate each group's variance as its sum of squares over its edf, pooled by kind."""
        kinds, squares = self.design.kind_of_group, self._by_group(coefficients**2)
        # With few rows, curves could pass through them all, and be taken for the noise. So, as in
        # the corrected AIC, degrees of freedom cost more as they near the number of rows.
        residual_share = max(1 - solution.edf[kinds != LEVELS].sum() / self._n_rows, 0.1)
        squares = squares * np.where(kinds == LEVELS, 1, residual_share**4)
        edf, pooling = solution.edf, _POOLING[kinds]
        weights = 1 / ((edf + pooling) * solution.variances)
        pooled = [np.bincount(kinds, weights * part, len(KINDS))[kinds] for part in (squares, edf)]
        variances = (squares + pooling * pooled[0] / pooled[1]) / (edf + pooling)
        return np.asarray(variances.clip(*VARIANCES))

    def _by_group(self, by_coefficient: Floats) -> Floats:
        by_term, n_groups = by_coefficient[self.n_knots :], len(self.design.kind_of_group)
        return np.bincount(self.design.group_of_term, by_term, n_groups).astype(np.float64)
