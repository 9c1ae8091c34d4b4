"""The causes' own models are joined by the formula of Aalen and Johansen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy import follow_up_truths as truths
from engine import WilcoxonForest
from engine.base import fitted
from engine.data.features import to_keys
from engine.predicting.loading import load_unwrapped


def hazards_at(times, model, keys):
    cdf = model.distributions(keys).cdf_bounds(times, np.zeros(len(times), bool))[..., 0]
    before = np.hstack([np.zeros((len(keys), 1)), cdf[:, :-1]])
    return (cdf - before) / (1 - before).clip(min=1e-12)


@pytest.mark.parametrize("blend", [None, {"share": 0.4}])
def test_with_more_times_than_a_guide_keeps_the_incidences_follow_the_formula(blend):
    data = truths.competing_risks(truths.Truth(), 8000, np.random.default_rng(0))
    model = WilcoxonForest(10, guide="additive", min_samples_leaf=200, blend=blend).fit(**data)
    forest, times = fitted(model).predictor.forest, np.unique(data["y"][data["cause"] > 0])
    keys, joined = to_keys(2 * data["X"][:20], forest.features), load_unwrapped(forest)
    assert joined.dense_cells < len(times)

    hazards = np.array([hazards_at(times, load_unwrapped(part), keys) for part in forest.by_cause])
    survival = np.hstack([np.ones((20, 1)), np.cumprod(1 - hazards.sum(axis=0), axis=1)[:, :-1]])
    block, is_strict = joined.distributions(keys), np.zeros(len(times), bool)
    for cause, of_cause in enumerate(hazards, start=1):
        found = block.incidence_bounds(cause, times, is_strict)[..., 0]
        assert_allclose(found, np.cumsum(survival * of_cause, axis=1), atol=1e-10)
