import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from engine import ForestError, WilcoxonForest, WilcoxonTree
from engine.base import fitted
from engine.cpm import leaves
from engine.data.parameters import LINKS
from engine.model.stored_forest import StoredForest
from tests.engine.samples import censor, mixed

ERRORS = {
    "probit": stats.norm,
    "logit": stats.logistic,
    "loglog": stats.gumbel_r,
    "cloglog": stats.gumbel_l,
}


def overlapping(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, 2 * X[:, 0] + rng.normal(size=n)


def ordered_model_cdf(partition, X, y, link):
    leaf = np.unique(partition > 0, axis=0, return_inverse=True)[1]
    model = OrderedModel(y, np.eye(leaf.max() + 1)[leaf][:, 1:], distr=ERRORS[link])
    return np.cumsum(model.fit(method="bfgs", gtol=1e-7, maxiter=500, disp=False).predict(), axis=1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@pytest.mark.parametrize("link", LINKS)
def test_a_cpm_tree_is_statsmodels_ordered_model(link):
    X, y = overlapping(300)
    y = np.round(y.clip(-1, 3) * 2)
    partition = WilcoxonTree(min_samples_leaf=50).fit(X, y).weights(X).toarray()
    tree = WilcoxonTree(min_samples_leaf=50, leaf_model="cpm", link=link).fit(X, y)
    assert_allclose(
        tree.predict_cdf(X, np.unique(y)), ordered_model_cdf(partition, X, y, link), atol=2e-5
    )


def test_a_cpm_forest_averages_its_trees_models():
    X, y = overlapping(200)
    y, settings = np.round(y.clip(-1, 3)), {"min_samples_leaf": 30, "max_features": 2}
    first = WilcoxonForest(1, **settings).fit(X, y).weights(X).toarray()
    second = (2 * WilcoxonForest(2, **settings).fit(X, y).weights(X).toarray() - first).round(12)
    expected = (
        sum(ordered_model_cdf(partition, X, y, "probit") for partition in (first, second)) / 2
    )
    forest = WilcoxonForest(2, leaf_model="cpm", **settings).fit(X, y)
    assert_allclose(forest.predict_cdf(X, np.unique(y)), expected, atol=2e-5)
    assert_allclose(forest.predict(X), np.diff(expected, prepend=0) @ np.unique(y), atol=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_thousands_of_distinct_results_recover_a_known_shift(link):
    x = np.repeat([0.0, 1.0], 4000)
    latent = 1.5 * x + ERRORS[link].rvs(size=8000, random_state=0)
    tree = WilcoxonTree(leaf_model="cpm", link=link).fit(x[:, None], np.exp(latent))
    cuts = np.array([-1, 0, 1, 2])
    assert_allclose(
        tree.predict_cdf([[0], [1]], np.exp(cuts)), ERRORS[link].cdf([cuts, cuts - 1.5]), atol=0.02
    )


def test_a_row_gets_the_same_bits_alone_in_a_batch_and_once_restored():
    X, y = overlapping(300)
    forest = WilcoxonForest(10, min_samples_leaf=20, leaf_model="cpm").fit(X, y)
    assert_array_equal(
        np.concatenate([forest.predict(x[None]) for x in X[:20]]), forest.predict(X)[:20]
    )
    arrays = fitted(forest).predictor.forest.to_arrays()
    assert_array_equal(StoredForest.from_arrays(arrays).cpm.effects, arrays["cpm.shifts"])
    for name in ("cpm.link", "cpm.intercepts", "cpm.shifts"):
        with pytest.raises(ForestError, match=name):
            StoredForest.from_arrays(arrays | {name: arrays[name][:-1]})


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "y", [[1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 2, 3], [1, 2, 2, 2, 2, 3], [1, 1, 1, 2, 2, 2]], ids=str
)
def test_separation_is_reported_and_the_fit_is_its_limit(link, y):
    x = np.repeat([[0.0], [1.0]], 3, axis=0)
    with pytest.warns(UserWarning, match="Separation in 1 of 1 trees"):
        tree = WilcoxonTree(min_samples_leaf=1, leaf_model="cpm", link=link).fit(x, y)
    plain = WilcoxonTree(min_samples_leaf=1).fit(x, y)
    assert_allclose(tree.predict_cdf(x, y), plain.predict_cdf(x, y), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("min_samples_leaf", [1, 5])
@pytest.mark.parametrize("limit", [-np.inf, 3])
def test_tiny_leaves_and_heavy_ties_converge(link, min_samples_leaf, limit):
    X, y = mixed(0, n=300)
    y, censoring = censor(y + X[:, 0] / 7, lower=limit)
    forest = WilcoxonForest(20, min_samples_leaf=min_samples_leaf, leaf_model="cpm", link=link)
    predicted = forest.fit(X, y, censoring=censoring).predict_cdf(X, [4])
    assert predicted.mean() == pytest.approx(np.mean(y <= 4), abs=0.02)


def test_a_fit_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(leaves, "MAX_NEWTON_STEPS", 1)
    with pytest.raises(ForestError, match="did not converge"):
        WilcoxonTree(leaf_model="cpm").fit(*overlapping(100))


def test_what_a_cpm_cannot_answer_is_refused():
    X, y = overlapping(100)
    forest = WilcoxonForest(30, min_samples_leaf=20, leaf_model="cpm").fit(X, y)
    with pytest.raises(ForestError, match="not weighted training rows"):
        forest.weights(X)
    with pytest.raises(ForestError, match="none is out of bag"):
        forest.predict(None)
    with pytest.raises(ForestError, match="one common limit"):
        forest.fit(X, y, censoring=-(y < 0).astype(int))
