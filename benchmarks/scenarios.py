"""The simulation scenarios of section 4.1 of the paper and some others, with their truth."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Floats = NDArray[np.float64]

NAMES = ("1.1", "1.2", "2")
LEVELS = (0.1, 0.5, 0.9)
THRESHOLDS = {"1.1": 0.0, "1.2": float(stats.chi2.median(15)), "2": 0.0}
"""The paper sets none for Scenario 2. There, and in the scenarios of our own, it is zero."""
R_SQUARED = {"Linear": 0.8, "Weak linear": 0.3, "Noise": 0.0}


@dataclass(frozen=True)
class Draw:
    """Rows of a scenario, and the truth about each."""

    X: Floats
    y: Floats
    quantiles: Floats  # (rows, LEVELS)
    mean: Floats
    probability: Floats  # of the scenario's threshold


def draw(scenario: str, n: int, generator: np.random.Generator) -> Draw:
    """Draw ``n`` rows. X5 and X6 are noise."""
    if scenario in R_SQUARED:
        X, share = generator.normal(size=(n, 8)), R_SQUARED[scenario]
        return _normal(X, X.sum(axis=1) * np.sqrt(share / (1 - share) / 8), np.ones(n), generator)
    X = np.column_stack(
        [
            generator.normal(size=n),
            generator.integers(0, 2, n),
            generator.standard_t(10, n),
            generator.random(n),
            generator.beta(3, 2, n),
            generator.poisson(1, n),
        ]
    )
    if scenario == "Spread":
        return _normal(X, X[:, 0], 1 + 2 * X[:, 1], generator)
    return _smooth(X, generator) if scenario == "2" else _tree_shaped(X, scenario, generator)


def _normal(X: Floats, mu: Floats, sigma: Floats, generator: np.random.Generator) -> Draw:
    quantiles = mu[:, None] + sigma[:, None] * stats.norm.ppf(LEVELS)
    y = mu + sigma * generator.normal(size=len(X))
    return Draw(X, y, quantiles, mu, stats.norm.cdf(-mu / sigma))


def _tree_shaped(X: Floats, scenario: str, generator: np.random.Generator) -> Draw:
    x1, x2, x3, x4 = X.T[:4]
    mu = np.select(
        [
            x4 <= 1 / 7,
            x1 <= stats.norm.ppf(1 / 6),
            x3 <= stats.t.ppf(1 / 5, 10),
            x1 <= stats.norm.ppf(7 / 12),
        ],
        [-1.5, -1, -0.5, 0.5 - 0.5 * x2],
        1.5 - 0.5 * x2,
    )
    latent, probability = mu + generator.normal(size=len(X)), stats.norm.cdf(-mu)
    quantiles = mu[:, None] + stats.norm.ppf(LEVELS)
    if scenario == "1.1":
        return Draw(X, latent, quantiles, mu, probability)
    means = np.array([_skewed_mean(centre) for centre in mu.tolist()])
    return Draw(X, _skew(latent), _skew(quantiles), means, probability)


def _smooth(X: Floats, generator: np.random.Generator) -> Draw:
    x1, x2, x3, x4 = X.T[:4]
    mu = 0.5 + x1 + 0.8 * x2 + 0.3 * x3 + 0.7 * np.sin(2 * np.pi * x4) - 0.5 * x1 * x2
    sigma = 0.4 + 0.3 * (x4 > 0.5) + 0.5 * (x1 * x3 > 0)
    y = mu + sigma * (generator.chisquare(3, len(X)) - 3)
    quantiles = mu[:, None] + sigma[:, None] * (stats.chi2.ppf(LEVELS, 3) - 3)
    return Draw(X, y, quantiles, mu, stats.chi2.cdf((THRESHOLDS["2"] - mu) / sigma + 3, 3))


def _skew(latent: Floats) -> Floats:
    return np.asarray(stats.chi2.isf(stats.norm.sf(latent), 15))


@cache
def _skewed_mean(centre: float) -> float:
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    return float(weights @ _skew(np.maximum(centre + points, -8)) / weights.sum())
