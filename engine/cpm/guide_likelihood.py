"""The guide's log-likelihood and its derivatives.

Every result is an interval, with the likelihood F(alpha_upper - mu) - F(alpha_lower - mu), so ties,
limits and censored times need no special case. Under late entry, that is divided by the probability
of surviving to entry. The parameters are laid end to end: alpha at its knots, `PADDING`, the effect
at each slot, and `PADDING` again.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.cpm.links import density, probability_between
from engine.kernels.compiling import inline_kernel, inner_kernel, kernel
from engine.kernels.dtypes import Floats, Indices, Integers

PADDING = 2
"""Unused parameters, so that a kernel can always touch the next one or two."""
OPEN = -1.0
_FAR = 1e6
_ROWS_AT_ONCE = 128

_Term = tuple[float, float, float]
"""A term of the log-likelihood: the two positions of an interval, and its weight."""


class LikelihoodData(NamedTuple):
    """The training rows."""

    link: int
    first_slot: int  # among the parameters
    slot_of_row: Indices  # (rows, features)
    fractions: Floats  # (rows, features)
    lower: Floats  # (rows,) the interval's position among alpha's knots, or `OPEN`
    upper: Floats
    entry: Floats  # (rows,) likewise; `OPEN` for a row that is at risk from the start
    weights: Floats  # (rows,)


class Derivatives(NamedTuple):
    """The gradient, and minus the Hessian."""

    gradient: Floats
    information: Floats


class RowDerivatives(NamedTuple):
    """The derivatives of some rows, without the information between effects."""

    gradient: Floats  # (parameters,)
    information: Floats  # (knots and padding, parameters) the first lines of the upper triangle
    weights: Floats  # (rows,) each row's information about its mu


def differentiate_rows(data: LikelihoodData, parameters: Floats, rows: Integers) -> RowDerivatives:
    """The part of `differentiate` whose cost is linear in the number of features."""
    size = len(parameters)
    derivs = RowDerivatives(np.zeros(size), np.zeros((data.first_slot, size)), np.empty(len(rows)))
    _differentiate(data, parameters, rows, derivs)
    return derivs


def gradient_of(data: LikelihoodData, parameters: Floats, rows: Integers) -> Floats:
    """The gradient alone."""
    derivs = RowDerivatives(np.zeros(len(parameters)), np.zeros((0, 0)), np.empty(len(rows)))
    _differentiate(data, parameters, rows, derivs)
    return derivs.gradient


def differentiate(data: LikelihoodData, parameters: Floats, rows: Integers) -> Derivatives:
    """The derivatives of `log_likelihood`, where that is finite."""
    gradient, first_lines, weights = differentiate_rows(data, parameters, rows)
    information = np.zeros((len(parameters), len(parameters)))
    information[: data.first_slot] = first_lines
    _add_cross_products(data, rows, weights, information)
    _mirror(information)
    return Derivatives(gradient, information)


@kernel
def _mirror(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i]


@kernel
def linear_predictors(data: LikelihoodData, parameters: Floats, mu: Floats) -> None:
    """Write each row's mu."""
    for row in range(len(mu)):
        mu[row] = _linear_predictor(data, parameters, row)


@inline_kernel
def _linear_predictor(data: LikelihoodData, parameters: Floats, row: int) -> float:
    effects, mu = parameters[data.first_slot :], 0.0
    for j in range(data.slot_of_row.shape[1]):
        slot = data.slot_of_row[row, j]
        mu += effects[slot] + data.fractions[row, j] * (effects[slot + 1] - effects[slot])
    return mu


@inline_kernel
def _ends(
    data: LikelihoodData, parameters: Floats, row: int, start: float, stop: float
) -> tuple[float, float]:
    """An interval between two positions, on a row's latent scale."""
    mu = _linear_predictor(data, parameters, row)
    lower = -_FAR if start == OPEN else _intercept(parameters, start) - mu
    upper = _FAR if stop == OPEN else _intercept(parameters, stop) - mu
    return lower, upper


@inline_kernel
def _intercept(parameters: Floats, position: float) -> float:
    knot = int(position)
    return float(parameters[knot] + (position - knot) * (parameters[knot + 1] - parameters[knot]))


@inline_kernel
def _share(position: float, knot: int) -> float:
    """How much of a knot's intercept is in the one at a position."""
    return 0.0 if position == OPEN else max(1 - abs(position - knot), 0.0)


@kernel
def log_likelihood(data: LikelihoodData, parameters: Floats, rows: Integers) -> float:
    """Return the log-likelihood of some rows, or minus infinity if any is impossible."""
    total = 0.0
    for row in rows:
        lower, upper = _ends(data, parameters, row, data.lower[row], data.upper[row])
        p = probability_between(data.link, lower, upper)
        if not p > 1e-290:
            return -np.inf
        if data.entry[row] != OPEN:
            lower, upper = _ends(data, parameters, row, data.entry[row], OPEN)
            p /= probability_between(data.link, lower, upper)
        total += data.weights[row] * math.log(p)
    return total


@kernel
def _differentiate(
    data: LikelihoodData, parameters: Floats, rows: Integers, derivs: RowDerivatives
) -> None:
    for i in range(len(rows)):
        row = rows[i]
        term = (data.lower[row], data.upper[row], data.weights[row])
        derivs.weights[i] = _add_term(data, parameters, row, term, derivs)
        if data.entry[row] != OPEN:
            term = (data.entry[row], OPEN, -data.weights[row])
            derivs.weights[i] += _add_term(data, parameters, row, term, derivs)


@kernel
def _add_cross_products(
    data: LikelihoodData, rows: Integers, weights: Floats, information: Floats
) -> None:
    """Add the upper triangle of the information between effects."""
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        # Feature by feature, the part of the matrix that is written stays in the cache.
        for feature in range(data.slot_of_row.shape[1]):
            for i in range(first, min(first + _ROWS_AT_ONCE, len(rows))):
                row, weight = rows[i], weights[i]
                slot, fraction = data.slot_of_row[row, feature], data.fractions[row, feature]
                line = data.first_slot + np.int64(slot)
                _add_slots(data, row, feature, weight * (1 - fraction), information[line])
                if fraction:
                    _add_slots(data, row, feature, weight * fraction, information[line + 1])


@inner_kernel
def _add_term(
    data: LikelihoodData, parameters: Floats, row: int, term: _Term, derivs: RowDerivatives
) -> float:
    """Add all but the information between effects, and return the term's information about mu."""
    start, stop, weight = term
    lower, upper = _ends(data, parameters, row, start, stop)
    p = probability_between(data.link, lower, upper)
    f_lower, slope_lower = density(data.link, lower)
    f_upper, slope_upper = density(data.link, upper)
    by_mu = (f_lower - f_upper) / p
    _add_slots(data, row, 0, weight * by_mu, derivs.gradient)
    # Each end lies between two knots, so at most four are touched.
    first = int(max(stop, 0.0) if start == OPEN else start)
    third = max(first + 2, int(stop))
    knots = (first, first + 1, third, third + 1)
    for k in knots:
        a, b = _share(start, k), _share(stop, k)
        if a == 0 and b == 0:
            continue
        by_knot = (f_upper * b - f_lower * a) / p
        derivs.gradient[k] += weight * by_knot
        if not len(derivs.information):
            continue
        for m in knots:
            c, d = _share(start, m), _share(stop, m)
            if m >= k and (c or d):
                curvature = (slope_upper * b * d - slope_lower * a * c) / p
                product = by_knot * (f_upper * d - f_lower * c) / p
                derivs.information[k, m] += weight * (product - curvature)
        between = by_knot * by_mu + (slope_upper * b - slope_lower * a) / p
        _add_slots(data, row, 0, weight * between, derivs.information[k])
    return weight * (by_mu * by_mu + (slope_lower - slope_upper) / p)


@inline_kernel
def _add_slots(data: LikelihoodData, row: int, first: int, amount: float, line: Floats) -> None:
    """Share an amount out among a row's slots, for each feature from the ``first`` on."""
    effects = line[data.first_slot :]
    slots, fractions = data.slot_of_row[row][first:], data.fractions[row][first:]
    for j in range(len(slots)):
        effects[slots[j]] += amount * (1 - fractions[j])
        effects[np.uint32(slots[j] + 1)] += amount * fractions[j]
