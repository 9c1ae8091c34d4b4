import numpy as np
import pytest
from numpy.testing import assert_array_equal

from engine import ForestError, WilcoxonForest
from engine.base import fitted
from engine.data.features import to_keys
from engine.model.stored_forest import StoredForest
from engine.predicting.loading import load_predictor
from tests.engine.samples import CATEGORICAL, mixed

X, Y = mixed(0, n=300, missing=0.05, n_levels=100)


@pytest.fixture(scope="module")
def forest():
    return WilcoxonForest(5).fit(X, Y, categorical=CATEGORICAL)


@pytest.fixture
def arrays(forest):
    return {
        name: array.copy() for name, array in fitted(forest).predictor.forest.to_arrays().items()
    }


def means(arrays):
    restored = StoredForest.from_arrays(arrays)
    return load_predictor(restored).distributions(to_keys(X, restored.features)).means()


def test_a_restored_forest_predicts_the_same(forest, arrays):
    assert_array_equal(means(arrays), forest.predict(X))


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("trees.splits", "left", 0),
        ("trees.splits", "right", 30_000),
        ("trees.splits", "right", -30_000),
        ("trees.splits", "test", 4),
        ("trees.splits", "test", 7 << 13),
        ("trees.leaf_rows", None, 300),
        ("trees.leaf_bounds", None, 301),
        ("trees.split_starts", None, -1),
        ("trees.level_list_starts", None, 10**9),
        ("features.level_starts", None, 10**9),
        ("outcome.result_of_row", None, 299),
        ("outcome.values", None, np.nan),
        ("outcome.censoring", None, 2),
    ],
)
def test_an_index_out_of_range_is_refused_by_name(arrays, name, field, value):
    (arrays[name][field] if field else arrays[name])[1] = value
    with pytest.raises(ForestError, match=name):
        StoredForest.from_arrays(arrays)


def test_a_missing_short_or_retyped_array_is_refused(arrays):
    for name, array in arrays.items():
        others = {other: arrays[other] for other in arrays if other != name}
        for change in ({}, {name: array[:-1]}, {name: np.zeros(array.shape, np.float32)}):
            with pytest.raises(ForestError):
                StoredForest.from_arrays(others | change)


def test_whatever_passes_the_checks_is_safe_to_predict_with(arrays):
    rng, n_passed = np.random.default_rng(0), 0
    for name in [name for name in arrays if name.startswith("trees.")] * 100:
        damaged = arrays[name].copy()
        raw = damaged.reshape(-1).view(np.uint8)
        raw[rng.integers(len(raw))] ^= 1 << rng.integers(8)
        try:
            answers = means(arrays | {name: damaged})
        except ForestError:
            continue
        n_passed += 1
        assert (Y.min() <= answers).all()
        assert (answers <= Y.max()).all()
    assert 0 < n_passed < 600
