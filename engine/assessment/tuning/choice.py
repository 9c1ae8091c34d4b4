"""From the candidates' held-out errors to one model, without mistaking luck for a lead."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.assessment.tuning.candidates import Setting
from engine.kernels.dtypes import Floats, Indices

_STANDARD_ERRORS_TO_BEAT_THE_GUIDE = 1.5
_STANDARD_ERRORS_TO_BEAT_THE_SIMPLEST = 2.5
_USUAL_SHARE, _SPREAD_OF_SHARES = 0.35, 0.15
_LEAST_GAIN = 0.001


class Mixture(NamedTuple):
    """The paper's forest's share of a blend, and the blend's score."""

    share: float
    score: float


def choose(
    losses: Mapping[Setting, Floats], simplest: Setting | None, patients: Indices
) -> Setting:
    """The best setting, unless its lead could be luck.

    Between near equals, a guided forest is the safer on new data. And where no setting clearly
    beats the simplest, the features say too little to choose by.
    """
    ranked = sorted(losses, key=lambda setting: losses[setting].mean())
    best, guided = ranked[0], next((s for s in ranked if s.guide != "none"), None)
    if guided and not (simplest and ranked.index(simplest) < ranked.index(guided)):
        is_beaten = _is_clearly_less(
            losses[best], losses[guided], patients, _STANDARD_ERRORS_TO_BEAT_THE_GUIDE
        )
        return best if is_beaten else guided
    if simplest and not _is_clearly_less(
        losses[best], losses[simplest], patients, _STANDARD_ERRORS_TO_BEAT_THE_SIMPLEST
    ):
        return simplest
    return best


def guide_clearly_helps(losses: Mapping[Setting, Floats], patients: Indices) -> bool:
    """Whether the best guided forest beats the best without a guide by more than luck."""
    guided, plain = (
        min(
            (own for setting, own in losses.items() if setting.guide == guide),
            key=lambda own: own.mean(),
        )
        for guide in ("additive", "none")
    )
    # The guide's intercepts have seen every row. Resting on m of them, say half, flatters by 2 / m.
    guided = guided * (1 + 2 / (len(np.unique(patients)) / 2))
    return _is_clearly_less(guided, plain, patients, _STANDARD_ERRORS_TO_BEAT_THE_GUIDE)


def mix(guided: Floats, plain: Floats, between: Floats, patients: Indices) -> Mixture | None:
    """The blend of two forests, if it promises to beat each by enough to pay for the second.

    The arguments are by row: each forest's loss, and the product of their errors. The loss is
    quadratic in the share. Its least point is noisy, so it is drawn towards the usual one.
    """
    slopes, distances = guided - between, guided - 2 * between + plain
    if not distances.sum() > 0:
        return None
    least = slopes.sum() / distances.sum()
    variance = (_error_of_sum(slopes - least * distances, patients) / distances.sum()) ** 2
    share = least + (_USUAL_SHARE - least) * variance / (variance + _SPREAD_OF_SHARES**2)
    share = round(float(share), 2)
    if (
        not 0 < share < 1
        or min(share, 1 - share) ** 2 * distances.sum() < _LEAST_GAIN * guided.sum()
    ):
        return None
    return Mixture(share, float(np.mean(guided - 2 * share * slopes + share**2 * distances)))


def _is_clearly_less(one: Floats, other: Floats, patients: Indices, standard_errors: float) -> bool:
    gains = other - one
    return bool(gains.sum() > standard_errors * _error_of_sum(gains - gains.mean(), patients))


def _error_of_sum(centred: Floats, patients: Indices) -> float:
    return float(np.sqrt(np.sum(np.bincount(patients, centred) ** 2)))
