"""The guide's intercepts, alpha: an increasing function of the outcome's ranks alone.

Without features, alpha would be G of the marginal CDF. With them, it is piecewise linear in such
an axis, between some twenty knots. An outcome with fewer results has an intercept for each.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.

from engine.cpm.links import apply_link, inverse_links
from engine.data.estimators import CdfEstimator
from engine.data.observations import BELOW, EXACT
from engine.data.outcome import Outcome
from engine.errors import GuideError
from engine.kernels.dtypes import Floats, Indices, Integers

MAX_SUPPORT_POINTS = 1024
_ROWS_IN_A_TAIL = 8
_HEAVY_TIE = 0.03
_MU_BINS, _GRID_POINTS, _FLAT = 256, 2048, 1e-9


class Cuts(NamedTuple):
    """The cuts between those results that can hold mass. Cut k follows `mass_points[k]`."""

    mass_points: Integers
    cdf: Floats  # (cuts,) the marginal CDF
    knots: Integers  # cuts, the first and the last among them
    lower: Integers  # (rows,) the cut before each row's interval, or -1 if it is open
    upper: Integers  # (rows,) and the one after it, or -1
    entry: Integers  # (rows,) the last cut before its entry, or -1; empty without entry times

    def axis(self, link: int, mu: Floats | None = None) -> Floats:
        """(cuts,): the alpha that gives the marginal CDF, for linear predictors mu or none."""
        alone = apply_link(link, self.cdf)
        if mu is None:
            return alone
        counts, edges = np.histogram(mu, _MU_BINS)
        midpoints = (edges[:-1] + edges[1:])[counts > 0] / 2
        grid = np.linspace(alone[0] + edges[0], alone[-1] + edges[-1], _GRID_POINTS)
        cdf = inverse_links(link, grid[:, None] - midpoints) @ counts[counts > 0] / len(mu)
        # Where the CDF is flat, between groups that do not overlap, the middle is taken.
        ends = [np.interp(self.cdf + slack, cdf, grid) for slack in (-_FLAT, _FLAT)]
        return np.asarray(np.mean(ends, axis=0))


def cuts_of(estimator: CdfEstimator, masses: Floats, max_knots: int = 3) -> Cuts:
    """Find the cuts of a marginal distribution, or raise `GuideError` if there are none."""
    outcome, mass_points = estimator.outcome, np.flatnonzero(masses)
    if len(mass_points) < 2:
        raise GuideError("no result is known to be higher than another")
    cdf, (first, last) = np.cumsum(masses[mass_points])[:-1], estimator.possible_results()
    lower, upper = mass_points.searchsorted(first) - 1, mass_points.searchsorted(last, "right") - 1
    upper[upper == len(cdf)] = -1
    entry = np.minimum(mass_points.searchsorted(outcome.first_at_risk) - 1, len(cdf) - 1)
    return Cuts(
        mass_points,
        cdf.clip(max=1 - 1e-15),
        _knots(cdf, len(first), max_knots),
        lower,
        upper,
        entry,
    )


def _knots(cdf: Floats, n_rows: int, most: int) -> Integers:
    if len(cdf) <= most:
        return np.arange(len(cdf))
    tail = min(0.1, _ROWS_IN_A_TAIL / n_rows)
    low, high = scipy.special.ndtri(np.clip([cdf[0] + tail, cdf[-1] - tail], cdf[0], cdf[-1]))
    levels = scipy.special.ndtr(np.linspace(low, high, most - 2))
    inner = np.searchsorted(cdf, levels).clip(max=len(cdf) - 1)
    # A heavy tie gets a knot on each side, so that its width is free.
    heavy = np.flatnonzero(np.diff(cdf) > max(_HEAVY_TIE, tail))
    return np.unique([0, *inner, *heavy, *(heavy + 1), len(cdf) - 1])


def choose_support(outcome: Outcome, cuts: Cuts, intercepts: Floats) -> tuple[Indices, Integers]:
    """The results that predictions put mass on, and the cut after each but the last.

    Past `MAX_SUPPORT_POINTS`, neighbouring results are pooled into their middle one, in runs of
    equal width in alpha. No patient then has much mass in any run, wherever their results lie.
    """
    mass_points, kept = cuts.mass_points, np.arange(len(intercepts))
    sides = outcome.censoring[mass_points]
    if len(mass_points) > MAX_SUPPORT_POINTS:
        marks = np.linspace(intercepts[0], intercepts[-1], MAX_SUPPORT_POINTS - 3)
        step = marks[1] - marks[0]
        is_wide = np.diff(intercepts, prepend=-np.inf, append=np.inf) > 2 * step
        alone = np.flatnonzero(is_wide | (sides != EXACT))
        kept = np.concatenate([np.searchsorted(intercepts, marks), alone - 1, alone])
        kept = np.unique(kept.clip(0, len(intercepts) - 1))
    support = mass_points[(np.append(0, kept + 1) + np.append(kept, len(intercepts))) // 2]
    # A gap between two limits is known by its lower end too, which is a step of no height.
    gaps = np.flatnonzero((outcome.censoring[support] == BELOW) & (support > 0))
    gaps = gaps[gaps > 0]
    support = np.insert(support, gaps, support[gaps] - 1).astype(np.uint32)
    return support, np.insert(kept, gaps, kept[gaps - 1])
