"""How far one feature has moved from its reference, whether that matters, and in what words.

A distance is a share of patients. It is flagged from `TOLERANCE` on, however many predictions there
are. Among few, it must also pass what chance could give by half that tolerance.
"""

import math
from typing import NamedTuple

import numpy as np

from app.datasets.bins import Bins
from app.reports.monitoring import FALSE_ALARM_RATE
from app.reports.monitoring.reference import ReferenceDistribution, shares_of
from app.tables.results import format_number
from engine.kernels import Integers

TOLERANCE = 0.1
IN_TRAINING, WHEN_RECALIBRATED = "in training", "when recalibrated"
_LOOKS, _SHIFTS_OF_A_FEATURE = 365, 4
_FOR_REPEATS = 2  # Dashboards ask about a patient again, so predictions vary more than patients do.
_FEW_LEVELS = 10
_VAGUE = 0.02  # Bounds that are further apart are not given as one share.


class Distance(NamedTuple):
    """One way in which a feature can move."""

    distance: float
    flagged_from: float
    text: str

    @property
    def is_flagged(self) -> bool:
        """Whether it is too large to matter little, or to be chance."""
        return bool(self.distance >= self.flagged_from)


class FeatureDistances:
    """Measures one feature of a version that has some number of them."""

    def __init__(self, reference: ReferenceDistribution, n_features: int, when: str) -> None:
        self._reference, self._bins, self._when = reference, reference.bins, when
        self._n_shifts = n_features * _SHIFTS_OF_A_FEATURE

    def of_values(self, counts: Integers) -> Distance | None:
        """The largest gap between the two CDFs; for levels, the share that would have to move."""
        base, n = self._reference, int(counts[:-1].sum())
        if not n:
            return None
        shares, n_before = shares_of(self._bins, counts), base.n_patients * (1 - base.missing)
        gaps = shares - shares.clip(base.least, base.most)
        if not self._bins.feature.levels:
            at = int(np.abs(gaps).argmax()) if gaps.any() else 1
            shift = Distance(abs(gaps[at]), self._needed(n, n_before), self._medians(counts))
            more = (
                f"; {shares[at]:.0%} are {_up_to(self._bins, at)}, against "
                f"{self._share(at, gaps[at])}"
            )
            if len(self._bins.edges) <= 2:  # The median of a flag says little.
                return shift._replace(text=f"{more[2:]} {self._when}")
            return shift._replace(text=shift.text + more * shift.is_flagged)
        at = int(np.abs(gaps).argmax() if gaps.any() else shares.argmax())
        level = (self._bins.feature.level_labels or self._bins.feature.levels)[at]
        text = (
            f"{shares[at]:.0%} have the level {level}, against {self._share(at, gaps[at])} "
            f"{self._when}"
        )
        usual = (shares + shares.clip(base.least, base.most)) / 2
        noise = np.sqrt(usual * (1 - usual) * (1 / n + 1 / max(n_before, 1))).sum() / 2
        moved = max(gaps.clip(min=0).sum(), -gaps.clip(max=0).sum())
        whole = Distance(moved, self._needed(n, n_before, bias=noise), text)
        if whole.is_flagged and moved > 1.5 * abs(gaps[at]):
            whole = whole._replace(text=f"{moved:.0%} have moved between levels, and {text}")
        # Among many levels, noise in all of them would hide a jump in one.
        one = Distance(abs(gaps[at]), self._needed(n, n_before, n_ways=len(gaps)), text)
        return worst([whole, one]) if len(gaps) > _FEW_LEVELS else whole

    def of_missing(self, counts: Integers) -> Distance | None:
        """The change in the share that is missing."""
        base, n = self._reference, int(counts.sum())
        if not (n and self._bins.feature.nullable):
            return None
        text = f"{counts[-1] / n:.0%} are missing, against {base.missing:.0%} {self._when}"
        return Distance(abs(counts[-1] / n - base.missing), self._needed(n, base.n_patients), text)

    def of_refusals(self, n_refused: int, n_sent: int) -> Distance | None:
        """The share of patients refused for this feature, as for a new level or another unit."""
        if not n_refused:
            return None
        text = f"{n_refused:,} of {n_sent:,} patients were refused for it"
        return Distance(n_refused / n_sent, self._needed(n_sent, math.inf), text)

    def _needed(self, n: float, n_before: float, bias: float = 0, n_ways: int = 1) -> float:
        """By the inequalities of Dvoretzky, Kiefer and Wolfowitz, and of McDiarmid."""
        n /= _FOR_REPEATS
        rarity = math.log(2 * self._n_shifts * n_ways / FALSE_ALARM_RATE)
        squared = (rarity + math.log(_LOOKS)) / (2 * n) + rarity / (2 * max(n_before, 1))
        return max(TOLERANCE, TOLERANCE / 2 + bias + math.sqrt(squared))

    def _share(self, at: int, gap: float) -> str:
        least, most = self._reference.least[at], self._reference.most[at]
        if most - least <= _VAGUE:
            return f"{(least + most) / 2:.0%}"
        if gap:
            return f"at most {most:.0%}" if gap > 0 else f"at least {least:.0%}"
        return f"somewhere from {least:.0%} to {most:.0%}"

    def _medians(self, counts: Integers) -> str:
        feature, before = self._bins.feature, self._reference.counts
        usual = shown(self._bins, feature.typical_number())
        if before is not None and self._when != IN_TRAINING:
            usual = _median(self._bins, before) if before[:-1].any() else "none"
        return f"median {_median(self._bins, counts)}, against {usual} {self._when}"


def worst(shifts: list[Distance]) -> Distance:
    """The one that is furthest past being flagged, or nearest to it."""
    return max(shifts, key=lambda shift: shift.distance / shift.flagged_from)


def shown(bins: Bins, number: float) -> str:
    """One of a feature's numbers, for people."""
    is_date = bins.feature.type == "date"
    return bins.feature.shown(number) if is_date else format_number(float(f"{number:z.7g}"))


def _up_to(bins: Bins, at: int) -> str:
    edge = shown(bins, bins.edges[min(at // 2, len(bins.edges) - 1)])
    return f"at most {edge}" if at % 2 else f"under {edge}"


def _median(bins: Bins, counts: Integers) -> str:
    """Read off the bins. Where the one that holds it is wide, only its ends are given."""
    edges, shares = bins.edges, shares_of(bins, counts)
    at = int(shares.searchsorted(0.5 - 1e-12))
    if at % 2:
        return shown(bins, edges[at // 2])
    if at in (0, len(shares) - 1):
        return f"over {shown(bins, edges[-1])}" if at else f"under {shown(bins, edges[0])}"
    low, high = edges[at // 2 - 1], edges[at // 2]
    if low in edges[:2] or high in edges[-2:]:
        return f"between {shown(bins, low)} and {shown(bins, high)}"
    part = (0.5 - shares[at - 1]) / (shares[at] - shares[at - 1])
    digits = 1 - math.floor(math.log10(high - low))
    if bins.seems_whole and high - low > 1:
        digits = min(digits, 0)
    return shown(bins, round(low + part * (high - low), digits))
