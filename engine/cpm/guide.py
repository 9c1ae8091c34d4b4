"""The guide, as it is stored: an additive model G[P(Y <= y | x)] = alpha(y) - mu(x).

The linear predictor mu(x) is the sum of one effect for each feature.
"""

from typing import NamedTuple

import numpy as np

from engine.cpm.links import apply_link, inverse_links
from engine.data.features import MISSING_KEY, Features, count_below, order_key, value_of_key
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import NO_FLOATS, Booleans, Floats, Indices, Integers, frozen


class Guide(NamedTuple):
    """The model, and where each training row's result fell in its distribution.

    Each feature has a run of slots: its knots or its levels, and then one for a missing value.
    """

    link: Integers  # (1,) an index into `parameters.LINKS`
    slot_starts: Integers  # (features + 1,)
    knots: Floats  # (slots,) zero where a slot is no knot
    effects: Floats  # (slots,) each feature's effects average zero over the training rows
    support: Indices  # the results that a prediction can put mass on, increasing
    support_ends: Indices  # the last result that is pooled into each
    intercepts: Floats  # (support - 1,) alpha, just after each support point
    lower: Floats  # (rows,) the guide's CDF just before the row's result, its patient left out
    upper: Floats  # (rows,) and at it
    entry: Floats = NO_FLOATS  # (rows,) and at its entry time, if there are any

    def pit_intervals(self) -> tuple[Floats, Floats]:
        """Each training row's PIT interval, conditional on its entry."""
        if not len(self.entry):
            return self.lower, self.upper
        lower, upper = ((end - self.entry) / (1 - self.entry) for end in (self.lower, self.upper))
        return frozen((lower, upper))


class Jackknife(NamedTuple):
    """How the guide changes when each fold of patients is left out."""

    effects: Floats  # (folds, slots)
    intercepts: Floats  # (folds, support - 1)


class Bias(NamedTuple):
    """The smoothing bias in an honest forest's corrections of the guide."""

    is_likely: Booleans  # (1,) whether there is anything to correct
    shortfall: Floats  # (1,) what is missing from a correction, as a share of it


class Slots(NamedTuple):
    """What is needed to find a feature's effect."""

    starts: Integers
    knots: Floats
    is_categorical: Booleans


def slots_of(guide: Guide, features: Features) -> Slots:
    """A stored guide's slots."""
    return Slots(guide.slot_starts, guide.knots, features.is_categorical)


def linear_predictor(slots: Slots, effects: Floats, keys: Integers) -> Floats:
    """(rows,): the linear predictor mu of each row."""
    mu = np.empty(len(keys))
    _add_effects(slots, effects, keys, mu)
    return mu


def linear_predictor_by_fold(
    slots: Slots, effects: Floats, folds: Integers, keys: Integers
) -> Floats:
    """(rows,): each row's mu, by the row of ``effects`` that its fold names."""
    mu = np.empty(len(keys))
    for fold in np.unique(folds):
        mu[folds == fold] = linear_predictor(slots, effects[fold], keys[folds == fold])
    return mu


def training_cdf(guide: Guide, result_of_row: Indices, cut: int) -> Floats:
    """(training rows,): the guide's CDF at a cut, with each row's mu recovered from its PIT."""
    intercepts = np.concatenate([[-np.inf], guide.intercepts, [np.inf]])
    point = np.searchsorted(guide.support_ends, result_of_row).clip(max=len(guide.intercepts))
    is_open = (guide.upper == 1) | (point == len(guide.intercepts))
    level = np.where(is_open, guide.lower, guide.upper).clip(1e-9, 1 - 1e-9)
    alpha = guide.intercepts[(point - is_open).clip(min=0)]
    mu = alpha - apply_link(guide.link[0], level)
    return inverse_links(guide.link[0], intercepts[np.searchsorted(guide.support, cut)] - mu)


def effects_at(slots: Slots, effects: Floats, feature: int, keys: Integers) -> Floats:
    """(keys,): one feature's effect at some of its keys."""
    is_categorical = slots.is_categorical[feature : feature + 1]
    alone = Slots(slots.starts[feature : feature + 2], slots.knots, is_categorical)
    return linear_predictor(alone, effects, keys.reshape(-1, 1).copy())


def with_linear_predictor(keys: Integers, mu: Floats) -> Integers:
    """(rows, features + 1): the keys of a guided forest, whose last feature is mu."""
    extended = np.empty((len(keys), keys.shape[1] + 1), np.int64)
    _extend(keys, mu, extended)
    return extended


@inline_kernel
def locate(slots: Slots, feature: int, key: int) -> tuple[int, float]:
    """The slot of a key, and how far it lies towards the next. Beyond the knots it is flat."""
    start, missing = slots.starts[feature], slots.starts[feature + 1] - 1
    if slots.is_categorical[feature]:
        return int(start + key), 0.0
    if key == MISSING_KEY or start == missing:
        return int(missing), 0.0
    knots, value = slots.knots[start:missing], value_of_key(key)
    after = count_below(knots, value)
    if after == 0 or after == len(knots):
        return int(start + max(after - 1, 0)), 0.0
    if knots[after] == value:
        return int(start + after), 0.0
    # Halved, the widest doubles do not overflow. The narrowest then coincide.
    low, high = knots[after - 1] / 2, knots[after] / 2
    return int(start + after - 1), (value / 2 - low) / (high - low) if high > low else 0.0


@kernel
def _add_effects(slots: Slots, effects: Floats, keys: Integers, mu: Floats) -> None:
    for row in range(len(keys)):
        mu[row] = 0.0
        for feature in range(keys.shape[1]):
            slot, fraction = locate(slots, feature, keys[row, feature])
            mu[row] += effects[slot]
            if fraction:
                mu[row] += fraction * (effects[slot + 1] - effects[slot])


@kernel
def _extend(keys: Integers, mu: Floats, extended: Integers) -> None:
    for row in range(len(keys)):
        for feature in range(keys.shape[1]):
            extended[row, feature] = keys[row, feature]
        extended[row, -1] = order_key(mu[row])
