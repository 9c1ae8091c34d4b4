"""Shapley values: what each player adds on joining, on average over all orders of joining.

Several games are played at once. One whose worth is NaN for any coalition has NaN for values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.kernels import Booleans, Floats

MOST_PLAYERS = 1000
_COALITIONS = 4096
_FEWEST_PAIRS = 8
_SEED = 0

Worth = Callable[[Booleans], Floats]
"""From (coalitions, players), true for those who have joined, to (coalitions, games)."""


class Shares(NamedTuple):
    """(players, games) each. Sampled or not, a game's values add up to what all players add."""

    values: Floats
    standard_errors: Floats | None  # None where the values are exact


def shapley_values(worth: Worth, n_players: int) -> Shares:
    """From every coalition if those are few, and otherwise from a fixed sample of orders."""
    return (_exact if 2**n_players <= _COALITIONS else _sampled)(worth, n_players)


def _exact(worth: Worth, n_players: int) -> Shares:
    coalitions = np.arange(2**n_players)
    has_joined = (coalitions[:, None] >> np.arange(n_players)) & 1 == 1
    worths, sizes = worth(has_joined), has_joined.sum(axis=1)
    chances = np.array([1 / (n_players * math.comb(n_players - 1, k)) for k in range(n_players)])
    values = np.empty((n_players, worths.shape[1]))
    for player in range(n_players):
        before = coalitions[~has_joined[:, player]]
        gains = worths[before + 2**player] - worths[before]
        values[player] = (chances[sizes[before], None] * gains).sum(axis=0)
    return Shares(values, None)


def _sampled(worth: Worth, n_players: int) -> Shares:
    """Each order is paired with its reverse, which makes any interaction of two players exact."""
    rng, sizes = np.random.default_rng(_SEED), np.arange(n_players + 1)
    pairs_at_once = max(1, _COALITIONS // (2 * len(sizes)))
    means = []
    for _ in range(math.ceil(_FEWEST_PAIRS / pairs_at_once)):
        turns = np.array([rng.permutation(n_players) for _ in range(pairs_at_once)])
        turns = np.stack([turns, n_players - 1 - turns])  # (2, pairs, players)
        has_joined = turns[:, :, None] < sizes[:, None]
        worths = worth(has_joined.reshape(-1, n_players))
        steps = np.diff(worths.reshape(2, pairs_at_once, len(sizes), worths.shape[1]), axis=2)
        means.append(np.take_along_axis(steps, turns[..., None], axis=2).mean(axis=0))
    pairs = np.concatenate(means)
    return Shares(pairs.mean(axis=0), pairs.std(axis=0, ddof=1) / math.sqrt(len(pairs)))
