"""The rules that turn checks into verdicts. docs/assessment.md states them.

Miscalibration must be both significant and beyond its tolerance. Calibration is an equivalence
test: each estimate is within its tolerance, and each interval within twice that.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from app.reports import schema
from app.reports.estimates import Estimate

# A report's type I error rate, in parts. Each is divided among its checks (Bonferroni).
_ALPHA_DISTRIBUTION, _ALPHA_THRESHOLDS, _ALPHA_SUBGROUPS = 0.02, 0.015, 0.01
ALPHA_SEARCH = 0.005
_CHECKS_OF_A_DISTRIBUTION, _CHECKS_OF_A_THRESHOLD = 4, 2
_TOLERATED_GAP, _GAP_THAT_MAY_BE_CHANCE = 0.03, 0.045
# Out of bag, the overall level is right by construction, so narrow intervals alone are too easy.
_MIN_PATIENTS, _MIN_ON_A_SIDE = 500, 100
_STANDARD_ERRORS_TO_SETTLE = 4  # in twice a tolerance, for every equivalence test to pass


class Miscalibration(Enum):
    """What can be wrong with predictions."""

    TOO_HIGH = auto()
    TOO_LOW = auto()
    OVERCONFIDENT = auto()
    UNDERCONFIDENT = auto()
    WRONG_SHAPE = auto()
    REVERSED = auto()


class Tolerance(NamedTuple):
    """How far a metric may be from its ideal value before that matters."""

    distance: Callable[[float], float]
    most: float
    if_under: Miscalibration
    if_over: Miscalibration

    def fault(self, check: schema.Check | None, level: float) -> list[Miscalibration]:
        """The miscalibration that a check shows at a significance level, if there is any."""
        if check is None or check.estimate is None or check.p_value >= level:
            return []
        distance = self.distance(check.estimate.value)
        return [self.if_under if distance < 0 else self.if_over] * (abs(distance) > self.most)

    def is_met(self, check: schema.Check) -> bool:
        """Whether the equivalence test passes, ruling out any miscalibration that matters."""
        low, value, high = self._distances(check.estimate)
        return abs(value) <= self.most and -2 * self.most <= low <= high <= 2 * self.most

    def sample_size_factor(self, check: schema.Check) -> float:
        """The multiple of the sample size at which a true model would usually pass."""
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
    """A verdict, with the kinds of miscalibration that were found."""

    verdict: schema.Verdict
    faults: list[Miscalibration]
    sample_size_factor: float = math.inf  # by which the patients must grow to settle the verdict


class GroupMiscalibration(NamedTuple):
    """Miscalibration that a subgroup has and the whole sample does not."""

    group: schema.GroupChecks
    threshold: str | None  # None is the distribution
    faults: list[Miscalibration]


class Judgements(NamedTuple):
    """All verdicts of one report. None marks what cannot be assessed."""

    distribution: Judgement | None
    thresholds: list[Judgement | None]
    groups: list[GroupMiscalibration]


def judge(checks: schema.Checks) -> Judgements:
    """Give a verdict on the distribution, on each threshold and on the subgroups."""
    level = _ALPHA_THRESHOLDS / _CHECKS_OF_A_THRESHOLD / max(len(checks.thresholds), 1)
    whole = _distribution(checks.distribution) if checks.distribution else None
    thresholds = [_threshold(entry, level) if entry else None for entry in checks.thresholds]
    shared = [judged.faults if judged else [] for judged in (whole, *thresholds)]
    level = _ALPHA_SUBGROUPS / count_checks(len(thresholds)) / max(len(checks.groups), 1)
    names = [None, *(entry.threshold if entry else None for entry in checks.thresholds)]
    groups = [
        GroupMiscalibration(group, name, faults)
        for group in checks.groups
        for name, found, known in zip(names, all_faults(group, level), shared, strict=True)
        if (faults := [fault for fault in found if fault not in known])
    ]
    return Judgements(whole, thresholds, groups)


def count_checks(n_thresholds: int) -> int:
    """The number of tests that `all_faults` makes, for a Bonferroni correction."""
    return _CHECKS_OF_A_DISTRIBUTION + _CHECKS_OF_A_THRESHOLD * n_thresholds


def all_faults(checks: schema.ChecksOfRows, level: float) -> list[list[Miscalibration]]:
    """The miscalibration of the distribution, then of each threshold, at a significance level."""
    return [
        _distribution_faults(checks.distribution, level) if checks.distribution else [],
        *(_threshold_faults(entry, level) if entry else [] for entry in checks.thresholds),
    ]


def _distribution(checks: schema.DistributionChecks) -> Judgement:
    if faults := _distribution_faults(checks, _ALPHA_DISTRIBUTION / _CHECKS_OF_A_DISTRIBUTION):
        return Judgement("miscalibrated", faults)
    parts = [(SHIFT, checks.shift), (SPREAD, checks.spread), (COVERAGE, checks.coverage)]
    is_uniform = checks.pit_largest_gap <= _GAP_THAT_MAY_BE_CHANCE
    return _test_equivalence(parts, _MIN_PATIENTS / checks.patients, is_uniform)


def _distribution_faults(checks: schema.DistributionChecks, level: float) -> list[Miscalibration]:
    """Name only the simplest miscalibration, since one causes others: a shift lowers coverage."""
    shift, spread = SHIFT.fault(checks.shift, level), SPREAD.fault(checks.spread, level)
    if checks.shift.estimate is None and checks.shift.p_value < level:  # It is infinite.
        is_over = checks.below_median.value > 0.5
        return [Miscalibration.TOO_HIGH if is_over else Miscalibration.TOO_LOW]
    by_chance = math.sqrt(-math.log(level / 2) / 2 / checks.patients)  # the DKW inequality
    is_misshapen = checks.pit_largest_gap > max(by_chance, _TOLERATED_GAP)
    if spread and checks.is_blurred:  # Seen on one side only, a wrong spread looks like a shift.
        below = checks.fitted_below_median
        side = below.side_of(0.5) if below else None
        if side is None:
            spread = [] if shift else spread
        elif shift != [{1: Miscalibration.TOO_HIGH, -1: Miscalibration.TOO_LOW}.get(side)]:
            shift = []
    covered = checks.fitted_coverage if checks.is_blurred else checks.coverage.estimate
    if spread and covered and (covered.value < 0.8) != (Miscalibration.OVERCONFIDENT in spread):
        # "Too wide" would mislead beside a low coverage, and "too narrow" beside a high one.
        spread = [] if shift else [Miscalibration.WRONG_SHAPE]
    faults = shift + spread or COVERAGE.fault(checks.coverage, level)
    return faults or ([_shape_fault(checks)] if is_misshapen else [])


def _shape_fault(checks: schema.DistributionChecks) -> Miscalibration:
    excess = checks.below_median.value - 0.5
    if abs(excess) < 0.8 * checks.pit_largest_gap:
        return Miscalibration.WRONG_SHAPE
    return Miscalibration.TOO_HIGH if excess > 0 else Miscalibration.TOO_LOW


def _threshold(checks: schema.ThresholdChecks, level: float) -> Judgement:
    if faults := _threshold_faults(checks, level):
        return Judgement("miscalibrated", faults)
    parts = [(INTERCEPT, checks.intercept), *([(SLOPE, checks.slope)] if checks.slope else [])]
    fewer = min(checks.patients_with_event, checks.patients_without)
    return _test_equivalence(parts, _MIN_ON_A_SIDE / fewer if fewer else math.inf, True)


def _threshold_faults(checks: schema.ThresholdChecks, level: float) -> list[Miscalibration]:
    if checks.intercept.estimate is None and checks.intercept.p_value < level:  # All on one side.
        is_over = checks.predicted_rate > checks.observed_rate.value
        return [Miscalibration.TOO_HIGH if is_over else Miscalibration.TOO_LOW]
    of_slope, slope = SLOPE.fault(checks.slope, level), checks.slope and checks.slope.estimate
    if of_slope and slope and slope.side_of(0) < 0:
        of_slope = [Miscalibration.REVERSED]
    return INTERCEPT.fault(checks.intercept, level) + of_slope


def _test_equivalence(
    parts: list[tuple[Tolerance, schema.Check]], shortfall: float, is_uniform: bool
) -> Judgement:
    if is_uniform and shortfall <= 1 and all(rule.is_met(check) for rule, check in parts):
        return Judgement("calibrated", [])
    # An estimate that hovers about its tolerance needs more patients than a right one would.
    needed = [2, shortfall, *(rule.sample_size_factor(check) for rule, check in parts)]
    return Judgement("inconclusive", [], max(needed))
