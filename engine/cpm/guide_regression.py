"""The guide's regression for one link: Newton's method, with penalties that the data choose.

Each group of terms has a prior variance, which maximises the marginal likelihood under Laplace's
approximation (by the updates of MacKay 1992). The variances of one kind of group share a prior, so
a feature that plainly matters is shrunk less, and the many that do not are shrunk together.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.

from engine.cpm import guide_likelihood as likelihood
from engine.cpm.guide_design import KINDS, LEVELS, Design
from engine.cpm.guide_intercepts import Cuts
from engine.errors import GuideError
from engine.kernels.dtypes import Floats, Indices, Integers

MOST_NEWTON_STEPS = 100
PSEUDO_ROWS = 0.1
"""Between each two knots of alpha. They keep it rising where no exact result does."""
_CONVERGED = 0.1  # Newton's decrement: twice the log-likelihood that the last step had to gain
_FEWEST_STEPS = 4
_VARIANCE_UPDATES = 2
_UPDATES_IN_A_FOLD, _FEW_ROWS, _FEW_TERMS = 4, 250, 400
_VARIANCES = (1e-7, 1e4)
# By kind of group: the variance to start from, and the degrees of freedom of the shared prior.
_FIRST_VARIANCES = np.array([0.1, 0.05, 0.01, 0.1, 0.1])
_POOLING = np.array([4.0, 4.0, 4.0, 1.0, 4.0])


class Solution(NamedTuple):
    """A fitted regression."""

    coefficients: Floats  # alpha at its knots, then the terms
    variances: Floats  # by group
    freedom: Floats  # by group: the effective degrees of freedom


class Regression:
    """One link's model of a cohort. ``row_weight`` is what one row is worth, at most one."""

    def __init__(
        self,
        design: Design,
        cuts: Cuts,
        result_of_row: Indices,
        link: int,
        *,
        row_weight: float = 1,
        axis: Floats | None = None,
    ) -> None:
        self.design, self.cuts, self.link, self._row_weight = design, cuts, link, row_weight
        self.n_knots, self._n_rows = len(cuts.knots), row_weight * len(result_of_row)
        self.axis = cuts.axis(link) if axis is None else axis
        self.positions = np.interp(self.axis, self.axis[cuts.knots], range(self.n_knots))
        """(cuts,): where each lies among the knots. 2.5 is halfway from the third to the fourth."""
        positions = np.append(self.positions, likelihood.OPEN)
        self._seen = likelihood.LikelihoodData(
            link,
            self.n_knots + likelihood.PADDING,
            design.slot_of_row,
            design.fractions,
            positions[cuts.lower][result_of_row],
            positions[cuts.upper][result_of_row],
        )
        padding = scipy.sparse.csr_array((likelihood.PADDING, 0))
        self._to_parameters = scipy.sparse.block_diag(
            [scipy.sparse.eye_array(self.n_knots), padding, design.terms, padding], format="csr"
        )

    def start(self, variances: Floats | None = None) -> Solution:
        """The model in which no feature matters."""
        kinds, n_terms = self.design.kind_of_group, len(self.design.group_of_term)
        coefficients = np.append(self.axis[self.cuts.knots], np.zeros(n_terms))
        variances = _FIRST_VARIANCES[kinds] if variances is None else variances
        return Solution(coefficients, variances, np.zeros(len(kinds)))

    def solve(self, rows: Integers, start: Solution, *, tunes_penalties: bool = True) -> Solution:
        """Fit some rows, or raise `GuideError`."""
        solution = start
        if self._objective(solution, rows) == -np.inf:
            solution = self.start(start.variances)
        for number in range(MOST_NEWTON_STEPS):
            at = self._derivatives(solution, rows)
            for _ in range(_VARIANCE_UPDATES * (tunes_penalties and number > 0)):
                solution = self._with_better_variances(solution, at)
            step, decrement = self._newton_step(solution, at)
            solution = self._advance(solution, step, rows)
            if decrement < _CONVERGED and number >= _FEWEST_STEPS:
                return solution
        raise GuideError("its regression did not converge")

    def criterion(self, solution: Solution, rows: Integers) -> float:
        """Akaike's, halved. Lower is better."""
        return float(solution.freedom.sum() - self.log_likelihood(solution.coefficients, rows))

    def without_each(self, solution: Solution, folds: list[Integers]) -> Floats:
        """(folds, coefficients): the fit without each fold of rows, by one Newton step.

        The variances take a step too, so that a fold has not chosen its own penalties. With few
        rows, each has more say in them, so they take several.
        """
        whole, fits = self._derivatives(solution, np.concatenate(folds)), []
        n_updates = _UPDATES_IN_A_FOLD * (
            self._n_rows <= _FEW_ROWS and len(whole.gradient) <= _FEW_TERMS
        )
        for rows in folds:
            own = self.data_derivatives(solution.coefficients, rows)
            at = likelihood.Derivatives(*(a - b for a, b in zip(whole, own, strict=True)))
            first = solution.coefficients + self._newton_step(solution, at)[0]
            others = solution._replace(variances=self._variances(solution, first))
            for _ in range(n_updates):
                others = self._with_better_variances(others, at)
            fits.append(solution.coefficients + self._newton_step(others, at)[0])
        return np.array(fits)

    def _penalties(self, solution: Solution) -> Floats:
        return np.append(np.zeros(self.n_knots), 1 / solution.variances[self.design.group_of_term])

    def log_likelihood(self, coefficients: Floats, rows: Integers) -> float:
        """The weighted log-likelihood of some rows."""
        parameters = self._to_parameters @ coefficients
        return self._row_weight * likelihood.log_likelihood(self._seen, parameters, rows)

    def _objective(self, solution: Solution, rows: Integers) -> float:
        rises = np.diff(solution.coefficients[: self.n_knots])
        if not (rises > 0).all():
            return -np.inf
        prior = PSEUDO_ROWS * self._row_weight * np.log(rises).sum()
        prior -= self._penalties(solution) @ solution.coefficients**2 / 2
        return float(prior + self.log_likelihood(solution.coefficients, rows))

    def data_derivatives(self, coefficients: Floats, rows: Integers) -> likelihood.Derivatives:
        """The gradient and the information of `log_likelihood`."""
        at = likelihood.differentiate(self._seen, self._to_parameters @ coefficients, rows)
        back = self._row_weight * self._to_parameters.T
        return likelihood.Derivatives(
            back @ at.gradient, back @ (self._to_parameters.T @ at.information).T
        )

    def _derivatives(self, solution: Solution, rows: Integers) -> likelihood.Derivatives:
        """Those of `_objective`, but for the penalties."""
        at, knots = self.data_derivatives(solution.coefficients, rows), slice(self.n_knots)
        by_rise = np.diff(np.eye(self.n_knots)) / np.diff(solution.coefficients[knots])
        at.gradient[knots] += PSEUDO_ROWS * self._row_weight * by_rise.sum(axis=1)
        at.information[knots, knots] += PSEUDO_ROWS * self._row_weight * by_rise @ by_rise.T
        return at

    def _factor(self, solution: Solution, at: likelihood.Derivatives) -> tuple[Floats, Floats]:
        """The lower Cholesky factor of the penalised information, and the penalised gradient."""
        penalties, information = self._penalties(solution), at.information.copy()
        information[np.diag_indices(len(penalties))] += penalties + 1e-8
        factor, failed = scipy.linalg.lapack.dpotrf(information.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(factor.diagonal()).all():
            raise GuideError("the data do not determine its regression")
        return factor, at.gradient - penalties * solution.coefficients

    def _newton_step(self, solution: Solution, at: likelihood.Derivatives) -> tuple[Floats, float]:
        factor, gradient = self._factor(solution, at)
        step = scipy.linalg.lapack.dpotrs(factor, gradient, lower=True)[0]
        return step, float(step @ gradient)

    def _advance(self, solution: Solution, step: Floats, rows: Integers) -> Solution:
        before = self._objective(solution, rows)
        for halvings in range(40):
            moved = solution._replace(coefficients=solution.coefficients + step / 2**halvings)
            if self._objective(moved, rows) >= before - 1e-10 * abs(before):
                return moved
        raise GuideError("its regression did not converge")

    def _with_better_variances(self, solution: Solution, at: likelihood.Derivatives) -> Solution:
        factor, gradient = self._factor(solution, at)
        inverse = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        posterior_variances = np.einsum("ij,ij->j", inverse, inverse)
        freedom = self._by_group(1 - self._penalties(solution) * posterior_variances).clip(1e-12)
        solution = solution._replace(freedom=freedom)
        best = solution.coefficients + inverse.T @ (inverse @ gradient)
        return solution._replace(variances=self._variances(solution, best))

    def _variances(self, solution: Solution, coefficients: Floats) -> Floats:
        """Each group's sum of squares over its degrees of freedom, drawn towards its kind's."""
        kinds, squares = self.design.kind_of_group, self._by_group(coefficients**2)
        # With few rows, curves could pass through them all, and be taken for the noise. So, as in
        # the corrected AIC, freedom costs more as it nears their number.
        unspent = max(1 - solution.freedom[kinds != LEVELS].sum() / self._n_rows, 0.1)
        squares = squares * np.where(kinds == LEVELS, 1, unspent**4)
        freedom, pooling = solution.freedom, _POOLING[kinds]
        say = 1 / ((freedom + pooling) * solution.variances)
        pooled = [np.bincount(kinds, say * part, len(KINDS))[kinds] for part in (squares, freedom)]
        variances = (squares + pooling * pooled[0] / pooled[1]) / (freedom + pooling)
        return np.asarray(variances.clip(*_VARIANCES))

    def _by_group(self, by_coefficient: Floats) -> Floats:
        by_term, n_groups = by_coefficient[self.n_knots :], len(self.design.kind_of_group)
        return np.bincount(self.design.group_of_term, by_term, n_groups).astype(np.float64)
