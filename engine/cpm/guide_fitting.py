"""Fitting the guide to a cohort, and placing each row in it with its own patient left out."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from engine.cpm.guide import Guide, Jackknife, Slots, linear_predictor
from engine.cpm.guide_design import Design, design_for
from engine.cpm.guide_intercepts import Cuts, choose_support, cuts_of
from engine.cpm.guide_regression import Regression, Solution
from engine.cpm.links import inverse_links
from engine.data.cohort import Cohort
from engine.data.parameters import LINKS
from engine.data.sampling import assign_folds
from engine.errors import GuideError
from engine.kernels.blas import one_blas_thread
from engine.kernels.dtypes import Floats, Integers, freeze

FEWEST_PATIENTS = 10
_FOLDS = 40
_ROWS_THAT_CHOOSE_THE_LINK = (1000, 4000)
_WORK_TO_CHOOSE_THE_LINK = 4 * 10**7
_MOST_AXES = 20
_FIRST_GAIN, _FURTHER_GAIN = 3.0, 0.1  # in log-likelihood
_NARROWEST = 1e-9
_NEGLIGIBLE_DESIGN_EFFECT = 1.2


@dataclass(frozen=True, eq=False)
class GuideFit:
    """The guide, and what training alone needs of it."""

    guide: Guide
    jackknife: Jackknife
    slots: Slots
    fold_of_row: Integers
    mu: Floats  # (rows,) mu, fitted to all rows

    def held_out_linear_predictor(self, keys: Integers, rows: Integers) -> Floats:
        """mu at some keys, each by the fit that left out a training row's patient."""
        mu, folds = np.empty(len(rows)), self.fold_of_row[rows]
        for fold in np.unique(folds):
            effects = self.guide.effects + self.jackknife.effects[fold]
            freeze(effects)
            mu[folds == fold] = linear_predictor(self.slots, effects, keys[folds == fold])
        return mu


def fit_guide(cohort: Cohort) -> GuideFit:
    """Fit the guide, or raise `GuideError` with the reason why there can be none."""
    if cohort.n_patients < FEWEST_PATIENTS:
        raise GuideError(f"it needs at least {FEWEST_PATIENTS} patients")
    with one_blas_thread():
        cuts, design = cuts_of(cohort.estimator), design_for(cohort)
        regression, solution = _best_link(cohort, design, cuts)
        regression, solution = _with_best_axis(cohort, regression, solution)
        fit = _leave_out(cohort, regression, solution)
        # A patient's rows repeat each other. Counted in full, they would relax the penalties.
        if (design_effect := _design_effect(cohort, fit.guide)) > _NEGLIGIBLE_DESIGN_EFFECT:
            results = cohort.outcome.result_of_row
            regression = Regression(
                design,
                cuts,
                results,
                regression.link,
                row_weight=1 / design_effect,
                axis=regression.axis,
            )
            solution = regression.solve(np.arange(len(results)), solution)
            fit = _leave_out(cohort, regression, solution)
    return fit


def _best_link(cohort: Cohort, design: Design, cuts: Cuts) -> tuple[Regression, Solution]:
    """Compare the links on a sample of the rows, and fit the best that converges to them all."""
    results, tried = cohort.outcome.result_of_row, []
    every = np.arange(len(results))
    size = np.clip(
        _WORK_TO_CHOOSE_THE_LINK // cohort.keys.shape[1] ** 2, *_ROWS_THAT_CHOOSE_THE_LINK
    )
    sample = every[:: -(-len(every) // int(size))]
    variances = None
    for link in range(len(LINKS)):
        with suppress(GuideError):
            regression = Regression(design, cuts, results, link)
            solution = regression.solve(sample, regression.start(variances))
            tried.append((regression.criterion(solution, sample), link, solution))
            variances = solution.variances
    for _, link, solution in sorted(tried):
        with suppress(GuideError):
            regression = Regression(design, cuts, results, link)
            if len(sample) == len(every):
                return regression, solution
            return regression, regression.solve(every, regression.start(solution.variances))
    raise GuideError("its regression did not converge")


def _with_best_axis(
    cohort: Cohort, regression: Regression, solution: Solution
) -> tuple[Regression, Solution]:
    """Space alpha's knots by the fitted mu while that clearly helps, as between distant groups."""
    design, cuts, link = regression.design, regression.cuts, regression.link
    results, every = cohort.outcome.result_of_row, np.arange(len(cohort.keys))
    for number in range(_MOST_AXES * (len(cuts.knots) < len(cuts.cdf))):
        terms = solution.coefficients[regression.n_knots :]
        effects = design.terms @ terms
        freeze(effects)
        axis = cuts.axis(link, linear_predictor(design.slots, effects, cohort.keys))
        if not (np.diff(axis) > 0).all():
            break
        other = Regression(design, cuts, results, link, axis=axis)
        try:
            found = other.solve(
                every, solution._replace(coefficients=np.append(axis[cuts.knots], terms))
            )
        except GuideError:
            break
        gain = regression.criterion(solution, every) - other.criterion(found, every)
        if gain < (_FURTHER_GAIN if number else _FIRST_GAIN):
            break
        regression, solution = other, found
    return regression, solution


def _leave_out(cohort: Cohort, regression: Regression, solution: Solution) -> GuideFit:
    n_folds, cuts, slots = min(_FOLDS, cohort.n_patients), regression.cuts, regression.design.slots
    fold_of_row = assign_folds(cohort.patient_of_row, n_folds, seed=0)
    folds = [np.flatnonzero(fold_of_row == fold) for fold in range(n_folds)]
    fits = np.vstack([solution.coefficients, regression.without_each(solution, folds)])
    at_knots, effects = _centred(regression, fits)
    freeze(effects)

    positions, knots = regression.positions, np.arange(regression.n_knots)
    intercepts = np.maximum.accumulate(np.interp(positions, knots, at_knots[0]))
    support, kept = choose_support(cohort.outcome, cuts, intercepts)
    left_out = np.empty(len(fold_of_row))
    for rows, own in zip(folds, effects[1:], strict=True):
        left_out[rows] = linear_predictor(slots, own, cohort.keys[rows])
    results = cohort.outcome.result_of_row
    lower, upper = (
        inverse_links(regression.link, np.append(intercepts, end)[cut[results]] - left_out)
        for cut, end in [(cuts.lower, -np.inf), (cuts.upper, np.inf)]
    )
    lower = np.minimum(lower, 1 - _NARROWEST)
    guide = Guide(
        np.array([regression.link]),
        slots.starts,
        slots.knots,
        effects[0].copy(),
        support,
        np.maximum(np.append(cuts.holders[kept], support[-1]), support).astype(np.uint32),
        intercepts[kept],
        lower,
        np.clip(upper, lower + _NARROWEST, 1),
    )
    # One step overshoots for a knot that rests on the fold alone.
    changes = [np.interp(positions[kept], knots, own - at_knots[0]) for own in at_knots[1:]]
    most = max(1.0, np.abs(intercepts).max() / 10)
    jackknife = Jackknife(effects[1:] - effects[0], np.clip(changes, -most, most))
    freeze(*guide, *jackknife)
    return GuideFit(
        guide, jackknife, slots, fold_of_row, linear_predictor(slots, effects[0], cohort.keys)
    )


def _centred(regression: Regression, fits: Floats) -> tuple[Floats, Floats]:
    """Each fit's alpha at the knots and its effects, with each feature's mean moved into alpha."""
    design, starts = regression.design, regression.design.slots.starts
    effects = (design.terms @ fits[:, regression.n_knots :].T).T
    means = np.add.reduceat(effects * design.shares, starts[:-1], axis=1)
    return (
        fits[:, : regression.n_knots] - means.sum(axis=1, keepdims=True),
        np.ascontiguousarray(effects - np.repeat(means, np.diff(starts), axis=1)),
    )


def _design_effect(cohort: Cohort, guide: Guide) -> float:
    """How many rows are worth one independent row."""
    residuals = guide.lower + guide.upper - 1
    by_patient = np.bincount(cohort.patient_of_row, residuals)
    return float(by_patient @ by_patient / (residuals @ residuals + _NARROWEST))
