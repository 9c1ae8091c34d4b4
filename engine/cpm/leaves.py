"""Cumulative probability model leaves: what is stored of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.cpm.leaf_fitting import CpmFit
from engine.kernels.dtypes import Booleans, Floats, Integers, freeze
from engine.warnings import ForestWarning

MAX_INTERCEPTS = 1 << 27


class Cpm(NamedTuple):
    """Each tree's model."""

    link: Integers  # (1,) an index into `parameters.LINKS`
    intercepts: Floats  # (trees, results - 1)
    effects: Floats  # each tree's leaves, end to end
    is_separated: Booleans  # (trees,)


def join_fits(link: int, fits: Sequence[CpmFit]) -> Cpm:
    """Lay the trees' models end to end."""
    intercepts, effects, is_separated = zip(*fits, strict=True)
    cpm = Cpm(
        np.array([link]), np.array(intercepts), np.concatenate(effects), np.array(is_separated)
    )
    freeze(*cpm)
    return cpm


def separation_warning(cpm: Cpm | None) -> ForestWarning | None:
    """What a user must know if any tree's model has no finite maximum."""
    if cpm is None or not cpm.is_separated.any():
        return None
    message = (
        f"Separation in {cpm.is_separated.sum():,} of {len(cpm.is_separated):,} trees: the results "
        "of some leaves do not overlap the others', so the cumulative probability model gives "
        "probabilities of 0 or 1 there. Larger leaves make this rarer."
    )
    return ForestWarning("separation", message)
