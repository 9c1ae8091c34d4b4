"""The estimators among scikit-learn's tools, and beside the command."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scoringrules
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from engine import ForestError, WilcoxonForest, WilcoxonTree
from tests.product import FEATURES, clinic, spec_text


def sample(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"signal": rng.normal(size=n), "noise": rng.normal(size=n)})
    return X, np.exp(X.signal.to_numpy() / 2 + rng.normal(size=n) / 3)


@pytest.mark.filterwarnings("ignore:Estimator .* does not inherit")
@pytest.mark.parametrize("estimator", [WilcoxonForest(10), WilcoxonTree()], ids=["forest", "tree"])
def test_scikit_learns_checks_pass(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    # That check takes weights for frequencies, and ours are sampling weights, which have no scale.
    assert list(failed) == ["check_sample_weight_equivalence_on_dense_data"]
    assert len(results) > 45


def test_an_unfitted_forest_raises_what_both_libraries_expect():
    with pytest.raises(NotFittedError) as raised:
        clone(WilcoxonForest(5).fit(*sample())).predict([[1, 2]])
    assert isinstance(pickle.loads(pickle.dumps(raised.value)), ForestError)


def test_the_score_is_minus_the_crps():
    (X, y), (new, observed) = sample(), sample(50, seed=1)
    forest = WilcoxonForest(30).fit(X, y)
    weights = forest.weights(new).toarray()
    crps = scoringrules.crps_ensemble(
        observed, np.tile(y, (50, 1)), ens_w=weights, estimator="nrg", backend="numpy"
    )
    assert_allclose(forest.score(new, observed), -crps.mean())
    assert_allclose(
        forest.score(new, observed, np.arange(50)), -np.average(crps, weights=np.arange(50))
    )


def test_the_score_of_censored_times_is_that_of_the_times_themselves():
    (X, y), (new, times) = sample(), sample(4000, seed=1)
    forest = WilcoxonForest(30, min_samples_leaf=30).fit(X, np.minimum(y, 2), event=y < 2)
    ends = np.random.default_rng(2).uniform(0.3, 4, 4000)
    hidden = forest.score(new, np.minimum(times, ends), event=times < ends)
    everyone = np.ones(4000, bool)
    assert hidden == pytest.approx(forest.score(new, times, event=everyone), rel=0.03)
    assert forest.score(new, np.minimum(times, ends), event=everyone) != pytest.approx(
        hidden, rel=0.1
    )
    with pytest.raises(ForestError, match="score needs censoring or event"):
        forest.score(new, np.minimum(times, ends))


def test_searches_pipelines_and_permutations_work():
    X, y = sample()
    search = GridSearchCV(WilcoxonForest(20), {"min_samples_leaf": [1, 20, 300]}, cv=3).fit(X, y)
    assert search.best_params_ == {"min_samples_leaf": 20}
    signal, noise = permutation_importance(search, *sample(seed=1), random_state=0).importances_mean
    assert signal > 10 * abs(noise)
    pipeline = make_pipeline(StandardScaler(), clone(search.best_estimator_)).fit(X, y)
    assert_allclose(pipeline.predict(X), search.predict(X), rtol=0.02)


def test_censoring_reaches_the_score_in_cross_validation_or_it_is_refused():
    X, y = sample()
    limit = np.where(np.arange(len(y)) % 2, 0.6, 1.0)
    y, censoring, forest = np.maximum(y, limit), -1 * (y < limit), WilcoxonForest(20)
    by_hand = [
        clone(forest)
        .fit(X.iloc[a], y[a], censoring=censoring[a])
        .score(X.iloc[b], y[b], censoring=censoring[b])
        for a, b in KFold(3).split(X)
    ]
    structured = np.rec.fromarrays([y, censoring], names="y,censoring")
    assert_array_equal(cross_val_score(forest, X, structured, cv=3), by_hand)
    with sklearn.config_context(enable_metadata_routing=True):
        for routed in (
            forest,
            make_pipeline(forest),
            clone(forest).set_score_request(censoring=True),
        ):
            assert_array_equal(
                cross_val_score(routed, X, y, cv=3, params={"censoring": censoring}), by_hand
            )
        groups = {"groups": np.arange(len(y)) // 3}
        assert (cross_val_score(forest, X, y, cv=GroupKFold(3), params=groups) < 0).all()
    with pytest.raises(ForestError, match="score needs censoring"):
        cross_val_score(forest, X, y, cv=3, params={"censoring": censoring}, error_score="raise")


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # shap's, on import
def test_mapie_and_shap_run_on_it():
    import shap
    from mapie.regression import CrossConformalRegressor, SplitConformalRegressor

    (X, y), (new, observed), forest = sample(), sample(1000, seed=1), WilcoxonForest(20)
    split = SplitConformalRegressor(clone(forest).fit(X, y), confidence_level=0.8).conformalize(
        *sample(seed=2)
    )
    cross = CrossConformalRegressor(forest, confidence_level=0.8).fit_conformalize(X, y)
    for mapie in (split, cross):
        low, high = mapie.predict_interval(new)[1][..., 0].T
        assert 0.74 < np.mean((low <= observed) & (observed <= high)) < 0.88
    sited = X.assign(site=np.where(X.noise > 0, "a", "b"))
    with_text = SplitConformalRegressor(clone(forest).fit(sited, y)).conformalize(sited, y)
    assert np.isfinite(with_text.predict_interval(sited)[1]).all()
    explained = shap.Explainer(forest.fit(X, y).predict, X[:50])(new[:20])
    assert_allclose(explained.values.sum(axis=1) + explained.base_values, forest.predict(new[:20]))


@pytest.mark.parametrize("name", ["cd4", "assays"])
@pytest.mark.system
def test_tuning_importance_and_the_score_are_those_of_the_command(wrf, name):
    spec = (
        spec_text(name)
        .replace(FEATURES[FEATURES.index("[forest]") :], "")
        .replace('scale = "log10"', "")
    )
    table, new = clinic(300), clinic(200, seed=1)

    def arguments(rows):
        texts = rows["vl_text" if name == "assays" else name].cast(str)
        y = texts.str.strip_prefix("<").cast(float)
        censoring = texts.str.starts_with("<").cast(int) * -1
        return {"X": rows["age", "baseline", "site", "smoker"], "y": y, "censoring": censoring}

    wrf.train(spec, table)
    forest = WilcoxonForest(tune=True).fit(**arguments(table), categorical=["smoker"])
    assert forest.best_params_.items() <= wrf.json("models", "show", name)["parameters"].items()
    reported = {entry["feature"]: entry["crps"] for entry in wrf.json("report", name)["importance"]}
    assert dict(zip(forest.feature_names_in_, forest.importance(), strict=True)) == pytest.approx(
        reported
    )
    crps = wrf.json("evaluate", name, wrf.write("new.csv", new))["distribution"]["crps_mean"][
        "value"
    ]
    assert forest.score(**arguments(new)) == pytest.approx(-crps)
    again = WilcoxonForest(**forest.best_params_).fit(**arguments(table), categorical=["smoker"])
    assert again.score(**arguments(new)) == forest.score(**arguments(new))


def test_tuning_keeps_what_was_set_and_what_is_not_named():
    X, y = sample(300)
    chosen = (
        WilcoxonForest(40, max_features=1, min_samples_leaf=[7, 9], tune=["min_samples_leaf"])
        .fit(X, y)
        .best_params_
    )
    assert chosen.pop("min_samples_leaf") in (7, 9)
    assert chosen == {
        "n_estimators": 40,
        "guide": "none",
        "blend": None,
        "criterion": "wilcoxon",
        "max_features": 1,
    }
    for tune, message in [("guide", "tune must be"), (["guide"], "left open")]:
        with pytest.raises(ForestError, match=message):
            WilcoxonForest(tune=tune).fit(X, y)
