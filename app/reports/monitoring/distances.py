"""Kolmogorov-Smirnov and total-variation distances of one feature from its reference.

A distance is a share of patients. It is flagged from `TOLERANCE` on, however many predictions there
are. In a small sample, it must also exceed the sampling error by half that tolerance.
"""

import math
from typing import NamedTuple

import numpy as np

from app.datasets.bins import Bins
from app.models.details import Details
from app.reports.monitoring import FALSE_ALARM_RATE
from app.reports.monitoring.reference import ReferenceDistribution, shares_of
from app.tables.results import format_number
from engine.kernels import Integers

TOLERANCE = 0.1
_DAILY_TESTS, _TESTS_PER_FEATURE = 365, 4
_DESIGN_EFFECT = 4  # Dashboards ask about a patient repeatedly, so predictions are clustered.
_FEW_LEVELS = 10
_WIDE_BOUNDS = 0.02  # Bounds that are further apart are not given as one share.


class Distance(NamedTuple):
    """One measure of a feature's drift, with its critical value and a description."""

    distance: float
    flagged_from: float
    text: str

    @property
    def is_flagged(self) -> bool:
        """Whether the distance is both large enough to matter and significant."""
        return bool(self.distance >= self.flagged_from)


class FeatureDistances:
    """Measures the drift of one of a version's features."""

    def __init__(self, reference: ReferenceDistribution, details: Details) -> None:
        self._reference, self._bins = reference, reference.bins
        self._is_recalibrated = details.recalibration is not None
        self._when = "when recalibrated" if self._is_recalibrated else "in training"
        self._n_tests = len(details.features) * _TESTS_PER_FEATURE

    def of_values(self, counts: Integers) -> Distance | None:
        """The Kolmogorov-Smirnov distance; for levels, the total-variation distance."""
        base, n = self._reference, int(counts[:-1].sum())
        if not n:
            return None
        shares, n_before = shares_of(self._bins, counts), base.n_patients * (1 - base.missing)
        gaps = shares - shares.clip(base.least, base.most)
        if self._bins.feature.is_calendar:  # Later values are expected, and earlier ones are not.
            gaps = gaps.clip(min=0)
        if not self._bins.feature.levels:
            at = int(np.abs(gaps).argmax()) if gaps.any() else 1
            shift = Distance(abs(gaps[at]), self._cutoff(n, n_before), self._medians(counts))
            before = self._share(at, gaps[at])
            detail = f"{shares[at]:.0%} are {_up_to(self._bins, at)}, against {before}"
            if len(self._bins.edges) <= 2:  # The median of a flag says little.
                return shift._replace(text=f"{detail} {self._when}")
            return shift._replace(text=f"{shift.text}; {detail}") if shift.is_flagged else shift
        at = int(np.abs(gaps).argmax() if gaps.any() else shares.argmax())
        level = (self._bins.feature.level_labels or self._bins.feature.levels)[at]
        before = self._share(at, gaps[at])
        text = f"{shares[at]:.0%} have the level {level}, against {before} {self._when}"
        pooled = (shares + shares.clip(base.least, base.most)) / 2
        noise = (
            np.sqrt(pooled * (1 - pooled) * (_DESIGN_EFFECT / n + 1 / max(n_before, 1))).sum() / 2
        )
        moved = max(gaps.clip(min=0).sum(), -gaps.clip(max=0).sum())
        total = Distance(moved, self._cutoff(n, n_before, bias=noise), text)
        if total.is_flagged and moved > 1.5 * abs(gaps[at]):
            total = total._replace(text=f"{moved:.0%} have moved between levels, and {text}")
        # Among many levels, noise in all of them would hide a jump in one.
        single = Distance(abs(gaps[at]), self._cutoff(n, n_before, n_levels=len(gaps)), text)
        return worst([total, single]) if len(gaps) > _FEW_LEVELS else total

    def of_missing(self, counts: Integers) -> Distance | None:
        """The change in the share that is missing."""
        base, n = self._reference, int(counts.sum())
        if not (n and (feature := self._bins.feature).nullable):
            return None
        what = "missing or a new level" if feature.optional and feature.levels else "missing"
        text = f"{counts[-1] / n:.0%} are {what}, against {base.missing:.0%} {self._when}"
        return Distance(abs(counts[-1] / n - base.missing), self._cutoff(n, base.n_patients), text)

    def of_refusals(self, n_refused: int, n_sent: int) -> Distance | None:
        """The share of patients refused for this feature, as for a new level or another unit."""
        if not n_refused:
            return None
        text = f"{n_refused:,} of {n_sent:,} patients were refused for it"
        return Distance(n_refused / n_sent, self._cutoff(n_sent, math.inf), text)

    def _cutoff(self, n: float, n_before: float, bias: float = 0, n_levels: int = 1) -> float:
        """The critical value, by the Dvoretzky-Kiefer-Wolfowitz and McDiarmid inequalities."""
        n /= _DESIGN_EFFECT
        log_term = math.log(2 * self._n_tests * n_levels / FALSE_ALARM_RATE)
        squared = (log_term + math.log(_DAILY_TESTS)) / (2 * n) + log_term / (2 * max(n_before, 1))
        return max(TOLERANCE, TOLERANCE / 2 + bias + math.sqrt(squared))

    def _share(self, at: int, gap: float) -> str:
        least, most = self._reference.least[at], self._reference.most[at]
        if most - least <= _WIDE_BOUNDS:
            return f"{(least + most) / 2:.0%}"
        if gap:
            return f"at most {most:.0%}" if gap > 0 else f"at least {least:.0%}"
        return f"somewhere from {least:.0%} to {most:.0%}"

    def _medians(self, counts: Integers) -> str:
        feature, before = self._bins.feature, self._reference.counts
        usual = shown(self._bins, feature.typical_number())
        if before is not None and self._is_recalibrated:
            usual = _median(self._bins, before) if before[:-1].any() else "none"
        return f"median {_median(self._bins, counts)}, against {usual} {self._when}"


def worst(shifts: list[Distance]) -> Distance:
    """The distance that is largest relative to its critical value."""
    return max(shifts, key=lambda shift: shift.distance / shift.flagged_from)


def shown(bins: Bins, number: float) -> str:
    """Format a value of the feature for display."""
    is_date = bins.feature.type == "date"
    return bins.feature.shown(number) if is_date else format_number(float(f"{number:z.7g}"))


def _up_to(bins: Bins, at: int) -> str:
    edge = shown(bins, bins.edges[min(at // 2, len(bins.edges) - 1)])
    return f"at most {edge}" if at % 2 else f"under {edge}"


def _median(bins: Bins, counts: Integers) -> str:
    """Interpolate the median from the bins. If its bin is wide, give only the bin's ends."""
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
