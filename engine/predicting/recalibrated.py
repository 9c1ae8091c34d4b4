"""Passing predicted CDFs through an increasing map, which recalibrates them."""

import numpy as np

from engine.data.features import count_below
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats
from engine.model.stored_forest import CdfMap
from engine.predicting.distributions import Distributions, Steps


def pass_through(block: Distributions, cdf_map: CdfMap) -> None:
    """Replace each F by map(F), in place. Mass beyond a limit stays beyond it."""
    masses = np.empty(len(block.steps.cumulative))
    _pass_through(block.steps, cdf_map, masses)
    block.weights = block.weights._replace(values=masses)


def followed_by(first: CdfMap | None, second: CdfMap) -> CdfMap:
    """One map that does what two do in turn."""
    if first is None:
        return second
    return CdfMap(first.before, np.maximum.accumulate(np.interp(first.after, *second)))


@kernel
def _pass_through(steps: Steps, cdf_map: CdfMap, masses: Floats) -> None:
    before, after = cdf_map
    for row in range(len(steps.starts) - 1):
        reached = 0.0
        for k in range(steps.starts[row], steps.starts[row + 1]):
            level = steps.cumulative[k]
            end = count_below(before[1:-1], level) + 1
            short_by = (before[end] - level) / (before[end] - before[end - 1])
            through = max(after[end] - short_by * (after[end] - after[end - 1]), reached)
            steps.cumulative[k], masses[k], reached = through, through - reached, through
