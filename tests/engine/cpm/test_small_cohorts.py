"""A small cohort's predictions carry the regression's own error, and a warning."""

import numpy as np
import pytest

from engine import WilcoxonForest


def sample(rng, n, n_features):
    X = rng.normal(size=(n, n_features))
    return X, np.exp(X[:, :3] @ [1, 0.6, 0.3] + 0.7 * rng.normal(size=n))


def coverage(forest, n, n_features, n_samples):
    covered = []
    for seed in range(n_samples):
        rng = np.random.default_rng([seed, n])
        (X, y), (new, truth) = sample(rng, n, n_features), sample(rng, 400, n_features)
        low, high = forest.fit(X, y).predict_quantiles(new, [0.1, 0.9]).T
        covered.append(np.mean((low <= truth) & (truth <= high)))
    return np.mean(covered)


@pytest.mark.system
def test_guided_intervals_cover_with_forty_patients():
    forest = WilcoxonForest(20, guide="additive", min_samples_leaf=20, n_jobs=1)
    assert 0.76 < coverage(forest, 40, 6, 20) < 0.88


def test_under_a_hundred_patients_fitting_and_predicting_warn():
    X, y = sample(np.random.default_rng(0), 300, 3)
    with pytest.warns(UserWarning, match="few_patients: .*only 99 patients"):
        forest = WilcoxonForest(5).fit(X, y, groups=np.arange(300) % 99)
    with pytest.warns(UserWarning, match="few_patients: .*only 99 patients"):
        forest.predict([[0, 0, 0]])


@pytest.mark.filterwarnings("error:few_patients")
def test_a_hundred_patients_bring_no_warning():
    X, y = sample(np.random.default_rng(0), 100, 3)
    assert WilcoxonForest(5).fit(X, y).predict([[0, 0, 0]]).item() > 0


@pytest.mark.system
@pytest.mark.parametrize("n_features", [3, 8])
@pytest.mark.parametrize("n", [30, 50, 100])
def test_with_tuning_intervals_cover_at_least_76_percent(n, n_features):
    covered = coverage(WilcoxonForest(tune=True, n_jobs=1), n, n_features, 40)
    print("covered", covered)
    assert 0.76 <= covered < 0.88
