"""A recalibrated predictor, which passes another's CDFs through an increasing map."""

import numpy as np

from engine.data.features import count_below
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Integers, freeze
from engine.model.stored_forest import CdfMap
from engine.predicting.distributions import Distributions, Steps
from engine.predicting.predictor import Predictor, Wrapper
from engine.predicting.weights import NOBODY, LeftOut

_NO_INTERVALS = (
    "A recalibrated version has no confidence intervals: they would omit the error of the "
    "recalibration."
)


class RecalibratedPredictor(Wrapper):
    """Replaces each F by map(F). Mass beyond a limit stays beyond it."""

    def __init__(self, base: Predictor, cdf_map: CdfMap) -> None:
        if isinstance(base, RecalibratedPredictor):  # Two maps are stored as their composition.
            before, after = base.cdf_map
            cdf_map = CdfMap(before, np.maximum.accumulate(np.interp(after, *cdf_map)))
            base = base.base
        freeze(*cdf_map)
        super().__init__(base)
        self.forest, self.why_no_intervals = base.forest._replace(cdf_map=cdf_map), _NO_INTERVALS
        self.cdf_map: CdfMap = cdf_map

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        block = self.base.distributions(keys, left_out)
        masses = np.empty(len(block.steps.cumulative))
        _pass_through(block.steps, self.cdf_map, masses)
        block.weights = block.weights._replace(values=masses)
        return block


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
