"""Probabilities and quantiles from look-ups are those of the whole CDF."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from engine import WilcoxonForest
from engine.base import fitted
from engine.data.features import to_keys
from engine.predicting.answers import Query, answer, widest_bounds
from tests.engine.samples import smooth

LEVELS = np.array([0.5, 1e-14, 1e-6, 0.01, 0.2, 0.2, 0.8, 0.999, 1 - 1e-13])
OUTCOMES = {
    "continuous": lambda y: {"y": y},
    "strong signal": lambda y: {"y": y + 30 * np.arange(len(y)) / len(y)},
    "four levels": lambda y: {"y": np.digitize(y, [0, 1, 2]).astype(float)},
    "two levels": lambda y: {"y": 1.0 * (y > 1)},
    "limits": lambda y: {"y": y.clip(0, 3), "censoring": 1 * (y > 3) - (y < 0)},
}


@pytest.fixture(
    scope="module",
    params=[(kind, blend) for kind in OUTCOMES for blend in (None, {"share": 0.3})],
    ids=str,
)
def case(request):
    (kind, blend), (X, y, _) = request.param, smooth(0, 4000)
    X[:, 1] += 3 * np.arange(4000) / 4000
    X[::5, 0], X[:, 2] = np.nan, np.arange(4000) % 90
    forest = WilcoxonForest(13, guide="additive", min_samples_leaf=200, blend=blend, n_jobs=2)
    forest.fit(X, **(data := OUTCOMES[kind](y)), categorical=[2, 3], optional=[1])
    new = X[::19].copy()
    new[:10, 1], new[10:15, 1] = np.linspace(-50, 50, 10), np.nan
    assert fitted(forest).predictor.looks_up_cdfs
    values = np.append(
        np.quantile(data["y"], [0, 0.001, 0.3, 0.6, 0.999, 1], method="lower"), [-99, 0, 3, 99]
    )
    return forest, new, values


def from_the_whole(forest, X, query):
    model = fitted(forest)
    found = answer(model.predictor, to_keys(X, model.cohort.features), query)
    return found, widest_bounds(found, [check(found) for check in model.checks])


@pytest.mark.filterwarnings("ignore:feature_unknown")
@pytest.mark.parametrize("strict", [False, True])
def test_probabilities_are_those_of_the_whole_cdf_alone_and_in_any_batch(case, strict):
    forest, X, values = case
    found = np.stack(forest.predict_cdf_bounds(X, values, strict=strict), axis=-1)
    query = Query(values=values, is_strict=np.full(len(values), strict))
    assert_allclose(found, from_the_whole(forest, X, query)[1], rtol=0, atol=1e-13)
    for rows in (slice(0, 1), slice(12, 13), slice(15, None), slice(40, 43)):
        alone = forest.predict_cdf_bounds(X[rows], values[2:4], strict=strict)
        assert_array_equal(np.stack(alone, axis=-1), found[rows, 2:4])


@pytest.mark.filterwarnings("ignore:feature_unknown")
def test_quantiles_are_those_of_the_whole_cdf(case):
    forest, X, _ = case
    for rows in (X, np.delete(X, slice(10, 15), axis=0), X[21:22]):
        expected, _ = from_the_whole(forest, rows, Query(LEVELS))
        values, censoring = forest.predict_quantiles(rows, LEVELS, return_censoring=True)
        assert_array_equal(values, expected.quantiles)
        assert_array_equal(censoring, expected.censoring)


@pytest.mark.parametrize("level", [1e-16, 1e-30])
def test_a_level_that_rounds_to_zero_gives_the_lowest_possible_result(level):
    rng = np.random.default_rng(5)
    X = rng.normal(size=(6000, 2))
    y = 5 * X[:, 0] + 30 * (X[:, 1] > 0.7) + 0.02 * rng.normal(size=6000)
    forest = WilcoxonForest(60, guide="additive", min_samples_leaf=320).fit(X, y)
    lowest = forest.predict_quantiles(X[:1000], [level])
    assert (lowest <= forest.predict_quantiles(X[:1000], [1e-9])).all()
