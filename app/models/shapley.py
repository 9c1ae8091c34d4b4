"""Shapley values: what each player adds on joining, on average over all orders of joining.

Several games are played at once. If any coalition's payoff is NaN, so are that game's values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.kernels import Booleans, Floats

MAX_PLAYERS = 1000
_COALITIONS = 4096
_MIN_PAIRS = 8
_SEED = 0

Payoff = Callable[[Booleans], Floats]
"""From (coalitions, players), true for those who have joined, to (coalitions, games)."""


class ShapleyValues(NamedTuple):
    """Arrays of (players, games). Even if sampled, a game's values sum to the total payoff."""

    values: Floats
    standard_errors: Floats | None  # None where the values are exact


def shapley_values(payoff: Payoff, n_players: int) -> ShapleyValues:
    """Compute exactly if there are few coalitions, or else from a fixed sample of permutations."""
    return (_exact if 2**n_players <= _COALITIONS else _sampled)(payoff, n_players)


def _exact(payoff: Payoff, n_players: int) -> ShapleyValues:
    coalitions = np.arange(2**n_players)
    has_joined = (coalitions[:, None] >> np.arange(n_players)) & 1 == 1
    payoffs, sizes = payoff(has_joined), has_joined.sum(axis=1)
    weights = np.array([1 / (n_players * math.comb(n_players - 1, k)) for k in range(n_players)])
    values = np.empty((n_players, payoffs.shape[1]))
    for player in range(n_players):
        before = coalitions[~has_joined[:, player]]
        gains = payoffs[before + 2**player] - payoffs[before]
        values[player] = (weights[sizes[before], None] * gains).sum(axis=0)
    return ShapleyValues(values, None)


def _sampled(payoff: Payoff, n_players: int) -> ShapleyValues:
    """Sample antithetic permutations: each with its reverse, so pairwise interactions are exact."""
    rng, sizes = np.random.default_rng(_SEED), np.arange(n_players + 1)
    pairs_at_once = max(1, _COALITIONS // (2 * len(sizes)))
    means = []
    for _ in range(math.ceil(_MIN_PAIRS / pairs_at_once)):
        orders = np.array([rng.permutation(n_players) for _ in range(pairs_at_once)])
        orders = np.stack([orders, n_players - 1 - orders])  # (2, pairs, players)
        has_joined = orders[:, :, None] < sizes[:, None]
        payoffs = payoff(has_joined.reshape(-1, n_players))
        steps = np.diff(payoffs.reshape(2, pairs_at_once, len(sizes), payoffs.shape[1]), axis=2)
        means.append(np.take_along_axis(steps, orders[..., None], axis=2).mean(axis=0))
    pairs = np.concatenate(means)
    return ShapleyValues(pairs.mean(axis=0), pairs.std(axis=0, ddof=1) / math.sqrt(len(pairs)))
