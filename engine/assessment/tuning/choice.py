"""Model selection from the candidates' held-out losses, allowing for their standard errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.assessment.tuning.candidates import Setting
from engine.kernels.dtypes import Floats, Indices

_Z_TO_BEAT_GUIDE = 1.5
_Z_TO_BEAT_SIMPLEST = 2.5
_PRIOR_SHARE, _PRIOR_SD = 0.35, 0.15
_MIN_GAIN = 0.001


class Mixture(NamedTuple):
    """The paper's forest's share of a blend, and the blend's score."""

    share: float
    score: float


def choose(
    losses: Mapping[Setting, Floats], simplest: Setting | None, patients: Indices
) -> Setting:
    """Choose the best setting, unless its lead is within a few standard errors.

    Between near equals, a guided forest is the safer on new data. And where no setting clearly
    beats the simplest, the features say too little to choose by.
    """
    ranked = sorted(losses, key=lambda setting: losses[setting].mean())
    best, guided = ranked[0], next((s for s in ranked if s.guide != "none"), None)
    if guided and not (simplest and ranked.index(simplest) < ranked.index(guided)):
        default, z = guided, _Z_TO_BEAT_GUIDE
    else:
        default, z = simplest or best, _Z_TO_BEAT_SIMPLEST
    return best if _is_clearly_less(losses[best], losses[default], patients, z) else default


def guide_clearly_helps(losses: Mapping[Setting, Floats], patients: Indices) -> bool:
    """Whether the best guided forest beats the best without a guide significantly."""
    ranked = sorted(losses, key=lambda setting: losses[setting].mean())
    guided = next(losses[setting] for setting in ranked if setting.guide == "additive")
    plain = next(losses[setting] for setting in ranked if setting.guide == "none")
    # The guide's intercepts are fitted in sample. On m patients, say half, the optimism is 2 / m.
    guided = guided * (1 + 2 / (len(np.unique(patients)) / 2))
    return _is_clearly_less(guided, plain, patients, _Z_TO_BEAT_GUIDE)


def mix(guided: Floats, plain: Floats, between: Floats, patients: Indices) -> Mixture | None:
    """The blend of two forests, if it promises to beat each by enough to pay for the second.

    The arguments are by row: each forest's loss, and the product of their errors. The loss is
    quadratic in the share. Its minimiser is noisy, so it is shrunk towards a prior mean.
    """
    slopes, distances = guided - between, guided - 2 * between + plain
    if not distances.sum() > 0:
        return None
    optimum = slopes.sum() / distances.sum()
    variance = (_standard_error(slopes - optimum * distances, patients) / distances.sum()) ** 2
    share = optimum + (_PRIOR_SHARE - optimum) * variance / (variance + _PRIOR_SD**2)
    share = round(float(share), 2)
    gain = min(share, 1 - share) ** 2 * distances.sum()
    if not 0 < share < 1 or gain < _MIN_GAIN * guided.sum():
        return None
    return Mixture(share, float(np.mean(guided - 2 * share * slopes + share**2 * distances)))


def _is_clearly_less(one: Floats, other: Floats, patients: Indices, standard_errors: float) -> bool:
    gains = other - one
    return bool(gains.sum() > standard_errors * _standard_error(gains - gains.mean(), patients))


def _standard_error(centred: Floats, patients: Indices) -> float:
    return float(np.sqrt(np.sum(np.bincount(patients, centred) ** 2)))
