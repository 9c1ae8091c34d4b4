import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from engine import ForestError, WilcoxonForest
from engine.base import fitted
from engine.data import sampling
from engine.data.cohort import plan_sampling
from engine.model.stored_forest import StoredForest
from tests.engine.reference import ReferenceForest
from tests.engine.samples import CATEGORICAL, censor, mixed


def halves(forest, tree):
    """The given rows that chose a tree's splits, and those that fill its leaves."""
    cohort = fitted(forest).cohort
    return sampling.draw_rows(
        plan_sampling(cohort, fitted(forest).parameters), tree, cohort.given_index
    )[:2]


def test_an_honest_tree_is_grown_and_filled_by_separate_patients():
    X, y = mixed(0, n=160)
    groups, settings = np.arange(160) // 2, {"max_features": 2, "min_samples_leaf": 2}
    forest = WilcoxonForest(1, honest=True, **settings).fit(
        X, y, categorical=CATEGORICAL, groups=groups
    )
    splitting_rows, estimation_rows = halves(forest, 0)
    assert len(splitting_rows) == len(estimation_rows) == 40
    assert not set(groups[splitting_rows]) & set(groups[estimation_rows])

    reference = ReferenceForest(X, y, n_estimators=0, categorical=CATEGORICAL, **settings)
    root, expected = (
        reference.grow(splitting_rows, sampling.tree_stream(0, 0)),
        np.zeros((160, 160)),
    )
    for x, weights in zip(X, expected, strict=True):
        node, rows = root, estimation_rows
        while node.children:  # Where one side has no filler, everything takes the other.
            left = node.goes_left(X[rows, node.feature])
            goes_left = left.all() or (left.any() and node.goes_left(x[node.feature]))
            node = node.children[0 if goes_left else 1]
            rows = rows[left == goes_left]
        weights[rows] = 1 / len(rows)
    assert_allclose(forest.weights(X).toarray(), expected)


def test_the_trees_of_a_bag_share_half_the_patients():
    forest = WilcoxonForest(20, honest=True, max_samples=0.4).fit(*mixed(0, n=100))
    first, second = (
        {row for tree in bag for row in np.concatenate(halves(forest, tree))}
        for bag in (range(10), range(10, 20))
    )
    assert len(first) == len(second) == 50
    assert first != second


def test_out_of_bag_uses_only_trees_that_never_saw_the_patient():
    X, y = mixed(0, n=90)
    groups = np.repeat(np.arange(30), np.resize([1, 3, 5], 30))
    forest = WilcoxonForest(300, honest=True).fit(X, y, groups=groups)
    assert not forest.weights(None).toarray()[groups[:, None] == groups].any()
    assert StoredForest.from_arrays(fitted(forest).predictor.forest.to_arrays()).bags.size == 10


def test_without_splits_the_intervals_are_those_of_a_plain_sample():
    y = np.random.default_rng(0).normal(size=400)
    forest = WilcoxonForest(4000, honest=True, max_depth=0).fit(np.zeros((400, 1)), y)
    wilson = stats.binomtest(int(np.sum(y <= 1)), 400).proportion_ci(method="wilson")
    wald = proportion_confint(np.sum(y <= 1), 400, method="normal")
    assert_allclose(
        np.ravel(forest.cdf_confidence_intervals([[0]], [1])), [wilson.low, wald[1]], atol=0.006
    )
    order_statistics = np.sort(y)[[180, 219]]
    assert_allclose(
        np.ravel(forest.quantile_confidence_intervals([[0]], [0.5])), order_statistics, atol=0.03
    )


def test_the_intervals_allow_for_a_patients_repeated_rows():
    y = np.random.default_rng(0).normal(size=100).repeat(8)
    forest = WilcoxonForest(4000, honest=True, max_depth=0).fit(
        np.zeros((800, 1)), y, groups=np.arange(800) // 8
    )
    width = np.ptp(forest.cdf_confidence_intervals([[0]], [0]))
    assert width == pytest.approx(2 * 1.96 * np.sqrt(0.25 / 100), rel=0.12)


@pytest.mark.system
def test_the_intervals_cover_a_known_truth():
    rng, covered = np.random.default_rng(0), []
    new = np.array([[0.2, 0.3], [0.8, 0.6], [0.3, 0.8], [0.7, 0.2]])
    shift = new[:, :1] > 0.5
    for seed in range(60):
        X = rng.random((600, 2))
        forest = WilcoxonForest(
            300, honest=True, max_features=2, min_samples_leaf=10, random_state=seed
        )
        forest.fit(X, (X[:, 0] > 0.5) + rng.normal(size=600))
        of_cdf = forest.cdf_confidence_intervals(new, [0.5])
        of_median = forest.quantile_confidence_intervals(new, [0.5])
        truth = stats.norm.cdf(0.5 - shift)
        covered.append(
            [
                (of_cdf.lower <= truth) & (truth <= of_cdf.upper),
                (of_median.lower <= shift) & (shift <= of_median.upper),
            ]
        )
    assert_allclose(np.mean(covered, axis=(0, 2, 3)), 0.955, atol=0.035)


def test_an_end_beyond_a_limit_or_beyond_the_data_is_open():
    y, censoring = censor(np.arange(100.0), lower=60)
    forest = WilcoxonForest(200, honest=True, max_depth=0).fit(
        np.zeros((100, 1)), y, censoring=censoring
    )
    lower, upper = forest.quantile_confidence_intervals([[0]], [0.2, 0.999])
    assert_array_equal([lower[0, 0], upper[0, 0], upper[0, 1]], [-np.inf, 60, np.inf])
    lower, upper = forest.cdf_confidence_intervals([[0]], [60, 1000], strict=True)
    assert lower[0, 0] < 0.6 < upper[0, 0]
    assert lower[0, 1] < upper[0, 1] == 1
    with pytest.raises(ForestError, match="limit leaves the CDF unknown"):
        forest.cdf_confidence_intervals([[0]], [50])


@pytest.mark.parametrize(
    ("forest", "limits", "message"),
    [
        (WilcoxonForest(200), -np.inf, "honest = true"),
        (WilcoxonForest(199, honest=True), -np.inf, "at least 200 trees"),
        (WilcoxonForest(200, honest=True), np.resize([-1, 2], 90), "has several"),
    ],
)
def test_a_forest_that_cannot_give_intervals_refuses(forest, limits, message):
    X, y = mixed(0)
    y, censoring = censor(y, limits)
    with pytest.raises(ForestError, match=message):
        forest.fit(X, y, censoring=censoring).cdf_confidence_intervals(X, [3])
