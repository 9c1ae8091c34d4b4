"""Generated data for the engine's tests."""

import numpy as np

from engine.base import fitted
from engine.data import prepare_cohort
from engine.data.observations import observe

CATEGORICAL = [2, 3]


def mixed(seed, n=90, missing=0.0, n_levels=6):
    """Continuous, tied and categorical features, and an outcome with ties."""
    rng = np.random.default_rng(seed)
    X = np.column_stack(
        [
            rng.normal(size=n),
            rng.integers(-2, 3, n),
            rng.integers(0, n_levels, n) * 10,
            rng.integers(0, 2, n),
        ]
    )
    y = np.round(2 * X[:, 0] + X[:, 1] + 2 * (X[:, 2] % 30 == 0) + rng.normal(size=n))
    X[rng.random(X.shape) < missing] = np.nan
    return X, y


def cohort_of(X, y, *, categorical=(), groups=None, censoring=None):
    return prepare_cohort(X, observe(y, censoring, groups), categorical)


def same_forest(one, other):
    ours, theirs = (fitted(forest).predictor.forest.trees for forest in (one, other))
    return all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))


def censor(y, lower=-np.inf, upper=np.inf):
    return np.clip(y, lower, upper), (y > upper).astype(int) - (y < lower)


def smooth(seed, n, noise=1.0):
    """A line, a curve and a category, with normal noise. Also the true mean."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.integers(0, 4, n), rng.integers(0, 2, n)])
    mean = X[:, 0] + np.abs(X[:, 1]) + 0.8 * (X[:, 2] == 1)
    return X, mean + noise * rng.normal(size=n), mean


OUTCOME_KINDS = {
    "exact": lambda y, rng: (y, np.zeros(len(y), int)),
    "tied": lambda y, rng: (np.round(y * 2) / 2, np.zeros(len(y), int)),
    "binary": lambda y, rng: (1.0 + (y > 1), np.zeros(len(y), int)),
    "one limit": lambda y, rng: censor(y, 1.0),
    "several limits": lambda y, rng: censor(y, rng.choice([-0.5, 0.7, 2], len(y))),
    "both sides": lambda y, rng: censor(
        y, rng.choice([-1, 0, 0.5], len(y)), rng.choice([1.5, 2.5, 3], len(y))
    ),
    "censored times": lambda y, rng: censor(y, upper=rng.uniform(-1, 3, len(y))),
}
"""Ways to observe an outcome, as values and censoring. Each leaves P(Y <= 1) to be estimated."""
