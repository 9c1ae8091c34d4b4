"""Random-effects meta-analysis of one figure over sites, with an interval for a new site."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from engine.assessment.cluster_robust import Estimate
from engine.kernels.dtypes import Floats

FEWEST_SITES = 3
_GRID = 2000


class Pooled(NamedTuple):
    """The mean over sites, their heterogeneity, and where a new site's true figure may lie."""

    mean: Estimate
    tau: float  # the standard deviation between sites, by REML
    i_squared: float
    p_value: float  # of Cochran's Q
    new_site: tuple[float, float]


def pool(values: Floats, errors: Floats) -> Pooled:
    """Pool at least three estimates, given their standard errors.

    The 95% intervals average over the posterior of tau under a flat prior. Plugging in its estimate
    would make them too narrow, above all where that estimate is zero (Higgins et al. 2009).
    """
    variances, scale = errors**2, np.hypot(values.std(), np.median(errors))
    positions = (np.arange(_GRID) + 0.5) / _GRID
    taus = scale * positions / (1 - positions)
    weights = 1 / (variances + taus[:, None] ** 2)
    precisions = weights.sum(axis=1)
    means = weights @ values / precisions
    squares = np.sum(weights * (values - means[:, None]) ** 2, axis=1)
    restricted = (np.log(weights).sum(axis=1) - np.log(precisions) - squares) / 2
    posterior = special.softmax(restricted - 2 * np.log1p(-positions))

    def interval(deviations: Floats) -> tuple[float, float]:
        def excess(point: float, level: float) -> float:
            return float(posterior @ special.ndtr((point - means) / deviations) - level)

        reach = values.min() - 10 * deviations.max(), values.max() + 10 * deviations.max()
        return optimize.brentq(excess, *reach, (0.025,)), optimize.brentq(excess, *reach, (0.975,))

    best, n_free = int(restricted.argmax()), len(values) - 1
    q = float(np.sum((values - np.average(values, weights=1 / variances)) ** 2 / variances))
    return Pooled(
        Estimate(float(means[best]), *interval(precisions**-0.5)),
        float(taus[best]) * (best > 0),
        max(1 - n_free / q, 0) if q else 0.0,
        float(special.chdtrc(n_free, q)),
        interval(np.sqrt(1 / precisions + taus**2)),
    )
