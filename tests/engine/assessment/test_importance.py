import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import scenarios
from engine import WilcoxonForest
from engine.assessment import CensoringModel, ScoredRange, ScoringOptions, importance
from engine.assessment.importance_by_tree import draw_permutations, permutation_importance
from engine.base import fitted
from engine.data.cohort import plan_sampling
from tests.engine.reference import ReferenceForest
from tests.engine.samples import CATEGORICAL, mixed


def tree_importance(forest, threshold):
    cohort, trees = fitted(forest).cohort, fitted(forest).predictor.forest.trees
    events = CensoringModel(cohort, 1).threshold_events(np.array([threshold]), False)
    rows = fitted(forest).out_of_bag()
    return permutation_importance(trees, rows, cohort.outcome.values, events, 2).percents


@pytest.mark.parametrize("visits", [1, 4])
def test_importance_is_equation_8(visits):
    X, y = mixed(3, n=80, missing=0.1)
    groups, settings = np.arange(80) // visits, {"max_features": 2, "min_samples_leaf": 4}
    forest = WilcoxonForest(5, **settings).fit(X, y, categorical=CATEGORICAL, groups=groups)
    reference = ReferenceForest(
        X, y, n_estimators=5, categorical=CATEGORICAL, groups=groups, **settings
    )

    def mean_losses(tree, rows, queries):
        filled, losses = reference.leaves(tree, X), []
        for row, leaf in zip(rows, reference.leaves(tree, queries), strict=True):
            members = y[(filled == leaf) & (groups != groups[row])]
            crps = np.abs(members - y[row]).mean() - np.abs(members - members[:, None]).mean() / 2
            losses.append([crps, (np.mean(members <= 1) - (y[row] <= 1)) ** 2])
        return np.mean(losses, axis=0)

    baseline, increase = 0, np.zeros((4, 2))
    for number, tree in enumerate(reference.trees):
        order, shifts = draw_permutations(
            plan_sampling(fitted(forest).cohort, fitted(forest).parameters), number, 4
        )
        rows = fitted(forest).cohort.given_index[order]
        assert sorted(rows) == np.flatnonzero(~reference.bags[number]).tolist()
        baseline += mean_losses(tree, rows, X[rows])
        for j, shift in enumerate(shifts):
            permuted = X[rows]
            permuted[:, j] = np.roll(permuted[:, j], -shift)
            increase[j] += mean_losses(tree, rows, permuted) - mean_losses(tree, rows, X[rows])
    assert_allclose(tree_importance(forest, 1), 100 * increase / baseline, atol=1e-8)


def test_the_noise_features_of_scenario_1_rank_last():
    rows = scenarios.draw("1.2", 2000, np.random.default_rng(0))
    forest = WilcoxonForest(300, max_features=2, min_samples_leaf=20).fit(rows.X, rows.y)
    for percents in tree_importance(forest, scenarios.THRESHOLDS["1.2"]).T:
        assert set(np.argsort(percents)[:2]) == {4, 5}


def test_a_guided_forests_importance_includes_the_guide_and_is_not_inflated_by_many_levels():
    """With no splits, all that a feature does is through the guide."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(1500, 2)), np.arange(1500) % 300])
    y = X[:, 0] + rng.normal(size=1500)
    forest = WilcoxonForest(30, guide="additive", max_depth=0).fit(X, y, categorical=[2])
    model = fitted(forest)
    options = ScoringOptions(ScoredRange(), np.zeros(1), np.zeros(1, bool))
    censoring = CensoringModel(model.cohort, 1)
    percents = importance(model.predictor, model.out_of_bag(), censoring, options, None, 2).percents
    # The CRPS of N(0, 1) for a result of variance 1 + 2 is sqrt(8 / pi) - sqrt(1 / pi).
    assert percents[0, 0] == pytest.approx(100 * (np.sqrt(8) - 2), rel=0.15)
    assert percents[0, 1] > 50
    assert np.abs(percents[1:]).max() < 1


def test_a_sample_of_rows_gives_the_importance_of_all_within_its_error(monkeypatch):
    rows = scenarios.draw("1.2", 6000, np.random.default_rng(0))
    forest = WilcoxonForest(100, max_features=2, min_samples_leaf=20).fit(rows.X, rows.y)
    cohort, trees = fitted(forest).cohort, fitted(forest).predictor.forest.trees
    no_events = CensoringModel(cohort, 1).threshold_events(np.empty(0), False)
    arguments = (trees, fitted(forest).out_of_bag(), cohort.outcome.values, no_events, 2)
    whole = permutation_importance(*arguments)
    monkeypatch.setattr("engine.assessment.importance_by_tree.ROW_BUDGET", 1)
    sampled = permutation_importance(*arguments)
    assert (sampled.errors > whole.errors).all()
    assert 0.2 < np.abs((sampled.percents - whole.percents) / sampled.errors).max() < 3
