"""What `tune=` may change, weights in a score, and feature selection."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE, SelectFromModel

from engine import ForestError, WilcoxonForest, WilcoxonTree
from engine.assessment import CensoringModel
from engine.data import Observations, prepare_cohort
from engine.warnings import ForestWarning
from tests.engine.samples import smooth


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ({"guide": "additive"}, ["min_samples_leaf"]),
        ({}, ["guide", "min_samples_leaf"]),
        ({"guide": "additive", "min_samples_leaf": 40}, ["criterion", "max_features"]),
    ],
)
def test_tuning_a_list_changes_only_what_it_names(given, names):
    X, y, _ = smooth(0, 200)
    settings = {"max_features": 2, **given} | (
        {"max_features": "sqrt"} if "max_features" in names else {}
    )
    forest = WilcoxonForest(1000, tune=names, **settings)
    kept = {key: value for key, value in forest.fit(X, y).best_params_.items() if key not in names}
    assert kept == {key: forest.get_params()[key] for key in kept}
    assert (kept["n_estimators"], kept["blend"]) == (1000, None)


def test_tuning_everything_may_grow_fewer_trees():
    X, y, _ = smooth(0, 200)
    assert WilcoxonForest(guide="additive", tune=True).fit(X, y).best_params_["n_estimators"] <= 500


def times(n, seed, is_conditional):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    time, end = (
        rng.exponential(np.exp(X[:, 0])),
        rng.exponential(2 * np.exp(X[:, 1] * is_conditional)),
    )
    return X, np.minimum(time, end), time <= end, time


@pytest.mark.parametrize("is_conditional", [False, True])
def test_whole_weights_in_a_score_equal_repeated_rows(is_conditional):
    X, y, event, _ = times(300, 0, is_conditional)
    forest = WilcoxonForest(20).fit(X, y, event=event)
    X, y, event, _ = times(400, 1, is_conditional)
    for weights in (np.where(event, 1, 4), np.arange(400) % 3, np.full(400, 2)):
        repeated = [np.repeat(part, weights, axis=0) for part in (X, y, event)]
        expected = forest.score(*repeated[:2], event=repeated[2])
        assert forest.score(X, y, weights, event=event) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("is_conditional", [False, True])
def test_sampling_weights_undo_a_sample_that_favours_events(is_conditional):
    X, y, event, _ = times(500, 0, is_conditional)
    forest = WilcoxonForest(20, min_samples_leaf=30).fit(X, y, event=event)
    X, y, event, _ = times(12_000, 1, is_conditional)
    is_kept, weights = event | (np.arange(12_000) % 5 == 0), np.where(event, 0.1, 0.5)
    sample, truth = (X[is_kept], y[is_kept]), forest.score(X, y, event=event)
    assert forest.score(*sample, weights[is_kept], event=event[is_kept]) == pytest.approx(
        truth, rel=0.04
    )
    assert forest.score(*sample, event=event[is_kept]) != pytest.approx(truth, rel=0.04)


def test_copies_of_a_row_do_not_predict_each_others_censoring():
    X, y, event, _ = times(300, 0, False)
    forest = WilcoxonForest(30).fit(X, y, event=event)
    scores = [forest.score(X, y, np.full(300, k), event=event) for k in (1, 2, 10, 10.5, 1e4)]
    assert_allclose(scores, scores[0], rtol=0.01)


def test_a_warning_can_be_sent_from_another_process():
    warning = replace(ForestWarning("code", "first", "age"), message="second")
    assert pickle.loads(pickle.dumps(warning)) == ForestWarning("code", "second", "age")


def test_the_weighted_censoring_model_gives_the_weighted_kaplan_meier_estimate():
    X, y, event, _ = times(300, 2, False)
    weights = np.where(event, 0.3, 1.7)
    observed = Observations.from_codes(y, 1 * ~event, np.arange(300), weights)
    model = CensoringModel(prepare_cohort(X, observed), 1, is_conditional=False)
    events = model.threshold_events(np.array([0.5, 1.5]), False)
    found = weights @ (events.weights * events.occurred) / weights.sum()
    reference = KaplanMeierFitter().fit(y, event, weights=(10 * weights).round())
    assert_allclose(found, 1 - reference.predict([0.5, 1.5]))


@pytest.mark.parametrize("weights", [[1, np.inf], [1, np.nan], [1, -1], [0, 0], [1]])
def test_weights_that_cannot_be_used_are_refused(weights):
    X, y, _ = smooth(0, 50)
    with pytest.raises(ForestError, match="sample_weight"):
        WilcoxonForest(5).fit(X, y).score(X[:2], y[:2], weights)


def test_one_training_grows_the_censoring_models_forests_once(wrf, monkeypatch):
    module, grown = sys.modules[CensoringModel.__module__], []
    grow = module.grow_forest
    monkeypatch.setattr(module, "grow_forest", lambda *given: grown.append(1) or grow(*given))
    X, y, event, _ = times(300, 0, True)
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "event": 1 * event}).to_csv()
    spec = """name = "m"
    outcome = { column = "y", event = "event" }
    features = { a = "numeric", b = "numeric" }
    forest = { n_estimators = 20, guide = "none", min_samples_leaf = [10, 20] }"""
    assert wrf.train(spec, table).status == 0
    assert len(grown) == 2  # One tests for covariate-dependent censoring, and one models it.


@pytest.mark.parametrize(
    "estimator",
    [WilcoxonForest(40), WilcoxonForest(20, guide="additive"), WilcoxonTree(min_samples_leaf=20)],
    ids=["forest", "guided", "tree"],
)
def test_scikit_learn_selects_the_features_that_matter(estimator):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 5))
    y = X[:, 1] - X[:, 3] + rng.normal(size=400) / 2
    assert not hasattr(estimator, "feature_importances_")
    for selector in (RFE(estimator, n_features_to_select=2), SelectFromModel(estimator)):
        assert selector.fit(X, y).get_support(indices=True).tolist() == [1, 3]


def test_a_row_of_zeros_with_an_unknown_level_is_refused_unless_mapie_may_be_probing(monkeypatch):
    X, y, _ = smooth(0, 50)
    forest = WilcoxonForest(5).fit(X + 1, y, categorical=[2])
    monkeypatch.setitem(sys.modules, "mapie", sys)
    assert np.isnan(forest.predict(np.zeros((1, 4)))).all()
    with pytest.raises(ForestError, match="levels"):
        forest.predict(np.zeros((2, 4)))
    monkeypatch.delitem(sys.modules, "mapie")
    with pytest.raises(ForestError, match="levels"):
        forest.predict(np.zeros((1, 4)))
