import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from engine import WilcoxonForest
from engine.base import fitted
from engine.data import sampling
from engine.data.cohort import plan_sampling
from engine.data.parameters import Parameters
from engine.growing import depth_first
from engine.growing.node_scores import NO_RESIDUALS
from engine.growing.node_search import Task, settings_for
from tests.engine.reference import ReferenceForest, engine_splits, quantile
from tests.engine.samples import CATEGORICAL, cohort_of, mixed


def both(X, y, *, groups=None, **parameters):
    parameters = {"n_estimators": 4, "max_features": 2, "min_samples_leaf": 3, **parameters}
    data = {"categorical": CATEGORICAL} | ({} if groups is None else {"groups": groups})
    forest = WilcoxonForest(**parameters).fit(X, y, **data)
    return forest, ReferenceForest(X, y, **parameters, **data)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize(
    "rule",
    [
        {},
        {"min_samples_leaf": 1},
        {"max_features": 4, "min_samples_leaf": 8},
        {"max_depth": 2},
        {"max_leaf_nodes": 4},
        {"min_impurity_decrease": 2.5},
    ],
    ids=str,
)
def test_trees_and_weights_equal_the_reference(seed, missing, rule):
    X, y = mixed(seed, missing=missing)
    new, _ = mixed(seed + 100, n=40, missing=missing)
    forest, reference = both(X, y, random_state=seed, **rule)
    for number, tree in enumerate(reference.trees):
        assert list(engine_splits(forest, number)) == list(reference.splits(tree))
    assert_allclose(forest.weights(new).toarray(), reference.weights(new), atol=1e-14)


@pytest.mark.parametrize("n_levels", [62, 63, 64, 150])
def test_any_number_of_levels_splits_as_the_reference_does(n_levels):
    X, y = mixed(n_levels, n=200, missing=0.03, n_levels=n_levels)
    X[:n_levels, 2] = np.arange(n_levels) * 10
    forest, reference = both(X, y, n_estimators=2, min_samples_leaf=10)
    expected = reference.weights(X)
    assert_allclose(forest.weights(X).toarray(), expected, atol=1e-14)
    assert_allclose(forest.weights(X[:5]).toarray(), expected[:5], atol=1e-14)


@pytest.mark.parametrize("visits", [1, 3])
def test_out_of_bag_predictions_equal_the_reference(visits):
    X, y = mixed(7, n=60)
    groups = [f"patient {i % (60 // visits)}" for i in range(60)]
    forest, reference = both(X, y, groups=groups, n_estimators=25)
    weights = reference.out_of_bag_weights()
    assert_allclose(forest.weights(None).toarray(), weights, atol=1e-14)
    assert_allclose(forest.predict(None), weights @ y, atol=1e-12)
    assert_allclose(forest.predict_cdf(None, [0])[:, 0], weights @ (y <= 0), atol=1e-12)
    medians = [quantile(row, y, 0.5) for row in weights]
    assert_array_equal(forest.predict_quantiles(None, [0.5])[:, 0], medians)


@pytest.mark.parametrize("visits", [1, 3])
def test_out_of_bag_weights_equal_the_reference_where_the_trees_are_few_for_the_rows(visits):
    X, y = mixed(8, n=360)
    groups = [f"patient {i % (360 // visits)}" for i in range(360)]
    forest, reference = both(X, y, groups=groups, n_estimators=20, max_features=1, max_depth=1)
    assert_allclose(forest.weights(None).toarray(), reference.out_of_bag_weights(), atol=1e-14)


def test_room_is_kept_for_the_largest_leaf_of_each_tree_and_no_more():
    generator = np.random.default_rng(0)
    X = np.column_stack([generator.normal(size=(4000, 3)), np.zeros(4000)])
    forest = WilcoxonForest(3, max_features=2).fit(X, generator.normal(size=4000))
    predictor = fitted(forest).predictor
    trees = predictor.forest.trees
    bounds = np.split(trees.leaf_bounds.astype(int), np.flatnonzero(trees.leaf_bounds == 0)[1:])
    largest = [np.diff(ends).max() for ends in bounds]
    assert len(set(largest)) > 1
    assert np.diff(forest.weights(X).indptr).max() <= predictor.cells_per_row == sum(largest)


@pytest.mark.parametrize("seed", range(5))
def test_the_split_score_satisfies_proposition_1(seed):
    X, y = mixed(seed, n=150)
    x, n = X[:, 0], len(y)
    cohort = cohort_of(x[:, None], y)
    settings = settings_for(cohort, Parameters(min_samples_leaf=1, max_depth=1))
    grower = depth_first.Grower(Task(cohort.codes, cohort.outcome, settings, NO_RESIDUALS))
    _, (reduction,) = grower.grow(np.arange(n, dtype=np.uint16), 0)

    sides = [(y[x <= point], y[x > point]) for point in np.sort(x)[:-1]]
    tests = [stats.mannwhitneyu(*s, use_continuity=False, method="asymptotic") for s in sides]
    best = np.argmin([test.pvalue for test in tests])
    n_left, n_right = map(len, sides[best])
    u, z = tests[best].statistic / (n_left * n_right), stats.norm.isf(tests[best].pvalue / 2)
    ties = np.unique(y, return_counts=True)[1]
    kappa = (ties**3 - ties).sum()
    assert reduction == pytest.approx(n * n_left * n_right * (u - 0.5) ** 2)
    assert reduction == pytest.approx(n / 12 * (n + 1 - kappa / (n * (n - 1))) * z**2)


@pytest.mark.parametrize(("n", "expected"), [(1, 1), (10, 7), (1000, 632), (1001, 633)])
def test_a_tree_grows_on_the_ceiling_of_0_632_n_distinct_rows(n, expected):
    plan = plan_sampling(cohort_of(np.zeros((n, 1)), np.arange(n)), Parameters())
    drawn = sampling.roles_of_rows(plan, 3)
    assert (drawn.sum(), drawn.max()) == (expected, 1)


def test_every_pair_of_patients_is_drawn_together_equally_often():
    plan = sampling.Sampling(0, np.arange(6, dtype=np.uint32), 6, 2, False)
    bags = [sampling.roles_of_rows(plan, tree).tobytes() for tree in range(6000)]
    counts = np.unique(bags, return_counts=True)[1]
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > 0.001


def test_every_ordered_pair_of_features_is_a_candidate_equally_often():
    features, pairs = np.empty(5, np.uint32), []
    for tree in range(6000):
        sampling.draw_features(sampling.tree_stream(0, tree), 2, features)
        pairs.append(5 * features[0] + features[1])
    counts = np.unique(pairs, return_counts=True)[1]
    assert len(counts) == 20
    assert stats.chisquare(counts).pvalue > 0.001
