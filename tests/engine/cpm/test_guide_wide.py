"""The regression for many terms solves the problem of the plain one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from engine.cpm.guide import linear_predictor
from engine.cpm.guide_design import design_for
from engine.cpm.guide_fitting import fit_guide
from engine.cpm.guide_intercepts import cuts_of
from engine.cpm.guide_regression import PSEUDO_ROWS, Regression
from engine.cpm.guide_wide import WideRegression
from engine.cpm.links import CLOGLOG
from engine.data.cohort import prepare_cohort
from engine.data.given_results import read_observations
from engine.data.parameters import LINKS
from tests.engine.samples import cohort_of


def wide(n_rows, n_features, errors=stats.norm):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_features))
    mean = X[:, :3] @ [1, 0.7, -0.5]
    return X, mean + errors.rvs(size=n_rows, random_state=rng), mean


@pytest.mark.parametrize("has_late_entry", [False, True])
def test_the_derivatives_and_the_leave_out_fits_are_those_of_the_plain_regression(has_late_entry):
    X, y, _ = wide(400, 30)
    X, times = X.round().clip(-1, 1), np.exp(y)
    X[::7, 0], X[:, 1] = np.nan, np.arange(400) % 50
    entry = times * (np.arange(400) % 3) / 4 if has_late_entry else None
    observed = read_observations(times, None, np.arange(400) % 4 > 0, entry=entry)
    cohort, rows = prepare_cohort(X, observed, [1]), np.arange(400)
    arguments = design_for(cohort), cuts_of(cohort.estimator, *cohort.estimator.regression_masses())
    plain, ours = (kind(*arguments, CLOGLOG, weight=0.7) for kind in (Regression, WideRegression))
    solution, folds = plain.solve(rows, plain.start()), np.array_split(np.argsort(rows % 10), 10)
    for found, expected in zip(
        *(r.data_derivatives(solution.coefficients, rows) for r in (ours, plain)), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-3)
    found, expected = (
        r.without_each(solution, folds) - solution.coefficients for r in (ours, plain)
    )
    assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max()
    again = ours.solve(rows, ours.start())
    assert np.std(ours.linear_predictor(again) - plain.linear_predictor(solution)) < 0.1


@pytest.mark.parametrize(("link", "errors"), [("probit", stats.norm), ("loglog", stats.gumbel_r)])
def test_the_true_link_and_effects_are_found_among_many_features_on_any_threads(link, errors):
    X, y, mean = wide(2600, 45, errors)
    cohort = cohort_of(X, y)
    fit = fit_guide(cohort, 2)
    assert LINKS[fit.guide.link[0]] == link
    assert (
        np.std(
            linear_predictor(fit.slots, fit.guide.effects, cohort.keys) - mean[cohort.given_index]
        )
        < 0.2
    )
    for one, other in zip(fit.guide, fit_guide(cohort, 1).guide, strict=True):
        assert_array_equal(one, other)


def test_with_more_features_than_rows_the_left_out_residuals_are_not_too_narrow():
    X, y, _ = wide(150, 200)
    guide = fit_guide(cohort_of(X, y)).guide
    pit = (guide.lower + guide.upper) / 2
    assert np.mean((pit < 0.1) | (pit > 0.9)) > 0.15


def collinear(n_rows, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_features))
    X[:, 10:30], X[:, 30:50] = X[:, [0]], X[:, [1]] + 1e-5 * X[:, 30:50]
    return cohort_of(X, X[:, 0] + 0.001 * rng.normal(size=n_rows))


@pytest.mark.system
def test_with_collinear_terms_and_little_noise_the_left_out_residuals_are_exact(monkeypatch):
    cohort = collinear(12_000, 100)
    found = fit_guide(cohort).guide.lower
    monkeypatch.setattr(WideRegression, "without_each", Regression.without_each)
    assert_allclose(found, fit_guide(cohort).guide.lower, atol=1e-3)


def test_the_degrees_of_freedom_of_collinear_terms_are_found_in_double_precision():
    cohort, rows = collinear(1500, 150), np.arange(1500)
    cuts = cuts_of(cohort.estimator, *cohort.estimator.regression_masses())
    ours = WideRegression(design := design_for(cohort), cuts, CLOGLOG)
    start, n_knots = ours.start(np.full(len(design.kind_of_group), 100.0)), ours.n_knots
    information = ours.data_derivatives(start.coefficients, rows).information
    by_rise = np.diff(np.eye(n_knots)) / np.diff(start.coefficients[:n_knots])
    information[:n_knots, :n_knots] += PSEUDO_ROWS * by_rise @ by_rise.T
    information += np.diag((np.arange(len(information)) >= n_knots) / 100 + 1e-8)
    by_term = 1 - np.linalg.inv(information).diagonal()[n_knots:] / 100
    expected = np.bincount(design.group_of_term, by_term)
    assert_allclose(ours.iterate(rows, start, 1)[0].edf, expected, rtol=1e-5)


@pytest.mark.parametrize("n_features", [4, 45])
def test_a_training_rows_linear_predictor_is_exactly_that_of_a_prediction(n_features):
    X, y, _ = wide(500, n_features)
    X[::9, 0], X[:, 3] = np.nan, np.arange(500) % 7
    cohort = prepare_cohort(X, read_observations(y, None, None), [3])
    fit = fit_guide(cohort)
    assert_array_equal(fit.mu, linear_predictor(fit.slots, fit.guide.effects, cohort.keys))
