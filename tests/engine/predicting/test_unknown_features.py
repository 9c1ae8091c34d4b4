"""Rows that lack a feature, or have a new level, are predicted by a mixture."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from engine import ForestError, WilcoxonForest, WilcoxonTree
from engine.base import fitted
from engine.data import to_keys
from engine.data.features import values_of_keys

pytestmark = pytest.mark.filterwarnings("ignore:feature_unknown", "ignore:mostly_undecided")
GUIDED = {"guide": "additive", "min_samples_leaf": 30}
FORESTS = {"unguided": {}, "guided": GUIDED, "blend": {**GUIDED, "blend": {"share": 0.3}}}
each_forest = pytest.mark.parametrize("settings", FORESTS.values(), ids=FORESTS)
LEVELS = np.arange(1, 10) / 10


def sample(seed, n, n_gaps=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    X[:, 0] = 0.5 * X[:, 1] + 0.87 * X[:, 0]
    y = 2 * X[:, 0] + 0.5 * X[:, 1] + X[:, 2] + rng.normal(size=n)
    X[:n_gaps, 0] = np.nan
    return X, y


def coverage(forest, X, y):
    low, high = forest.predict_quantiles(X, [0.1, 0.9]).T
    return np.mean((low <= y) & (y <= high))


def pinball(forest, X, y):
    errors = y[:, None] - forest.predict_quantiles(X, LEVELS)
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


@each_forest
@pytest.mark.parametrize("n_gaps", [0, 20])
def test_intervals_cover_a_patient_without_the_most_important_feature(settings, n_gaps):
    forest = WilcoxonForest(50, **settings).fit(*sample(0, 1000, n_gaps), optional=[0])
    assert 0.76 < coverage(forest, *sample(1, 1500, 1500)) < 0.85


@each_forest
def test_the_prediction_is_the_average_of_those_for_the_plausible_values(settings):
    forest = WilcoxonForest(20, **settings).fit(*sample(0, 300), optional=[0, 2])
    predictor, row = fitted(forest).predictor, np.array([[np.nan, 1, np.nan, 0]])
    _, keys, shares = predictor.components(to_keys(row, predictor.forest.features))
    expected = shares @ forest.predict_cdf(values_of_keys(keys), [-2, 0, 1, 3])
    assert_allclose(forest.predict_cdf(row, [-2, 0, 1, 3])[0], expected)
    assert forest.predict(row).item() == pytest.approx(
        shares @ forest.predict(values_of_keys(keys))
    )


@each_forest
@pytest.mark.parametrize("is_censored", [False, True])
def test_a_row_is_predicted_alike_alone_in_a_batch_and_after_pickling(settings, is_censored):
    X, y = sample(0, 300, 30)
    end = np.random.default_rng(0).normal(2, 2, 300) if is_censored else np.inf
    forest = WilcoxonForest(20, **settings)
    forest.fit(X, np.minimum(y, end), censoring=1 * (y > end), optional=[1])
    new = sample(1, 700)[0]
    new[::3, 0] = new[::5, 1] = np.nan
    together = np.array(pickle.loads(pickle.dumps(forest)).predict_cdf_bounds(new, [-1, 0, 9]))
    for row in [0, 1, 3, 5, 511, 513, 699]:
        assert_array_equal(forest.predict_cdf_bounds(new[[row]], [-1, 0, 9]), together[:, [row]])


@each_forest
def test_informative_missingness_is_learnt_where_there_are_enough_rows(settings):
    X, y = sample(0, 1000, 100)
    forest = WilcoxonForest(100, **settings).fit(X, y + 6 * np.isnan(X[:, 0]))
    medians = forest.predict_quantiles(sample(1, 300, 300)[0], [0.5])
    assert medians.mean() == pytest.approx(6, abs=0.8)


@each_forest
def test_features_that_were_often_missing_but_never_together_are_drawn(settings):
    (X, y), (new, truth) = sample(0, 1500), sample(1, 1000)
    for j in range(3):
        X[300 * j : 300 * (j + 1), j] = new[:, j] = np.nan
    assert 0.75 < coverage(WilcoxonForest(50, **settings).fit(X, y), new, truth) < 0.87


def test_a_panel_that_is_missing_together_keeps_what_its_absence_tells():
    (X, y), (new, _) = sample(0, 1000), sample(1, 200)
    X[:150, :3] = new[:, :3] = np.nan
    forest = WilcoxonForest(50, **GUIDED).fit(X, y + 8 * np.isnan(X[:, 0]))
    assert forest.predict(new).mean() == pytest.approx(8, abs=0.8)


def test_a_single_tree_does_not_trust_a_few_gaps():
    tree = WilcoxonTree(min_samples_leaf=30).fit(*sample(0, 1000, 20))
    assert 0.75 < coverage(tree, *sample(1, 1000, 1000)) < 0.9


def test_a_new_level_is_not_taken_for_an_informatively_missing_one():
    rng = np.random.default_rng(0)
    site = rng.choice(["a", "b", None], 900)
    y = 5 * (site == "b") + 20 * pd.isna(site) + rng.normal(size=900)
    forest = WilcoxonForest(20).fit(pd.DataFrame({"site": site}), y, optional="site")
    new = pd.DataFrame({"site": ["c", None, "a"]})
    with pytest.warns(UserWarning, match="feature_unknown: Row 0: site has a level.*2 of 3 rows"):
        assert_allclose(forest.predict(new), [2.5, 20, 0], atol=0.4)
    with pytest.raises(ForestError, match="no forest weights"):
        forest.weights(new)


def test_what_is_not_optional_is_refused_with_the_way_to_allow_it():
    X, y = sample(0, 200)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "site": np.tile(["x", "y"], 100)})
    forest = WilcoxonForest(5).fit(frame, y, optional=["a"])
    assert_array_equal(forest.predict(frame[["b", "site"]]), forest.predict(frame.assign(a=np.nan)))
    for bad in (frame.assign(b=np.nan), frame.assign(site="z"), frame.assign(site=None)):
        with pytest.raises(ForestError, match=r"fit\(optional=\)"):
            forest.predict(bad)
    with pytest.raises(ForestError, match="optional must list"):
        forest.fit(frame, y, optional=["c"])


@pytest.mark.parametrize("settings", [{}, GUIDED], ids=["unguided", "guided"])
def test_confidence_intervals_hold_the_mixtures_estimate(settings):
    forest = WilcoxonForest(200, honest=True, **settings).fit(*sample(0, 400), optional=[0])
    new = np.array([[np.nan, 0, 0, 0], [1, 0, 0, 0]])
    for intervals, estimate, at in [
        (forest.cdf_confidence_intervals, forest.predict_cdf, [0, 2]),
        (forest.quantile_confidence_intervals, forest.predict_quantiles, [0.3, 0.5]),
    ]:
        lower, upper = intervals(new, at)
        assert ((lower < estimate(new, at)) & (estimate(new, at) < upper)).all()
        assert_array_equal(intervals(new[1:], at), [lower[1:], upper[1:]])


@pytest.mark.system
@pytest.mark.parametrize("n_gaps", [0, 1, 20, 50, 200])
def test_with_tuning_it_covers_and_is_as_good_as_a_model_without_the_feature(n_gaps):
    covered, ratios = [], []
    for seed in range(4):
        (X, y), (new, truth) = sample(seed, 1000, n_gaps), sample(100 + seed, 1000, 1000)
        forest = WilcoxonForest(tune=True).fit(X, y, optional=[0])
        without = WilcoxonForest(tune=True).fit(X[:, 1:], y)
        covered.append(coverage(forest, new, truth))
        ratios.append(pinball(forest, new, truth) / pinball(without, new[:, 1:], truth))
    print("covered", np.mean(covered), "pinball", np.mean(ratios))
    assert 0.76 <= np.mean(covered) <= 0.85
    assert np.mean(ratios) < 1.02


@pytest.mark.system
def test_with_tuning_a_new_site_and_several_unknown_features_are_covered():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng([seed, 1])
        (X, y), (new, truth) = sample(seed, 1000), sample(100 + seed, 600)
        site, at_new_site = rng.integers(20, size=1000), truth + 1.5 * rng.normal(size=600)
        y += 1.5 * rng.normal(size=20)[site]
        forest = WilcoxonForest(tune=True)
        forest.fit(
            np.column_stack(
                [X, site],
            ),
            y,
            categorical=[4],
            optional=range(5),
        )
        new = np.column_stack([new, np.full(600, 20)])
        several = np.where([True, True, True, False, False], np.nan, new)
        covered.append([coverage(forest, rows, at_new_site) for rows in (new, several)])
    print("covered", np.mean(covered, axis=0))
    assert_allclose(np.mean(covered, axis=0), 0.805, atol=0.045)
