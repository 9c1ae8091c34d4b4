import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import engine
from engine import ForestError, WilcoxonForest
from engine.base import fitted
from tests.engine.reference import quantile
from tests.engine.samples import CATEGORICAL, mixed, same_forest

LEVELS = [0.05, 0.25, 0.5, 0.9]


@pytest.fixture(scope="module")
def data():
    return mixed(0, n=600)


@pytest.fixture(scope="module")
def forest(data):
    return WilcoxonForest(60).fit(*data, categorical=CATEGORICAL)


def one_tree(x, y, **fit):
    tree = WilcoxonForest(1, max_samples=1.0, min_samples_leaf=1)
    return tree.fit(np.array(x)[:, None], y, **fit)


def test_the_public_names():
    assert engine.__all__ == ["ForestError", "WilcoxonForest", "WilcoxonTree"]


@pytest.mark.parametrize("transform", [np.exp, np.arctan, lambda y: 1e300 * y, lambda y: y**3 - 7])
def test_an_increasing_transformation_gives_the_identical_forest(data, forest, transform):
    X, y = data
    other = WilcoxonForest(60).fit(X, transform(y), categorical=CATEGORICAL)
    assert same_forest(forest, other)
    expected = transform(forest.predict_quantiles(X, LEVELS))
    assert_array_equal(other.predict_quantiles(X, LEVELS), expected)


@pytest.mark.parametrize("n_jobs", [1, 2, 7])
def test_any_thread_count_gives_the_identical_forest(data, forest, n_jobs):
    np.random.seed(n_jobs)
    other = WilcoxonForest(60, n_jobs=n_jobs).fit(*data, categorical=CATEGORICAL)
    assert same_forest(forest, other)
    assert_array_equal(other.predict(data[0]), forest.predict(data[0]))


def test_another_seed_gives_another_forest(data, forest):
    other = WilcoxonForest(60, random_state=1).fit(*data, categorical=CATEGORICAL)
    assert not same_forest(forest, other)


def test_weights_reproduce_every_answer(data, forest):
    X, y = data
    weights = forest.weights(X[:30]).toarray()
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(forest.predict(X[:30]), weights @ y, atol=1e-12)
    assert_allclose(forest.predict_cdf(X[:30], [1])[:, 0], weights @ (y <= 1))
    assert_allclose(forest.predict_cdf(X[:30], [1], strict=True)[:, 0], weights @ (y < 1))
    expected = [[quantile(row, y, level) for level in LEVELS] for row in weights]
    assert_array_equal(forest.predict_quantiles(X[:30], LEVELS), expected)


def test_a_row_gets_the_same_bits_alone_and_in_a_batch(data, forest):
    X = data[0]
    for predict in (forest.predict, lambda rows: forest.predict_cdf(rows, [-1, 0, 2.5])):
        assert_array_equal(np.concatenate([predict(x[None]) for x in X]), predict(X))


def test_threads_can_share_a_forest(data, forest):
    with ThreadPoolExecutor(4) as threads:
        answers = list(threads.map(forest.predict, [data[0][:50]] * 40))
    assert_array_equal(answers, [forest.predict(data[0][:50])] * 40)


def test_quantile_levels_may_come_in_any_order(data, forest):
    ordered = forest.predict_quantiles(data[0], [0.1, 0.5, 0.9])
    shuffled = forest.predict_quantiles(data[0], [0.9, 0.1, 0.5, 0.1])
    assert_array_equal(shuffled, ordered[:, [2, 0, 1, 0]])


@pytest.mark.parametrize("n", [10, 49, 100, 1000])
def test_a_level_that_the_cdf_reaches_exactly_is_not_lost_to_rounding(n):
    stump = WilcoxonForest(7, max_depth=0).fit(np.zeros((n, 1)), np.arange(1, n + 1))
    assert_array_equal(stump.predict_quantiles([[0]], np.arange(1, n) / n)[0], np.arange(1, n))


def test_a_split_is_at_the_midpoint_and_the_midpoint_goes_left():
    tree = one_tree([1, 3], [10, 20])
    assert tree.predict([[-5], [2], [np.nextafter(2, 3)], [9]]).tolist() == [10, 10, 20, 20]


@pytest.mark.parametrize(
    "pair",
    [
        (1.0, np.nextafter(1.0, 2)),
        (np.nextafter(1.0, 0), 1.0),
        (1.6e308, 1.7e308),
        (-1.7e308, -1.6e308),
        (-1.7e308, 1.7e308),
        (0.0, 5e-324),
        (-5e-324, -0.0),
        (0.1, float(np.float32(0.1))),
    ],
)
def test_adjacent_and_enormous_doubles_split_correctly(pair):
    assert one_tree(pair, [10, 20]).predict(np.array(pair)[:, None]).tolist() == [10, 20]


def test_minus_zero_is_zero():
    assert one_tree([-0.0, 0.0], [10, 20]).predict([[0.0], [-0.0]]).tolist() == [15, 15]


def test_float32_rows_take_the_branches_of_their_float64_values(data):
    X, y = data[0].astype(np.float32), data[1]
    narrow, wide = (WilcoxonForest(10).fit(rows, y) for rows in (X, X.astype(np.float64)))
    assert_array_equal(narrow.predict(X), wide.predict(X.astype(np.float64)))


def test_no_answer_overflows_with_enormous_outcomes(data):
    X, y = data
    forest = WilcoxonForest(20).fit(X, np.sign(y) * np.finfo(float).max)
    assert np.isfinite(forest.predict(X)).all()
    assert np.isfinite(forest.predict_quantiles(X, [1e-300, 1 - 1e-16])).all()


def test_missing_values_take_the_direction_that_fits_them():
    for y_missing in (10, 20):
        tree = one_tree([1, 1, 3, 3, np.nan], [10, 10, 20, 20, y_missing])
        assert tree.predict([[np.nan], [1], [3]]).tolist() == [y_missing, 10, 20]


@pytest.mark.system
def test_a_forest_too_large_for_16_bit_indices_predicts_its_step():
    x = np.arange(40_000.0)
    forest = WilcoxonForest(2).fit(x[:, None], x // 10)
    assert_allclose(forest.predict(x[::999, None]), x[::999] // 10, atol=3)


def test_size_is_linear_in_rows_and_trees_even_with_one_huge_leaf():
    rng = np.random.default_rng(0)
    X = rng.random((4000, 2))
    forest = WilcoxonForest(50).fit(X, np.where(X[:, 0] < 0.6, -1, rng.random(4000)))
    size = sum(array.nbytes for array in fitted(forest).predictor.forest.to_arrays().values())
    assert size < 4 * 4000 * 50


def test_a_batch_needs_no_dense_matrix_and_no_copy_of_the_forest():
    rng = np.random.default_rng(0)
    X = rng.random((20_000, 2))
    forest = WilcoxonForest(50, n_jobs=1).fit(X, X[:, 0] + rng.random(20_000))
    forest.predict(X[:1])
    tracemalloc.start()
    forest.predict(X[:1])
    one_row = tracemalloc.get_traced_memory()[1]
    forest.predict(X)
    batch = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert one_row < fitted(forest).predictor.forest.trees.leaf_rows.nbytes / 20
    assert batch < 20_000 * 20_000 * 8 / 100


def test_repeat_visits_with_a_noise_outcome_show_no_skill_out_of_bag():
    rng = np.random.default_rng(0)
    X, y = rng.random((400, 4)).repeat(5, axis=0), rng.normal(size=400).repeat(5)

    def explained(**fit):
        return 1 - np.mean((WilcoxonForest(200).fit(X, y, **fit).predict(None) - y) ** 2) / y.var()

    assert explained(groups=np.arange(400).repeat(5)) < 0.01
    assert explained() > 0.3


def test_no_rows_give_no_answers(forest):
    assert forest.predict_quantiles(np.empty((0, 4)), LEVELS).shape == (0, 4)


def test_a_fitted_forest_can_be_sent_to_another_process(data, forest):
    assert_array_equal(pickle.loads(pickle.dumps(forest)).predict(data[0]), forest.predict(data[0]))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0, 0, 15, 0], "15, not one of feature 2's levels: 0, 10, 20, 30, 40, 50"),
        ([np.nan, 0, 10, 0], "feature 0 was never missing"),
        ([0, np.inf, 10, 0], r"X\[0, 1\] is inf"),
        ([0, 0, 10], "3 features, but .* is expecting 4"),
        (["a", 0, 10, 0], "must hold numbers"),
    ],
)
def test_a_row_that_the_forest_cannot_place_is_refused(forest, row, message):
    with pytest.raises(ForestError, match=message):
        forest.predict([row])


@pytest.mark.parametrize("levels", [[0], [1], [50], [np.nan], [[0.5]], ["half"]])
def test_an_impossible_level_is_refused(data, forest, levels):
    with pytest.raises(ForestError, match="levels must"):
        forest.predict_quantiles(data[0], levels)


@pytest.mark.parametrize(
    "parameter",
    [
        {"n_estimators": 0},
        {"n_estimators": 1.5},
        {"criterion": "gini"},
        {"max_features": 5},
        {"max_features": "half"},
        {"max_features": 1.5},
        {"min_samples_leaf": 0},
        {"min_samples_leaf": True},
        {"max_samples": 601},
        {"max_depth": -1},
        {"max_leaf_nodes": 0},
        {"min_impurity_decrease": np.nan},
        {"random_state": -1},
        {"n_jobs": 0},
    ],
    ids=str,
)
def test_a_bad_parameter_is_refused_by_name(data, parameter):
    with pytest.raises(ForestError, match=next(iter(parameter))):
        WilcoxonForest(**parameter).fit(*data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, np.nan, 3]}, r"y\[1\] is nan"),
        ({"y": [1, 2]}, "X has 3 rows, but y has 2"),
        ({"X": [1, 2, 3]}, r"\(rows, features\)"),
        ({"censoring": [0, 2, 0]}, "censoring must be"),
        ({"censoring": [True, False, True]}, "censoring must be"),
        ({"categorical": [1]}, "categorical must list"),
        ({"categorical": [False]}, "categorical must list"),
        ({"groups": [1, None, 2]}, "missing id"),
    ],
)
def test_bad_training_data_is_refused(change, message):
    with pytest.raises(ForestError, match=message):
        WilcoxonForest(2).fit(**{"X": [[1], [2], [3]], "y": [1, 2, 3], **change})


def test_a_row_in_every_bag_has_no_out_of_bag_prediction(data):
    with pytest.raises(ForestError, match="used to grow every tree"):
        WilcoxonForest(2).fit(*data).predict(None)


def test_an_unfitted_forest_says_so():
    with pytest.raises(ForestError, match="Call fit first"):
        WilcoxonForest().predict([[1]])


def test_rows_that_repeat_get_the_answers_that_they_get_alone(data, forest):
    order = np.random.default_rng(0).integers(0, 7, 900)
    alone = np.vstack([forest.predict_quantiles(data[0][[row]], [0.2, 0.7]) for row in range(7)])
    assert_array_equal(forest.predict_quantiles(data[0][order], [0.2, 0.7]), alone[order])
