"""The rules that turn checks into verdicts. docs/reports.md states them.

A fault is named if it is both beyond chance and beyond its tolerance. Calibration is claimed if
each estimate is within its tolerance, and each interval within twice that. Anything else is open.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from app.reports.schema import (
    Check,
    Checks,
    ChecksOfRows,
    DistributionChecks,
    Estimate,
    GroupChecks,
    ThresholdChecks,
    Verdict,
)

# A report's chance of a false alarm, shared out. Each share is divided among its checks.
_FOR_THE_DISTRIBUTION, _FOR_THRESHOLDS, _FOR_SUBGROUPS = 0.02, 0.015, 0.01
_CHECKS_OF_A_DISTRIBUTION, _CHECKS_OF_A_THRESHOLD = 4, 2
_TOLERATED_GAP, _GAP_THAT_MAY_BE_CHANCE = 0.03, 0.045
# Out of bag, the overall level is right by construction, so narrow intervals alone are too easy.
_FEWEST_PATIENTS, _FEWEST_ON_A_SIDE = 500, 100
_STANDARD_ERRORS_TO_SETTLE = 4  # in twice a tolerance, for all of a verdict's checks to be met


class Miscalibration(Enum):
    """What can be wrong with predictions."""

    TOO_HIGH = auto()
    TOO_LOW = auto()
    OVERCONFIDENT = auto()
    UNDERCONFIDENT = auto()
    WRONG_SHAPE = auto()
    REVERSED = auto()


class Tolerance(NamedTuple):
    """How far a figure may be from its ideal before that matters."""

    distance: Callable[[float], float]
    most: float
    if_under: Miscalibration
    if_over: Miscalibration

    def fault(self, check: Check | None, level: float) -> list[Miscalibration]:
        """What a check shows, if anything, at some level of significance."""
        if check is None or check.estimate is None or check.p_value >= level:
            return []
        distance = self.distance(check.estimate.value)
        return [self.if_under if distance < 0 else self.if_over] * (abs(distance) > self.most)

    def is_met(self, check: Check) -> bool:
        """Whether a check rules out a fault that matters."""
        low, value, high = self._distances(check.estimate)
        return abs(value) <= self.most and -2 * self.most <= low <= high <= 2 * self.most

    def times_as_many(self, check: Check) -> float:
        """How many times the patients would usually meet it, if the model is right."""
        low, _, high = self._distances(check.estimate)
        return ((high - low) / (2 * 1.96) * _STANDARD_ERRORS_TO_SETTLE / (2 * self.most)) ** 2

    def _distances(self, estimate: Estimate | None) -> tuple[float, float, float]:
        if estimate is None or estimate.low is None or estimate.high is None:
            return -math.inf, math.inf, math.inf
        low, value, high = map(self.distance, (estimate.low, estimate.value, estimate.high))
        return low, value, high


def _log(ratio: float) -> float:
    return math.log(ratio) if ratio > 0 else -math.inf


SHIFT = Tolerance(float, 0.075, Miscalibration.TOO_HIGH, Miscalibration.TOO_LOW)
SPREAD = Tolerance(
    _log, math.log(1.07), Miscalibration.UNDERCONFIDENT, Miscalibration.OVERCONFIDENT
)
COVERAGE = Tolerance(
    lambda share: share - 0.8, 0.03, Miscalibration.OVERCONFIDENT, Miscalibration.UNDERCONFIDENT
)
INTERCEPT = Tolerance(float, 0.2, Miscalibration.TOO_HIGH, Miscalibration.TOO_LOW)
SLOPE = Tolerance(_log, math.log(1.25), Miscalibration.OVERCONFIDENT, Miscalibration.UNDERCONFIDENT)


class Judgement(NamedTuple):
    """A verdict, and what goes with it."""

    verdict: Verdict
    faults: list[Miscalibration]
    times_as_many: float = math.inf  # patients would settle an open one


class GroupMiscalibration(NamedTuple):
    """Faults of a subgroup that the whole does not have."""

    group: GroupChecks
    threshold: str | None  # None is the distribution
    faults: list[Miscalibration]


class Judgements(NamedTuple):
    """Of one report. None is what cannot be assessed."""

    distribution: Judgement | None
    thresholds: list[Judgement | None]
    groups: list[GroupMiscalibration]


def judge(checks: Checks) -> Judgements:
    """Apply the rules."""
    level = _FOR_THRESHOLDS / _CHECKS_OF_A_THRESHOLD / max(len(checks.thresholds), 1)
    whole = _distribution(checks.distribution) if checks.distribution else None
    thresholds = [_threshold(own, level) if own else None for own in checks.thresholds]
    shared = [own.faults if own else [] for own in (whole, *thresholds)]
    level = _FOR_SUBGROUPS / count_checks(len(thresholds)) / max(len(checks.groups), 1)
    names = [None, *(own.threshold if own else None for own in checks.thresholds)]
    groups = [
        GroupMiscalibration(group, name, faults)
        for group in checks.groups
        for name, found, known in zip(names, all_faults(group, level), shared, strict=True)
        if (faults := [fault for fault in found if fault not in known])
    ]
    return Judgements(whole, thresholds, groups)


def count_checks(n_thresholds: int) -> int:
    """How many chances of a false alarm `all_faults` takes."""
    return _CHECKS_OF_A_DISTRIBUTION + _CHECKS_OF_A_THRESHOLD * n_thresholds


def all_faults(checks: ChecksOfRows, level: float) -> list[list[Miscalibration]]:
    """Of the distribution, and then of each threshold, at some level of significance."""
    return [
        _distribution_faults(checks.distribution, level) if checks.distribution else [],
        *(_threshold_faults(own, level) if own else [] for own in checks.thresholds),
    ]


def _distribution(checks: DistributionChecks) -> Judgement:
    if faults := _distribution_faults(checks, _FOR_THE_DISTRIBUTION / _CHECKS_OF_A_DISTRIBUTION):
        return Judgement("miscalibrated", faults)
    parts = [(SHIFT, checks.shift), (SPREAD, checks.spread), (COVERAGE, checks.coverage)]
    is_enough = checks.pit_largest_gap <= _GAP_THAT_MAY_BE_CHANCE
    return _unless_open(parts, _FEWEST_PATIENTS / checks.patients, is_enough)


def _distribution_faults(checks: DistributionChecks, level: float) -> list[Miscalibration]:
    """One fault can pass for another: a shift lowers coverage, and so on. The plainest is named."""
    shift, spread = SHIFT.fault(checks.shift, level), SPREAD.fault(checks.spread, level)
    if checks.shift.estimate is None and checks.shift.p_value < level:  # It has no end.
        return [
            Miscalibration.TOO_HIGH if checks.below_median.value > 0.5 else Miscalibration.TOO_LOW
        ]
    by_chance = math.sqrt(-math.log(level / 2) / 2 / checks.patients)  # Dvoretzky and others
    is_misshapen = checks.pit_largest_gap > max(by_chance, _TOLERATED_GAP)
    if spread and checks.is_blurred:  # Seen on one side only, a wrong spread looks like a shift.
        below = checks.fitted_below_median
        side = below.side_of(0.5) if below else None
        if side is None:
            spread = [] if shift else spread
        elif shift != [{1: Miscalibration.TOO_HIGH, -1: Miscalibration.TOO_LOW}.get(side)]:
            shift = []
    return (
        shift + spread
        or COVERAGE.fault(checks.coverage, level)
        or [_plain_fault(checks)] * is_misshapen
    )


def _plain_fault(checks: DistributionChecks) -> Miscalibration:
    excess = checks.below_median.value - 0.5
    if abs(excess) < 0.8 * checks.pit_largest_gap:
        return Miscalibration.WRONG_SHAPE
    return Miscalibration.TOO_HIGH if excess > 0 else Miscalibration.TOO_LOW


def _threshold(checks: ThresholdChecks, level: float) -> Judgement:
    if faults := _threshold_faults(checks, level):
        return Judgement("miscalibrated", faults)
    parts = [(INTERCEPT, checks.intercept), *([(SLOPE, checks.slope)] if checks.slope else [])]
    fewer = min(checks.patients_with_event, checks.patients_without)
    return _unless_open(parts, _FEWEST_ON_A_SIDE / fewer if fewer else math.inf, True)


def _threshold_faults(checks: ThresholdChecks, level: float) -> list[Miscalibration]:
    if checks.intercept.estimate is None and checks.intercept.p_value < level:  # All on one side.
        is_over = checks.predicted_rate > checks.observed_rate.value
        return [Miscalibration.TOO_HIGH if is_over else Miscalibration.TOO_LOW]
    of_slope, slope = SLOPE.fault(checks.slope, level), checks.slope and checks.slope.estimate
    if of_slope and slope and slope.side_of(0) < 0:
        of_slope = [Miscalibration.REVERSED]
    return INTERCEPT.fault(checks.intercept, level) + of_slope


def _unless_open(
    parts: list[tuple[Tolerance, Check]], too_few_by: float, is_enough: bool
) -> Judgement:
    if is_enough and too_few_by <= 1 and all(own.is_met(check) for own, check in parts):
        return Judgement("calibrated", [])
    # An estimate that hovers about its tolerance needs more patients than a right one would.
    needed = [2, too_few_by, *(own.times_as_many(check) for own, check in parts)]
    return Judgement("inconclusive", [], max(needed))
