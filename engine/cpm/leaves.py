"""CPM leaves: a cumulative probability model for each tree (section 2.3 of the paper).

A row with the k-th result in leaf m has the likelihood F(alpha_k - beta_m) - F(alpha_k-1 - beta_m).
The information matrix is therefore tridiagonal in the intercepts and diagonal in the effects. Each
Newton step eliminates the intercepts and solves for the effects by conjugate gradients, at a cost
linear in the rows, however many results and leaves there are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.cpm.links import apply_link, density, probability_between
from engine.errors import ForestError
from engine.kernels.compiling import inline_kernel, inner_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers, frozen
from engine.warnings import ForestWarning

FAR = 1e6
"""Stands for infinity on the latent scale: the outer intercepts, and a separated leaf's effect."""
MAX_INTERCEPTS = 1 << 27
MAX_NEWTON_STEPS = 200
_CONVERGED = 1e-9  # Newton's decrement: twice the log-likelihood that is left to gain
_RIDGE = 1e-10


class Cpm(NamedTuple):
    """The models of all trees, as they are stored."""

    link: Integers  # (1,) an index into `parameters.LINKS`
    intercepts: Floats  # (trees, results - 1)
    effects: Floats  # each tree's leaves, end to end
    is_separated: Booleans  # (trees,)


class CpmFit(NamedTuple):
    """One tree's model."""

    intercepts: Floats  # (results - 1,)
    effects: Floats  # (leaves,)
    is_separated: bool


class _Rows(NamedTuple):
    link: int
    results: Indices
    leaves: Indices


class _Derivatives(NamedTuple):
    """The gradient and the information. Intercept k + 1 is the upper one of result k."""

    by_intercept: Floats
    by_effect: Floats
    diagonal: Floats  # of the intercepts
    off_diagonal: Floats  # between intercepts k and k + 1
    effect_diagonal: Floats
    cross: Floats  # (rows, 2) between a row's effect, and its lower and upper intercepts


class _Step(NamedTuple):
    """A Newton step, and the workspace for finding it."""

    intercepts: Floats
    effects: Floats
    inverse_pivots: Floats  # of the intercepts' tridiagonal block
    residual: Floats
    direction: Floats
    product: Floats


def fit_cpm(link: int, result_of_row: Indices, leaf_of_row: Indices, n_leaves: int) -> CpmFit:
    """Maximise the likelihood. Under separation, the fit is its limit as the effects diverge."""
    rows, counts = _Rows(link, result_of_row, leaf_of_row), np.bincount(result_of_row)
    n_results = len(counts)
    lowest, highest = np.full(n_leaves, n_results), np.zeros(n_leaves, np.int64)
    np.minimum.at(lowest, leaf_of_row, result_of_row.astype(np.int64))
    np.maximum.at(highest, leaf_of_row, result_of_row.astype(np.int64))
    long, short = n_results + 1, n_leaves
    shapes = [[long], [short], [long], [long], [short], [len(leaf_of_row), 2]]
    derivs = _Derivatives(*map(np.empty, shapes))
    step = _Step(*map(np.empty, (long, short, long, short, short, short)))
    for is_warm_start in (True, False):
        intercepts, effects = _start(rows, counts, is_warm_start)
        effects[highest == 0], effects[lowest == n_results - 1] = -FAR / 2, FAR / 2
        if _maximise(rows, intercepts, effects, derivs, step, MAX_NEWTON_STEPS):
            return CpmFit(intercepts[1:-1], effects, _is_separated(lowest, highest, n_results))
    raise ForestError(
        "The cumulative probability model of a tree did not converge. Raise min_samples_leaf, "
        "or try the logit link."
    )


def join_fits(link: int, fits: Sequence[CpmFit]) -> Cpm:
    """Lay the trees' models end to end."""
    intercepts, effects, is_separated = zip(*fits, strict=True)
    arrays = np.array(intercepts), np.concatenate(effects), np.array(is_separated)
    return frozen(Cpm(np.array([link]), *arrays))


def separation_warning(cpm: Cpm | None) -> ForestWarning | None:
    """Return a warning if any tree's likelihood has no finite maximum."""
    if cpm is None or not cpm.is_separated.any():
        return None
    message = (
        f"Separation in {cpm.is_separated.sum():,} of {len(cpm.is_separated):,} trees: the results "
        "of some leaves do not overlap the others', so the cumulative probability model gives "
        "probabilities of 0 or 1 there. Larger leaves make this rarer."
    )
    return ForestWarning("separation", message)


def _start(rows: _Rows, counts: Indices, is_warm_start: bool) -> tuple[Floats, Floats]:
    """Start from a linear model of the rows' normal (or logistic...) scores, or from no effects."""
    cdf = np.cumsum(counts) / counts.sum()
    scores = apply_link(rows.link, cdf - counts / counts.sum() / 2)[rows.results]
    sums = np.bincount(rows.leaves, scores - scores.mean())
    effects = is_warm_start * sums / np.bincount(rows.leaves)
    spread = math.sqrt(max(0.1, 1 - np.mean(effects[rows.leaves] ** 2) / (scores.var() or 1)))
    inner = scores.mean() + (apply_link(rows.link, cdf[:-1]) - scores.mean()) / spread
    return np.concatenate([[-FAR], inner, [FAR]]), effects / spread


def _is_separated(lowest: Indices, highest: Indices, n_results: int) -> bool:
    """Whether some result has every leaf wholly at or below it, or at or above it."""
    if len(lowest) == 1:
        return False
    is_wide = highest > lowest
    opened = np.bincount(lowest[is_wide] + 1, minlength=n_results)
    n_spanning = np.cumsum(opened - np.bincount(highest[is_wide], minlength=n_results))
    return bool(highest.min() == 0 or lowest.max() == n_results - 1 or not n_spanning[1:-1].all())


@kernel
def _maximise(
    rows: _Rows, intercepts: Floats, effects: Floats, derivs: _Derivatives, step: _Step, n_iter: int
) -> bool:
    """Newton's method with step halving, in place. Return whether it converged."""
    likelihood = _evaluate(rows, intercepts, effects, derivs)
    for _ in range(n_iter * (likelihood > -np.inf)):
        _solve(rows, derivs, step)
        decrement = _dot(derivs.by_intercept, step.intercepts)
        decrement += _dot(derivs.by_effect, step.effects)
        if abs(decrement) < _CONVERGED:
            return True
        length, move, before = 1.0, 1.0, likelihood
        while True:
            _add(intercepts, move, step.intercepts)
            _add(effects, move, step.effects)
            likelihood = _evaluate(rows, intercepts, effects, derivs)
            if likelihood >= before - 1e-12 * abs(before):
                break
            length /= 2
            move = -length
            if length < 1e-12:
                return False
    return False


@inner_kernel
def _evaluate(rows: _Rows, intercepts: Floats, effects: Floats, derivs: _Derivatives) -> float:
    """Write the derivatives, and return the log-likelihood."""
    derivs.by_intercept[:], derivs.by_effect[:], derivs.off_diagonal[:] = 0.0, 0.0, 0.0
    derivs.diagonal[:], derivs.effect_diagonal[:] = _RIDGE, _RIDGE
    likelihood = 0.0
    for i in range(len(rows.results)):
        k, leaf = np.int64(rows.results[i]), rows.leaves[i]
        lower, upper = intercepts[k] - effects[leaf], intercepts[k + 1] - effects[leaf]
        p = probability_between(rows.link, lower, upper)
        if not p > 1e-290:
            return -np.inf
        likelihood += math.log(p)
        f_lower, slope_lower = density(rows.link, lower)
        f_upper, slope_upper = density(rows.link, upper)
        a, b = f_lower / p, f_upper / p
        of_lower, of_upper, between = a * a + slope_lower / p, b * b - slope_upper / p, -a * b
        derivs.by_intercept[k] -= a
        derivs.by_intercept[k + 1] += b
        derivs.by_effect[leaf] += a - b
        derivs.diagonal[k] += of_lower
        derivs.diagonal[k + 1] += of_upper
        derivs.off_diagonal[k] += between
        derivs.cross[i, 0], derivs.cross[i, 1] = -of_lower - between, -of_upper - between
        derivs.effect_diagonal[leaf] += max(of_lower + of_upper + 2 * between, 0.0)
    return likelihood


@inner_kernel
def _solve(rows: _Rows, derivs: _Derivatives, step: _Step) -> None:
    """Find the Newton step, for an information matrix [[T, B], [B', D]]."""
    residual, direction, product = step.residual, step.direction, step.product
    _factor(derivs, step.inverse_pivots)
    step.effects[:], direction[:] = 0.0, 0.0
    _eliminate(rows, derivs, step.effects, 1.0, step)
    for m in range(len(residual)):
        residual[m] = derivs.by_effect[m] - product[m]
    previous, tolerance = np.inf, -1.0
    for _ in range(2 * len(residual) + 10):  # Conjugate gradients on D - B' T^-1 B, scaled by D.
        size = 0.0
        for m in range(len(residual)):
            size += residual[m] ** 2 / derivs.effect_diagonal[m]
        tolerance = max(1e-6 * size, 1e-16) if tolerance < 0 else tolerance
        if size <= tolerance:
            break
        for m in range(len(residual)):
            direction[m] = residual[m] / derivs.effect_diagonal[m] + size / previous * direction[m]
        _eliminate(rows, derivs, direction, 0.0, step)
        curvature, previous = _dot(direction, product), size
        if curvature <= 1e-12 * size:  # Adding a constant to every parameter changes nothing.
            break
        _add(step.effects, size / curvature, direction)
        _add(residual, -size / curvature, product)
    _eliminate(rows, derivs, step.effects, 1.0, step)


@inline_kernel
def _factor(derivs: _Derivatives, inverse_pivots: Floats) -> None:
    inverse_pivots[0] = inverse_pivots[-1] = 0.0  # The outer intercepts stay where they are.
    for k in range(1, len(inverse_pivots) - 1):
        pivot = derivs.diagonal[k] - derivs.off_diagonal[k - 1] ** 2 * inverse_pivots[k - 1]
        inverse_pivots[k] = 1 / max(pivot, _RIDGE)


@inner_kernel
def _eliminate(
    rows: _Rows, derivs: _Derivatives, effects: Floats, gradient_share: float, step: _Step
) -> None:
    """Set intercepts = T^-1 (share * gradient - B effects); product = D effects + B' intercepts."""
    solved, inverse_pivots, product = step.intercepts, step.inverse_pivots, step.product
    for k in range(len(solved)):
        solved[k] = gradient_share * derivs.by_intercept[k]
    for i in range(len(rows.results)):
        solved[rows.results[i]] -= derivs.cross[i, 0] * effects[rows.leaves[i]]
        solved[rows.results[i] + 1] -= derivs.cross[i, 1] * effects[rows.leaves[i]]
    for k in range(1, len(solved)):
        solved[k] -= derivs.off_diagonal[k - 1] * inverse_pivots[k - 1] * solved[k - 1]
    solved[-1] = 0.0
    for k in range(len(solved) - 2, -1, -1):
        solved[k] = (solved[k] - derivs.off_diagonal[k] * solved[k + 1]) * inverse_pivots[k]
    for m in range(len(product)):
        product[m] = derivs.effect_diagonal[m] * effects[m]
    for i in range(len(rows.results)):
        lower, upper = solved[rows.results[i]], solved[rows.results[i] + 1]
        product[rows.leaves[i]] += derivs.cross[i, 0] * lower + derivs.cross[i, 1] * upper


@inline_kernel
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@inline_kernel
def _add(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]
