import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from engine import ForestError, WilcoxonForest, WilcoxonTree
from engine.base import fitted
from engine.data import sampling
from engine.data.cohort import plan_sampling
from engine.predicting.rules import tree_rules
from tests.engine import reference
from tests.engine.samples import CATEGORICAL, mixed


def continuous(seed, n=300):
    """Features that float32 holds exactly, since scikit-learn rounds them to it."""
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 4096, (n, 3)) / 1024
    return X, np.exp(X[:, 0] - (X[:, 1] > 2) + rng.normal(size=n) / 2)


@pytest.mark.parametrize(
    "rule", [{}, {"max_depth": 3}, {"max_leaf_nodes": 7}, {"min_impurity_decrease": 0.5}], ids=str
)
def test_the_squared_error_tree_is_scikit_learns(rule):
    (X, y), (new, _) = continuous(0), continuous(1)
    ours = WilcoxonTree(criterion="squared_error", min_samples_leaf=8, **rule).fit(X, y)
    theirs = DecisionTreeRegressor(min_samples_leaf=8, **rule).fit(X, y)
    assert_allclose(ours.predict(new), theirs.predict(new))


@pytest.mark.parametrize("seed", range(3))
def test_the_pruning_path_is_scikit_learns(seed):
    X, y = continuous(seed)
    path = WilcoxonTree(criterion="squared_error", min_samples_leaf=8).fit(X, y).pruning_path()
    theirs = DecisionTreeRegressor(min_samples_leaf=8).cost_complexity_pruning_path(X, y)
    assert_allclose(path.lambdas / len(y), theirs.ccp_alphas)
    assert_allclose(path.impurities / len(y), theirs.impurities)
    for penalty in path.lambdas[::4] * 1.0001:
        pruned = WilcoxonTree(criterion="squared_error", min_samples_leaf=8, ccp_lambda=penalty)
        expected = DecisionTreeRegressor(min_samples_leaf=8, ccp_alpha=penalty / len(y))
        assert_allclose(pruned.fit(X, y).predict(X), expected.fit(X, y).predict(X))


@pytest.mark.parametrize("penalty", [0, 300, 3000, 30_000, 1e6])
def test_rank_pruning_finds_the_subtree_of_least_cost(penalty):
    X, y = mixed(0, n=120)
    ranks = stats.rankdata(y)
    whole = WilcoxonTree(min_samples_leaf=4).fit(X, y)
    rules = tree_rules(fitted(whole).predictor.forest)

    def least_cost(rule, rows):
        as_a_leaf = np.var(ranks[rows]) * rows.sum() + penalty
        if rule.z is None:
            return as_a_leaf
        left = next(rules)
        goes_left = X[:, left.condition.feature] <= left.condition.point
        return min(
            as_a_leaf,
            least_cost(left, rows & goes_left) + least_cost(next(rules), rows & ~goes_left),
        )

    weights = WilcoxonTree(min_samples_leaf=4, ccp_lambda=penalty).fit(X, y).weights(X).toarray()
    cost = np.sum((ranks - weights @ ranks) ** 2) + penalty * len(np.unique(weights, axis=0))
    assert cost == pytest.approx(least_cost(next(rules), np.ones(120, bool)))


def test_cross_validated_pruning_keeps_the_true_splits_and_little_else():
    rng, sizes = np.random.default_rng(0), []
    for _ in range(9):
        X = rng.random((600, 3))
        y = 2 * (X[:, 0] > 0.5) + 2 * (X[:, 0] > 0.5) * (X[:, 1] > 0.5) + rng.normal(size=600)
        tree = WilcoxonTree(ccp_lambda="cv").fit(X, y)
        assert_array_equal(
            tree.weights(X).toarray(),
            WilcoxonTree(ccp_lambda="cv").fit(X, np.exp(y)).weights(X).toarray(),
        )
        sizes.append(len(fitted(tree).predictor.forest.trees.splits) + 1)
    assert min(sizes) == np.median(sizes) == 3


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("levels", [[0.5], [0.1, 0.5, 0.9], [0.97]], ids=str)
@pytest.mark.system
def test_the_pinball_split_is_the_best_by_brute_force(seed, levels):
    X, y = mixed(seed, n=60, missing=0.15 * (seed % 2))
    X = X[:, :2]

    def loss(sample):
        errors = [(level, sample[:, None] - sample) for level in levels]
        return sum(np.maximum(t * e, (t - 1) * e).sum(axis=0).min() for t, e in errors)

    sides = [goes_left(x) for x in X.T for _, goes_left in reference.numeric_splits(x)]
    best = min(loss(y[left]) + loss(y[~left]) for left in sides if 3 <= left.sum() <= 57)
    tree = WilcoxonTree(criterion="pinball", pinball_levels=levels, max_depth=1, min_samples_leaf=3)
    leaves = np.unique(tree.fit(X, y).weights(X).toarray() > 0, axis=0)
    assert sum(loss(y[leaf]) for leaf in leaves) == pytest.approx(best)


@pytest.mark.system
def test_the_pinball_criterion_sees_a_change_of_spread_that_ranks_miss():
    x = np.repeat([0.0, 1.0], 50)[:, None]
    y = np.outer([1, 9], np.arange(-49, 50, 2) / 49).ravel()
    assert (
        np.ptp(WilcoxonTree(criterion="pinball").fit(x, y).predict_quantiles([[0], [1]], [0.9])) > 6
    )
    assert np.ptp(WilcoxonTree().fit(x, y).predict_quantiles([[0], [1]], [0.9])) == 0


def test_a_bootstrap_tree_is_scikit_learns_on_the_repeated_rows():
    X, y = continuous(0)
    forest = WilcoxonForest(
        1, criterion="squared_error", bootstrap=True, max_features=None, min_samples_leaf=20
    )
    cohort = fitted(forest.fit(X, y)).cohort
    times = sampling.roles_of_rows(plan_sampling(cohort, fitted(forest).parameters), 0)
    bag = cohort.given_index.repeat(times)
    leaves = DecisionTreeRegressor(min_samples_leaf=20).fit(X[bag], y[bag]).apply(X)
    assert len(bag) == 300
    assert np.mean(times == 0) == pytest.approx(np.exp(-1), abs=0.06)
    assert_array_equal(forest.weights(X).toarray() > 0, leaves[:, None] == leaves)


@pytest.mark.parametrize("criterion", ["squared_error", "pinball"])
def test_criteria_of_distance_refuse_a_censored_outcome(criterion):
    with pytest.raises(ForestError, match="a result beyond a limit has none"):
        WilcoxonForest(criterion=criterion).fit([[1], [2]], [1, 2], censoring=[-1, 0])


@pytest.mark.parametrize(
    "settings",
    [
        {"pinball_levels": [0.5]},
        {"pinball_levels": [1], "criterion": "pinball"},
        {"pinball_levels": [], "criterion": "pinball"},
        {"link": "logit"},
        {"link": "cauchit", "leaf_model": "cpm"},
        {"honest": True, "bootstrap": True},
        {"honest": True, "leaf_model": "cpm"},
        {"max_samples": 0.6, "honest": True},
    ],
    ids=str,
)
def test_an_option_that_does_not_apply_is_refused(settings):
    with pytest.raises(ForestError, match=next(iter(settings))):
        WilcoxonForest(**settings).fit(*mixed(0))


def test_rules_give_each_splits_z_and_each_leafs_size_and_median():
    X, y = mixed(0, n=200)
    root, *children = tree_rules(
        fitted(WilcoxonTree(max_depth=1).fit(X, y, categorical=CATEGORICAL)).predictor.forest
    )
    left = X[:, children[0].condition.feature] <= children[0].condition.point
    test = stats.mannwhitneyu(y[left], y[~left], use_continuity=False, method="asymptotic")
    assert root.z == pytest.approx(stats.norm.ppf(test.pvalue / 2))
    for leaf, side in zip(children, (left, ~left), strict=True):
        assert (leaf.n_rows, leaf.median) == (
            side.sum(),
            (np.quantile(y[side], 0.5, method="inverted_cdf"), 0),
        )
