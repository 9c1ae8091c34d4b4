"""Observed risks and concordance under case weights, late entry and competing risks."""

from dataclasses import replace

import numpy as np
import pytest

from engine.assessment import KaplanMeier, concordance_index
from engine.data.observations import observe
from tests.engine.test_follow_up import aalen_johansen


@pytest.fixture
def times():
    rng = np.random.default_rng(0)
    values, causes = rng.integers(1, 30, 300) * 1.0, rng.integers(0, 3, 300)
    entries = np.floor(values * rng.uniform(-1, 1, 300).clip(0))
    observed = replace(observe(values, 1 * (causes == 0)), causes=causes)
    return observed.with_weights(rng.uniform(0.2, 3, 300)).with_entries(entries)


@pytest.mark.parametrize("cause", [1, 2])
def test_the_observed_incidence_is_aalen_and_johansens(times, cause):
    expected = aalen_johansen(times.values, times.causes, 15, cause, times.entries, times.weights)
    assert KaplanMeier(times).risk(15, cause=cause).value == pytest.approx(expected, abs=1e-6)


def test_concordance_is_over_the_weighted_pairs_that_are_at_risk_together(times):
    risks, (t, is_event) = (
        np.random.default_rng(1).integers(0, 9, 300) - times.values / 9,
        (times.values, times.is_exact),
    )
    is_later = (t > t[:, None]) | ((t == t[:, None]) & ~is_event)
    pairs = (
        np.outer(times.weights * is_event, times.weights) * is_later * (times.entries < t[:, None])
    )
    expected = np.sum(pairs * (np.sign(risks[:, None] - risks) + 1) / 2) / pairs.sum()
    assert concordance_index(risks, times).value == pytest.approx(expected)
