"""Generated data for the engine's tests."""

import numpy as np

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


def same_forest(one, other):
    ours, theirs = (forest._predictor.forest.trees for forest in (one, other))
    return all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))


def censor(y, lower=-np.inf, upper=np.inf):
    return np.clip(y, lower, upper), (y > upper).astype(int) - (y < lower)
