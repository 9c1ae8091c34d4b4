"""Patients who press against the highest or the lowest training result."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from engine import WilcoxonForest
from tests.shared import shared

GUIDED = {"guide": "additive", "min_samples_leaf": 30}
FORESTS = {"unguided": {}, "guided": GUIDED, "blend": {**GUIDED, "blend": {"share": 0.3}}}
MEANS = {
    "linear": lambda X: 2 * X[:, 0] + X[:, 1],
    "weak": lambda X: 0.6 * X[:, 0],
    "interaction": lambda X: X[:, 0] + 1.5 * X[:, 0] * X[:, 1],
}


def sample(seed, n, kind="linear"):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return X, MEANS[kind](X) + rng.normal(size=n)


def codes(forest, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forest.predict_quantiles(X, [0.5], return_censoring=True)
    return [warning.message.code for warning in caught]


def is_flagged(forest, X):
    least, most = forest.predict_cdf_bounds(X, [-1e9, 1e9])
    return (least < most).any(axis=1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("settings", FORESTS.values(), ids=FORESTS)
def test_extreme_patients_are_warned_of_and_bounded_and_ordinary_ones_are_not(settings, sign):
    """Without a guide, most extreme patients get the same prediction as many ordinary ones."""
    X, y = sample(0, 500)
    forest, new = WilcoxonForest(200, **settings).fit(X, y), 1.5 * sample(2, 4000)[0]
    beyond = sign * (np.max(sign * y) + 0.1)
    truth = norm.cdf(beyond - MEANS["linear"](new))
    is_extreme = (1 - truth if sign > 0 else truth) > 0.3
    with pytest.warns(UserWarning, match=r"beyond_training_results.*est result in training"):
        least, most = forest.predict_cdf_bounds(new[is_extreme], [beyond, 0])
    is_bounded = least[:, 0] < most[:, 0]
    assert is_bounded.mean() > (0.9 if settings else 0.15)
    assert ((least[:, 0] <= truth[is_extreme]) & (truth[is_extreme] <= most[:, 0]))[
        is_bounded
    ].mean() > 0.95
    assert (least[:, 1] == most[:, 1]).all()
    assert (forest.predict_cdf(new, [beyond]) == (sign > 0)).all()
    assert codes(forest, [[1, -1, 0], [1, 1, 0]]) == []
    assert is_flagged(forest, sample(1, 4000)[0]).mean() < 0.02


@pytest.mark.parametrize("settings", FORESTS.values(), ids=FORESTS)
def test_a_floor_a_ceiling_and_a_limit_are_no_edges(settings):
    X, y = sample(0, 500)
    low = [[-3, -3, other] for other in np.linspace(-2, 2, 9)]
    high = [[base, age, other] for base in (2, 3) for age in (1, 2, 3) for other in range(-2, 3)]
    forest = WilcoxonForest(50, **settings)
    counts = np.random.default_rng(0).poisson(np.exp(1 + y / 3))
    assert codes(forest.fit(X, counts), low) == []
    assert codes(forest, high) == ["beyond_training_results"]
    for scale in (y.clip(-4, 4), y > 5, np.digitize(y, [-3, 0, 3])):
        assert codes(forest.fit(X, scale), low + high) == []
    forest.fit(X, y.clip(min=-6), censoring=-1 * (y < -6))
    assert (codes(forest, low), codes(forest, high)) == ([], ["beyond_training_results"])


def test_rounded_results_that_are_tied_at_the_top_have_no_ceiling():
    X, y = sample(0, 300)
    y = np.round(y.clip(max=np.sort(y)[-4]) + 30 - np.sort(y)[-4])
    assert 3 <= np.sum(y == 30) < 2 * np.sum(y == 29)
    forest = WilcoxonForest(50, **GUIDED).fit(X, y)
    assert codes(forest, [[2.5, 2.5, 0]]) == ["beyond_training_results"]


@pytest.mark.parametrize("tune", [False, True])
def test_the_shared_case_gets_a_warning_and_bounds_that_hold_the_truth(tune):
    table = pl.read_csv(shared("cases/edges/above-the-highest-result.csv"))
    forest = WilcoxonForest(tune=tune).fit(table.drop("y"), table["y"])
    with pytest.warns(UserWarning, match="beyond_training_results"):
        least, most = forest.predict_cdf_bounds([[1.8, 1.8, 0]], [5.2])
    assert least.item() < 1 - 0.58 < most.item()


@pytest.mark.system
@pytest.mark.parametrize("n", [150, 1000])
@pytest.mark.parametrize("kind", MEANS)
def test_with_tuning_few_patients_are_warned_of_and_their_bounds_hold_the_truth(kind, n):
    flagged, held = [], []
    for seed in range(20 if n < 1000 else 6):
        X, y = sample(seed, n, kind)
        forest, (new, _) = WilcoxonForest(tune=True).fit(X, y), sample(100 + seed, 2000)
        values = np.array([y.min() - 0.1, y.max() + 0.1])
        least, most = forest.predict_cdf_bounds(new, values)
        truth = norm.cdf(values - MEANS[kind](new)[:, None])
        flagged.append((least < most).any(axis=1).mean())
        held += ((least <= truth) & (truth <= most))[least < most].tolist()
    print("flagged", np.mean(flagged), "held", np.mean(held))
    assert np.mean(flagged) < 0.02
    assert np.mean(held) >= 0.95
