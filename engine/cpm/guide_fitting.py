"""Fitting the guide to a cohort, and finding each row's PIT interval with its patient left out."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.cpm.guide import Guide, Jackknife, Slots, linear_predictor, linear_predictor_by_fold
from engine.cpm.guide_design import design_for, design_of_linear_predictor, training_predictors
from engine.cpm.guide_intercepts import Cuts, choose_support, cuts_of
from engine.cpm.guide_regression import FEW_TERMS, Regression, Solution
from engine.cpm.guide_wide import WideRegression
from engine.cpm.links import LOGIT, PROBIT, apply_link, inverse_links
from engine.data.cohort import Cohort
from engine.data.estimators import CdfEstimator
from engine.data.features import Features
from engine.data.outcome import Outcome
from engine.data.parameters import LINKS
from engine.data.sampling import assign_folds
from engine.errors import ForestError, GuideError
from engine.kernels.blas import one_blas_thread
from engine.kernels.dtypes import Floats, Integers, freeze, frozen

MIN_PATIENTS = 10
_FOLDS = 40
_LINK_SAMPLE_ROWS = (1000, 4000)
_ROUGH_STEPS, _MAX_REFITS = 3, 5
_LINK_SAMPLE_WORK = 4 * 10**7
_MAX_AXES = 20
_FIRST_GAIN, _FURTHER_GAIN = 3.0, 0.1  # in log-likelihood
_NARROWEST = 1e-9
_NEGLIGIBLE_DESIGN_EFFECT = 1.2
_SMALL_COHORT, _MAX_SPREAD = 200, 1.5
_LINK_VARIANCES = {
    "probit": 1,
    "logit": np.pi**2 / 3,
    "loglog": np.pi**2 / 6,
    "cloglog": np.pi**2 / 6,
}


@dataclass(frozen=True, eq=False)
class GuideFit:
    """The guide, with the parts of its fit that only training needs."""

    guide: Guide
    jackknife: Jackknife
    slots: Slots
    fold_of_row: Integers
    mu: Floats  # (rows,) the linear predictor, fitted to all rows

    @cached_property
    def fold_effects(self) -> Floats:
        """(folds, slots): the effects, fitted without each fold."""
        effects = self.guide.effects + self.jackknife.effects
        freeze(effects)
        return effects

    def held_out_linear_predictor(self, keys: Integers, rows: Integers) -> Floats:
        """The linear predictor at each key, by the fit that left out that row's patient."""
        return linear_predictor_by_fold(self.slots, self.fold_effects, self.fold_of_row[rows], keys)


def fit_guide(cohort: Cohort, n_jobs: int | None = 1) -> GuideFit:
    """Fit the guide, or raise `GuideError` with the reason why there can be none."""
    if cohort.n_patients < MIN_PATIENTS:
        raise GuideError(f"it needs at least {MIN_PATIENTS} patients")
    with one_blas_thread():
        cuts = cuts_of(cohort.estimator, *cohort.estimator.regression_masses())
        design = design_for(cohort)
        if len(design.group_of_term) <= FEW_TERMS:
            regression, solution = _best_link(Regression(design, cuts, PROBIT, n_jobs=n_jobs))
            regression, solution = _with_best_axis(cohort, regression, solution)
        else:
            regression, solution = _fit_wide(
                cohort, WideRegression(design, cuts, PROBIT, n_jobs=n_jobs)
            )
        fit = _leave_out(cohort, regression, solution)
        # A patient's rows repeat each other. Counted in full, they would relax the penalties.
        if (design_effect := _design_effect(cohort, fit.guide)) > _NEGLIGIBLE_DESIGN_EFFECT:
            regression = regression.changed(regression.link, regression.axis, 1 / design_effect)
            solution = regression.solve(np.arange(len(cohort.keys)), solution)
            fit = _leave_out(cohort, regression, solution)
    return fit


def with_estimation_error(fit: GuideFit, cohort: Cohort) -> Guide:
    """Carry the regression's own error into the predictions from a small cohort.

    The PITs leave out a patient's effect on mu, but not on alpha, so they vary too little. They are
    spread on the latent scale, to add the jackknife variance of alpha(y) - mu(x) to the link's.
    """
    guide, link, changes = fit.guide, fit.guide.link[0], fit.jackknife
    if cohort.n_patients >= _SMALL_COHORT:
        return guide
    points = np.searchsorted(guide.support, cohort.outcome.result_of_row)
    alpha = changes.intercepts[:, points.clip(max=len(guide.intercepts) - 1)]
    mu = np.array([linear_predictor(fit.slots, fold, cohort.keys) for fold in changes.effects])
    variance = (alpha - mu).var(axis=0).mean() * (len(mu) - 1)
    factor = min(np.sqrt(1 + variance / _LINK_VARIANCES[LINKS[link]]), _MAX_SPREAD)
    median = apply_link(link, np.array([0.5]))
    with np.errstate(divide="ignore"):
        latent = [apply_link(link, levels) for levels in (guide.lower, guide.upper, guide.entry)]
    lower, upper, entry = _intervals(link, *(median + factor * (at - median) for at in latent))
    return frozen(guide._replace(lower=lower, upper=upper, entry=entry))


def marginal_guide(estimator: CdfEstimator, features: Features) -> Guide:
    """The guide in which no feature has an effect, which is the marginal distribution."""
    try:
        cuts = cuts_of(estimator, estimator.marginal_masses())
    except GuideError as error:
        raise ForestError(f"There is nothing to learn: {error.args[0]}.") from None
    starts = np.append(0, np.cumsum(np.diff(features.level_starts) + 1))
    slots = Slots(starts, np.zeros(starts[-1]), features.is_categorical)
    intercepts, mu = np.log(cuts.cdf / (1 - cuts.cdf)), np.zeros(len(cuts.lower))
    return _guide(LOGIT, slots, slots.knots, estimator.outcome, cuts, intercepts, mu)[0]


def _guide(
    link: int,
    slots: Slots,
    effects: Floats,
    outcome: Outcome,
    cuts: Cuts,
    intercepts: Floats,
    mu: Floats,
) -> tuple[Guide, Integers]:
    """Assemble a guide from its intercepts at all cuts. Also return the cuts that it keeps."""
    support, kept = choose_support(outcome, cuts, intercepts)
    ends = np.maximum(np.append(cuts.mass_points[kept], support[-1]), support).astype(np.uint32)
    before, after = np.append(intercepts, -np.inf), np.append(intercepts, np.inf)
    entry = before[cuts.entry] - mu[: len(cuts.entry)]
    pits = _intervals(link, before[cuts.lower] - mu, after[cuts.upper] - mu, entry)
    model = (slots.starts, slots.knots, effects, support, ends, intercepts[kept])
    return frozen(Guide(np.array([link]), *model, *pits)), kept


def _intervals(link: int, *latent: Floats) -> tuple[Floats, Floats, Floats]:
    """Turn rows' lower ends, upper ends and entries on the latent scale into levels, in order."""
    lower, upper, entry = (inverse_links(link, points) for points in latent)
    lower = np.minimum(lower, 1 - _NARROWEST)
    return lower, np.clip(upper, lower + _NARROWEST, 1), np.minimum(entry, lower[: len(entry)])


def _best_link(first: Regression) -> tuple[Regression, Solution]:
    """Compare the links on a sample of the rows, and fit the best that converges to them all."""
    (n_rows, n_features), tried, variances = first.design.fractions.shape, [], None
    size = np.clip(_LINK_SAMPLE_WORK // n_features**2, *_LINK_SAMPLE_ROWS)
    all_rows = np.arange(n_rows)
    sample = all_rows[:: -(-n_rows // int(size))].copy()
    for link in range(len(LINKS)):
        with suppress(GuideError):
            regression = first.changed(link)
            solution = regression.solve(sample, regression.start(variances))
            tried.append((regression.half_aic(solution, sample), link, regression, solution))
            variances = solution.variances
    for _, _, regression, solution in sorted(tried):
        with suppress(GuideError):
            if len(sample) == n_rows:
                return regression, solution
            return regression, regression.solve(all_rows, regression.start(solution.variances))
    raise GuideError("its regression did not converge")


def _with_best_axis(
    cohort: Cohort, regression: Regression, solution: Solution
) -> tuple[Regression, Solution]:
    """Space alpha's knots by the fitted mu while that clearly helps, as between distant groups."""
    cuts, link, all_rows = regression.cuts, regression.link, np.arange(len(cohort.keys))
    for number in range(_MAX_AXES * (len(cuts.knots) < len(cuts.cdf))):
        axis = cuts.axis(link, regression.linear_predictor(solution))
        if not (np.diff(axis) > 0).all():
            break
        other, terms = regression.changed(link, axis), solution.coefficients[regression.n_knots :]
        start = solution._replace(coefficients=np.append(axis[cuts.knots], terms))
        try:
            found = other.solve(all_rows, start)
        except GuideError:
            break
        gain = regression.half_aic(solution, all_rows) - other.half_aic(found, all_rows)
        if gain < (_FURTHER_GAIN if number else _FIRST_GAIN):
            break
        regression, solution = other, found
    return regression, solution


def _fit_wide(cohort: Cohort, first: WideRegression) -> tuple[Regression, Solution]:
    """Alternate between fitting, and choosing the link and the axis with mu as the only feature."""
    all_rows, fitted = np.arange(len(cohort.keys)), None
    with suppress(GuideError):
        regression, solution = first, first.iterate(all_rows, first.start(), _ROUGH_STEPS)[0]
        for _ in range(_MAX_REFITS):
            if better := _better_link_or_axis(cohort, regression, solution):
                regression, solution = better
            elif fitted:
                break
            fitted = regression, (solution := regression.solve(all_rows, solution))
    return fitted or _with_best_axis(cohort, *_best_link(first))


def _better_link_or_axis(
    cohort: Cohort, regression: WideRegression, solution: Solution
) -> tuple[WideRegression, Solution] | None:
    """A regression that clearly fits better given this mu, and the solution to start it from."""
    design = design_of_linear_predictor(regression.design, regression.linear_predictor(solution))
    present = Regression(design, regression.cuts, regression.link, regression.axis)
    all_rows = np.arange(len(cohort.keys))
    to_beat = present.half_aic(present.solve(all_rows, present.start()), all_rows)
    best, found = _with_best_axis(cohort, *_best_link(present))
    if to_beat - best.half_aic(found, all_rows) < _FIRST_GAIN:
        return None
    *at_knots, slope = found.coefficients
    coefficients = np.append(at_knots, slope * solution.coefficients[regression.n_knots :])
    start = Solution(coefficients, solution.variances * max(slope**2, 0.1), solution.edf)
    return regression.changed(best.link, best.axis), start


def _leave_out(cohort: Cohort, regression: Regression, solution: Solution) -> GuideFit:
    n_folds, cuts, slots = min(_FOLDS, cohort.n_patients), regression.cuts, regression.design.slots
    fold_of_row = assign_folds(cohort.patient_of_row, n_folds, seed=0)
    folds = [np.flatnonzero(fold_of_row == fold) for fold in range(n_folds)]
    fits = np.vstack([solution.coefficients, regression.without_each(solution, folds)])
    at_knots, effects = _centred(regression, fits)
    freeze(effects)

    positions, knots = regression.positions, np.arange(regression.n_knots)
    intercepts = np.maximum.accumulate(np.interp(positions, knots, at_knots[0]))
    mu = training_predictors(regression.design, effects, np.zeros_like(fold_of_row))
    left_out = training_predictors(regression.design, effects[1:], fold_of_row)
    fitted = effects[0].copy()
    guide, kept = _guide(regression.link, slots, fitted, cohort.outcome, cuts, intercepts, left_out)
    # One step overshoots for a knot that rests on the fold alone.
    changes = [np.interp(positions[kept], knots, alpha - at_knots[0]) for alpha in at_knots[1:]]
    bound = max(1.0, np.abs(intercepts).max() / 10)
    jackknife = Jackknife(effects[1:] - effects[0], np.clip(changes, -bound, bound))
    return GuideFit(guide, frozen(jackknife), slots, fold_of_row, mu)


def _centred(regression: Regression, fits: Floats) -> tuple[Floats, Floats]:
    """Each fit's alpha at the knots and its effects, with each feature's mean moved into alpha."""
    design, starts = regression.design, regression.design.slots.starts
    effects = (design.terms @ fits[:, regression.n_knots :].T).T
    means = np.add.reduceat(effects * design.shares, starts[:-1], axis=1)
    at_knots = fits[:, : regression.n_knots] - means.sum(axis=1, keepdims=True)
    return at_knots, np.ascontiguousarray(effects - np.repeat(means, np.diff(starts), axis=1))


def _design_effect(cohort: Cohort, guide: Guide) -> float:
    """Estimate the design effect: how many clustered rows are worth one independent row."""
    residuals = np.add(*guide.pit_intervals()) - 1
    if len(cohort.outcome.weights):
        residuals *= cohort.outcome.weights
    by_patient = np.bincount(cohort.patient_of_row, residuals)
    return float(by_patient @ by_patient / (residuals @ residuals + _NARROWEST))
