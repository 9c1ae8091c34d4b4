"""The links of a cumulative probability model: G[P(Y <= y)] = alpha(y) - beta."""

import math

import numpy as np
import scipy  # Its submodules load on first use, which a server seldom comes to.

from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats

PROBIT, LOGIT, LOGLOG, CLOGLOG = range(4)  # in the order of `parameters.LINKS`
_LARGEST_EXPONENT = 700.0


def apply_link(link: int, p: Floats) -> Floats:
    """Apply the link function G to probabilities."""
    if link in (PROBIT, LOGIT):
        return np.asarray(scipy.special.ndtri(p) if link == PROBIT else scipy.special.logit(p))
    return -np.log(-np.log(p)) if link == LOGLOG else np.log(-np.log1p(-p))


@inline_kernel
def inverse_link(link: int, u: float) -> float:
    """The latent error's CDF."""
    if link == PROBIT:
        return 0.5 * math.erfc(-u * math.sqrt(0.5))
    if link == CLOGLOG:
        return -math.expm1(-math.exp(min(u, _LARGEST_EXPONENT)))
    e = math.exp(min(-u, _LARGEST_EXPONENT))
    return 1 / (1 + e) if link == LOGIT else math.exp(-e)


@inline_kernel
def upper_tail(link: int, u: float) -> float:
    """One minus `inverse_link`, without the rounding of that subtraction."""
    return inverse_link(link if link <= LOGIT else LOGLOG + CLOGLOG - link, -u)


@inline_kernel
def probability_between(link: int, lower: float, upper: float) -> float:
    """The probability that the latent error lies in an interval, precise in either tail."""
    if lower > 0:
        return upper_tail(link, lower) - upper_tail(link, upper)
    return inverse_link(link, upper) - inverse_link(link, lower)


@inline_kernel
def density(link: int, u: float) -> tuple[float, float]:
    """The latent error's density, and its derivative."""
    if link == PROBIT:
        f = math.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)
        return f, -u * f
    if link == LOGIT:
        e = math.exp(-abs(u))
        f = e / ((1 + e) * (1 + e))
        return f, f * math.copysign((1 - e) / (1 + e), -u)
    side = 1.0 if link == CLOGLOG else -1.0
    e = math.exp(min(side * u, _LARGEST_EXPONENT))
    f = e * math.exp(-e)
    return f, side * f * (1 - e)


def inverse_links(link: int, u: Floats) -> Floats:
    """`inverse_link` for an array."""
    levels = np.array(u, dtype=np.float64, order="C")
    _invert(link, levels.reshape(-1))
    return levels


@kernel
def _invert(link: int, values: Floats) -> None:
    for k in range(len(values)):
        values[k] = inverse_link(link, values[k])
