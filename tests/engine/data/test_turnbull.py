import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

from engine.data import turnbull
from engine.data.observations import observe
from engine.data.outcome import sort_outcome
from engine.data.turnbull import can_hold_mass, maximise
from tests.engine.samples import censor


def estimate(censoring, weights):
    mass = np.empty(len(weights))
    turnbull.estimate_mass(censoring, weights, 1e-13, mass, turnbull.new_scratch(len(weights)))
    return mass


def by_newton_alone(censoring, weights):
    mass = np.array([1.0 * can_hold_mass(censoring, k) for k in range(len(weights))])
    mass /= mass.sum()
    maximise(censoring, weights, mass, turnbull.new_scratch(len(weights)))
    return mass


@pytest.mark.parametrize("method", [estimate, by_newton_alone])
@pytest.mark.parametrize("seed", range(30))
def test_the_estimate_maximises_the_likelihood(method, seed):
    """The conditions of Karush, Kuhn and Tucker, for narrow assays and very unequal weights."""
    rng = np.random.default_rng(seed)
    n, width = [6, 40, 400][seed % 3], [0, 0.02, 0.3, 1, 3][seed % 5]
    lower = rng.normal(size=n)
    outcome, _ = sort_outcome(observe(*censor(rng.normal(size=n), lower, lower + width)))
    censoring = outcome.censoring.copy()
    weights = rng.exponential(size=n) ** 2 + 1e-4
    mass, positions = method(censoring, weights), np.arange(n)
    allows = np.select(
        [censoring[:, None] < 0, censoring[:, None] > 0],
        [positions <= positions[:, None], positions >= positions[:, None]],
        positions == positions[:, None],
    )
    gains = (weights / weights.sum() / (allows @ mass)) @ allows
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    assert gains.max() < 1 + 1e-4
    assert_allclose(gains[mass > 1e-6], 1, atol=1e-4)


def test_with_limits_alone_it_is_isotonic_regression():
    rng = np.random.default_rng(0)
    limits = np.sort(rng.normal(size=400))
    is_below, weights = rng.normal(size=400) < limits, rng.uniform(0.5, 2, 400)
    cdf = np.cumsum(estimate(np.where(is_below, -1, 1).astype(np.int8), weights))
    expected = IsotonicRegression().fit_transform(limits, is_below, sample_weight=weights)
    assert_allclose(cdf[:-1], expected[:-1], atol=1e-7)
