"""Plausible values of a row's unknown features, drawn from the copula given its known ones.

The draws are a fixed quasi-random sample, so a row gets the same ones alone and in any batch.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from engine.data.copula import NO_COLUMN, NORMAL_GRID, Copula
from engine.data.features import count_below, order_key, value_of_key
from engine.kernels.compiling import inner_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Integers, frozen

N_DRAWS = 16
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47])
_GRID_START, _GRID_STEP = NORMAL_GRID[0], NORMAL_GRID[1] - NORMAL_GRID[0]
_LEAST_ODDS = 0.02  # of a level given the other features, relative to its share of all rows


class _Design(NamedTuple):
    """(dimensions, draws). A row's unknown features take the dimensions in turn."""

    uniform: Floats
    normal: Floats  # uncorrelated, with mean zero and variance one


def _design() -> _Design:
    """A Latin hypercube, ordered by Richtmyer's sequence, with its normal scores orthogonalised."""
    sequence = np.sqrt(_PRIMES)[:, None] * np.arange(1, N_DRAWS + 1) ** 2 % 1
    uniform = (sequence.argsort().argsort() + 0.5) / N_DRAWS
    normal = np.vectorize(NormalDist().inv_cdf)(uniform)
    for at in range(len(normal)):
        for earlier in normal[:at]:
            normal[at] -= np.mean(normal[at] * earlier) * earlier
        normal[at] /= np.sqrt(np.mean(normal[at] ** 2))
    return frozen(_Design(uniform, normal))


DESIGN = _design()


class _Scratch(NamedTuple):
    scores: Floats  # (columns,) of the known features
    position: Integers  # (columns,) among the unknown columns, or NO_COLUMN
    unknown: Integers  # those columns, in the order of their features
    means: Floats  # (unknown columns,) given the known features
    factor: (
        Floats  # the Cholesky factor of their conditional covariance, and on the way its inverse
    )
    errors: Floats  # (unknown columns,) one draw's independent standard errors
    odds: Floats  # (slots,)


def draw(
    copula: Copula, is_categorical: Booleans, keys: Integers, is_unknown: Booleans
) -> Integers:
    """(rows, `N_DRAWS`, features): copies of the rows, with a value for each unknown feature."""
    n = len(copula.precision)
    scratch = _Scratch(
        np.empty(n),
        np.empty(n, np.int64),
        np.empty(n, np.int64),
        np.empty(n),
        np.empty((n, n)),
        np.empty(n),
        np.empty(len(copula.values)),
    )
    drawn = np.repeat(keys[:, None], N_DRAWS, axis=1)
    _draw(copula, is_categorical, is_unknown, DESIGN, scratch, drawn)
    return drawn


@kernel
def _draw(
    copula: Copula,
    is_categorical: Booleans,
    is_unknown: Booleans,
    design: _Design,
    scratch: _Scratch,
    drawn: Integers,
) -> None:
    for row in range(len(drawn)):
        n = _score(copula, is_categorical, drawn[row, 0], is_unknown[row], scratch)
        _condition(copula.precision, n, scratch)
        for k in range(N_DRAWS):
            scratch.errors[:n], dimension = 0.0, 0
            for j in range(len(is_categorical)):
                if not is_unknown[row, j]:
                    continue
                if is_categorical[j]:
                    drawn[row, k, j] = _level(copula, j, design.uniform[dimension, k], scratch)
                else:
                    drawn[row, k, j] = _number(copula, j, design.normal[dimension, k], scratch)
                dimension = (dimension + 1) % len(design.normal)


@inner_kernel
def _score(
    copula: Copula, is_categorical: Booleans, keys: Integers, is_unknown: Booleans, out: _Scratch
) -> int:
    """Score one row's known columns, and list its unknown ones. Return their number."""
    n = 0
    out.scores[:], out.position[:] = 0.0, NO_COLUMN
    for j in range(len(keys)):
        start, stop = copula.starts[j], copula.starts[j + 1]
        for slot in range(start, stop if is_categorical[j] else start + 1):
            column = copula.columns[slot]
            if column == NO_COLUMN:
                continue
            if is_unknown[j]:
                out.position[column], out.unknown[n] = n, column
                n += 1
            elif is_categorical[j]:
                indicator = 1.0 * (slot - start == keys[j])
                out.scores[column] = (indicator - copula.values[slot]) / copula.scores[slot]
            else:
                quantiles, scores = copula.values[start:stop], copula.scores[start:stop]
                out.scores[column] = _interpolate(value_of_key(keys[j]), quantiles, scores)
    return n


@inner_kernel
def _interpolate(value: float, quantiles: Floats, scores: Floats) -> float:
    after = count_below(quantiles, value)
    if after == 0 or after == len(quantiles):
        return float(scores[max(after - 1, 0)])
    low, high = quantiles[after - 1] / 2, quantiles[after] / 2
    fraction = (value / 2 - low) / (high - low) if high > low else 1.0
    return float(scores[after - 1] + fraction * (scores[after] - scores[after - 1]))


@inner_kernel
def _condition(precision: Floats, n: int, scratch: _Scratch) -> None:
    """Find the conditional normal distribution of the unknown columns.

    Their block of the precision matrix is factored as R'R, with R lower triangular. The inverse
    of R is then the Cholesky factor L of their covariance, and their mean is -L L' P z.
    """
    scores, _, unknown, means, factor, projected, _ = scratch
    for a in range(n - 1, -1, -1):
        for b in range(a, -1, -1):
            rest = precision[unknown[a], unknown[b]]
            for c in range(a + 1, n):
                rest -= factor[c, a] * factor[c, b]
            factor[a, b] = np.sqrt(max(rest, 1e-12)) if a == b else rest / factor[a, a]
    for b in range(n):
        factor[b, b] = 1 / factor[b, b]
        for a in range(b + 1, n):
            total = 0.0
            for c in range(b, a):
                total += factor[a, c] * factor[c, b]
            factor[a, b] = -total / factor[a, a]
    projected[:n] = 0.0
    for a in range(n):
        pull = 0.0
        for column in range(len(scores)):
            pull -= precision[unknown[a], column] * scores[column]
        for b in range(a + 1):
            projected[b] += factor[a, b] * pull
    for a in range(n):
        means[a] = 0.0
        for b in range(a + 1):
            means[a] += factor[a, b] * projected[b]


@inner_kernel
def _expected(at: int, scratch: _Scratch) -> float:
    """An unknown column's score, given the errors that have been drawn so far."""
    total = scratch.means[at]
    for earlier in range(at + 1):
        total += scratch.factor[at, earlier] * scratch.errors[earlier]
    return float(total)


@inner_kernel
def _number(copula: Copula, j: int, error: float, scratch: _Scratch) -> int:
    start, score = copula.starts[j], error
    if copula.columns[start] != NO_COLUMN:
        at = scratch.position[copula.columns[start]]
        scratch.errors[at] = error
        score = _expected(at, scratch)
    point = int((score - _GRID_START) / _GRID_STEP + 0.5)
    return order_key(copula.values[start + min(max(point, 0), copula.starts[j + 1] - start - 1)])


@inner_kernel
def _level(copula: Copula, j: int, uniform: float, scratch: _Scratch) -> int:
    """Draw a level, with probabilities that are the expected values of the levels' indicators."""
    start, stop, total = copula.starts[j], copula.starts[j + 1], 0.0
    for slot in range(start, stop):
        odds = share = copula.values[slot]
        if copula.columns[slot] != NO_COLUMN:
            score = _expected(scratch.position[copula.columns[slot]], scratch)
            odds = max(share + copula.scores[slot] * score, _LEAST_ODDS * share)
        total += odds
        scratch.odds[slot] = total
    level = count_below(scratch.odds[start:stop], uniform * total)
    for slot in range(start, stop):
        if copula.columns[slot] != NO_COLUMN:
            at = scratch.position[copula.columns[slot]]
            score = (1.0 * (slot - start == level) - copula.values[slot]) / copula.scores[slot]
            scratch.errors[at] = (score - _expected(at, scratch)) / scratch.factor[at, at]
    return level
