"""Mixing the paper's forest into a guided one's prediction, on the guide's places."""

from typing import NamedTuple

import numpy as np

from engine.cpm.guide import Guide
from engine.data.outcome import ABOVE, BELOW, Outcome
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats, Indices, Integers
from engine.predicting.distributions import Distributions, Steps


class Places(NamedTuple):
    """Where each result's mass goes."""

    of_result: Integers  # its own place; or for one beyond a limit, the nearest that it can be at
    sides: Censoring  # by result


def places_for(guide: Guide, outcome: Outcome) -> Places:
    """Work them out."""
    results, sides = np.arange(len(outcome.values)), outcome.censoring
    own = np.searchsorted(guide.support_ends, results).clip(max=len(guide.support) - 1)
    own -= (sides == BELOW) & (guide.support[own] > results)
    own += (sides == ABOVE) & (
        (guide.support[own] < results) | (sides[guide.support[own]] == ABOVE)
    )
    return Places(own.clip(0, len(guide.support) - 1), sides)


def blend_in(masses: Floats, plain: Distributions, share: float, places: Places) -> None:
    """Give the paper's forest its share of (rows, places) guided masses, in place."""
    _blend(masses, plain.steps, share, places, np.empty(masses.shape[1]))


def blended_neighbours(guided: Floats, plain: Floats, share: float) -> Floats:
    """The fewest effective neighbours that a blend can have: as if the two had the same ones."""
    with np.errstate(divide="ignore"):
        return np.asarray(((1 - share) / np.sqrt(guided) + share / np.sqrt(plain)) ** -2)


@kernel
def _blend(masses: Floats, steps: Steps, share: float, places: Places, own: Floats) -> None:
    for row in range(len(masses)):
        guided, own[:] = masses[row], 0.0
        span = slice(steps.starts[row], steps.starts[row + 1])
        _gather(steps.results[span], steps.cumulative[span], places, guided, own)
        for place in range(len(guided)):
            guided[place] += share * (own[place] - guided[place])


@inline_kernel
def _gather(
    results: Indices, cumulative: Floats, places: Places, guided: Floats, own: Floats
) -> None:
    """Mass that is only known to lie beyond a limit is shared out there as the guided mass is."""
    for k in range(len(results)):
        mass = cumulative[k] - (cumulative[k - 1] if k else 0.0)
        place = first = last = places.of_result[results[k]]
        if places.sides[results[k]] == BELOW:
            first = min(places.of_result[results[k - 1]], place) if k else 0
        elif places.sides[results[k]] == ABOVE:
            last = len(guided) - 1
        total = 0.0
        for other in range(first, (last + 1) * (mass > 0 and first < last)):
            total += guided[other]
        if total > 0:
            for other in range(first, last + 1):
                own[other] += mass * guided[other] / total
        else:
            own[place] += mass
