"""The copula's draws, against distributions that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.data import prepare_cohort, to_keys
from engine.data.copula import NO_COLUMN, fit_copula
from engine.data.features import is_unknown, values_of_keys
from engine.data.observations import observe
from engine.predicting.plausible_values import draw


def draws(X, rows, categorical=()):
    cohort = prepare_cohort(X, observe(np.arange(len(X))), categorical, range(X.shape[1]))
    features = cohort.features
    keys = to_keys(np.array(rows, float), features)
    return draw(fit_copula(cohort), features.is_categorical, keys, is_unknown(keys, features))


def test_draws_have_the_conditional_mean_and_covariance_of_a_normal_distribution():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(5, 5)) + np.eye(5)
    covariance = loadings @ loadings.T
    X = rng.multivariate_normal(np.zeros(5), covariance, 20_000)
    X[::3, 0] = X[::4, 3] = np.nan
    row = np.array([np.nan, 1, np.nan, np.nan, -1])
    unknown, known = np.isnan(row), ~np.isnan(row)
    (found,) = values_of_keys(draws(X, [row]))
    slopes = covariance[unknown][:, known] @ np.linalg.inv(covariance[known][:, known])
    expected = covariance[unknown][:, unknown] - slopes @ covariance[known][:, unknown]
    assert (found[:, known] == row[known]).all()
    assert_allclose(found[:, unknown].mean(axis=0), slopes @ row[known], atol=0.1)
    assert_allclose(np.cov(found[:, unknown].T, bias=True), expected, atol=0.06 * expected.max())


def test_a_level_informs_a_number_and_a_number_informs_a_level():
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=3000)
    X = np.column_stack([level, np.array([0, 2, 0])[level] + rng.normal(size=3000)])
    given_middle, given_first, high, low, neither = draws(
        X, [[1, np.nan], [0, np.nan], [np.nan, 3], [np.nan, -1], [7, np.nan]], [0]
    )
    assert values_of_keys(given_middle[:, 1]).mean() == pytest.approx(2, abs=0.2)
    assert values_of_keys(given_first[:, 1]).mean() == pytest.approx(0, abs=0.2)
    assert np.mean(high[:, 0] == 1) > 0.7 > 0.1 > np.mean(low[:, 0] == 1)
    assert set(np.bincount(neither[:, 0])) <= {5, 6}
    assert np.corrcoef(neither[:, 0] == 1, values_of_keys(neither[:, 1]))[0, 1] > 0.4


def test_a_level_of_few_patients_has_no_covariances_that_would_disclose_them():
    X = np.column_stack([np.repeat([0, 1, 2], [60, 39, 1]), np.arange(100)])
    copula = fit_copula(prepare_cohort(X, observe(X[:, 1]), [0], [0]))
    assert copula.columns[:3].tolist() == [0, 1, NO_COLUMN]


@pytest.mark.parametrize("values", [[5.0] * 4, [-1.7e308, 1.7e308] * 9, [5e-324, 0] * 9, [np.nan]])
def test_awkward_features_give_finite_draws(values):
    X = np.column_stack([values, values, np.arange(len(values))])
    assert np.isfinite(values_of_keys(draws(X, [[np.nan, np.nan, 0]]))).all()
