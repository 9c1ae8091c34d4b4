"""Change point detection: when a model's performance got worse, and whether it recovered.

A change may be too small to see in any one period. So at each boundary, all later rows are compared
with all earlier ones, with a Bonferroni correction over the boundaries.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scipy import special

from app.reports import schema, verdicts
from app.reports.checks import checks_of
from app.reports.distribution_metrics import crps_metrics
from app.reports.estimates import Estimate
from app.reports.findings import name_faults
from app.reports.monitoring import FALSE_ALARM_RATE
from app.reports.monitoring.calendar import Span
from app.reports.monitoring.subsets import Subsets
from app.reports.rows import ScoredRows
from app.specs.outcome_spec import OutcomeSpec
from engine.kernels import Floats

_TOLERATED_LOSS_OF_SKILL = 0.05


class Deterioration(NamedTuple):
    """How some rows are predicted worse than others. It is falsy if they are not."""

    strength: float  # in standard errors
    faults: list[str]
    loss_of_skill: list[str]

    def __bool__(self) -> bool:
        return bool(self.faults or self.loss_of_skill)


class ChangePoint(NamedTuple):
    """A deterioration from period ``start`` to just before ``stop``, which is None if it lasts."""

    start: int
    stop: int | None
    change: Deterioration


def find_change_point(
    parts: Subsets, days: Floats, spans: list[Span], outcome: OutcomeSpec
) -> ChangePoint | None:
    """Find the most significant change point, if there is one."""
    n_tests = (verdicts.count_checks(len(outcome.assessed_thresholds())) + 1) * max(
        len(spans) - 1, 1
    )

    def worse(one: list[Span], other: list[Span]) -> Deterioration:
        masks = (run[0]._replace(stop=run[-1].stop).holds(days) for run in (one, other))
        rows, others = parts.take(*masks)
        return _deterioration(rows, others, outcome, FALSE_ALARM_RATE / n_tests)

    boundaries = range(1, len(spans))
    starts = [(change, at) for at in boundaries if (change := worse(spans[at:], spans[:at]))]
    if not starts:
        return None
    change, start = max(starts)
    stops = [
        (ended, at)
        for at in range(start + 1, len(spans))
        if (ended := worse(spans[start:at], spans[at:])) and not worse(spans[at:], spans[:start])
    ]
    if not stops:
        return ChangePoint(start, None, change)
    stop = max(stops)[1]
    return ChangePoint(start, stop, worse(spans[start:stop], spans[:start]) or change)


def named_faults(checks: schema.ChecksOfRows, outcome: OutcomeSpec, level: float) -> list[str]:
    """Describe the miscalibration of the distribution and each threshold that is significant."""
    subjects = [None, *(threshold.text for threshold in outcome.assessed_thresholds())]
    pairs = zip(subjects, verdicts.all_faults(checks, level), strict=True)
    return [name_faults(subject, faults) for subject, faults in pairs if faults]


def _deterioration(
    rows: ScoredRows, others: ScoredRows, outcome: OutcomeSpec, level: float
) -> Deterioration:
    critical_z = -special.ndtri(level)
    checks, baseline = (checks_of(part, outcome.assessed_thresholds()) for part in (rows, others))
    pairs = zip(_estimates(baseline), _estimates(checks), strict=True)
    strength = max((_worsening(rule, one, other) for (rule, one), (_, other) in pairs), default=0)
    faults = named_faults(checks, outcome, level) if strength > critical_z else []
    if not rows.options.scored_range.is_empty:
        skill, before = (crps_metrics(part)["crps_skill"] for part in (rows, others))
        drop = _z_of_difference(before, skill)
        if drop > critical_z and before.value - skill.value > _TOLERATED_LOSS_OF_SKILL:
            text = f"the CRPS skill is {skill.value:z.0%}, against {before.value:z.0%} before"
            return Deterioration(max(strength, drop), faults, [text])
    return Deterioration(strength, faults, [])


def _estimates(checks: schema.ChecksOfRows) -> Iterator[tuple[verdicts.Tolerance, Estimate | None]]:
    if whole := checks.distribution:
        yield verdicts.SHIFT, whole.shift.estimate
        yield verdicts.SPREAD, whole.spread.estimate
        yield verdicts.COVERAGE, whole.coverage.estimate
    for entry in checks.thresholds:
        yield verdicts.INTERCEPT, entry.intercept.estimate if entry else None
        yield verdicts.SLOPE, entry.slope.estimate if entry and entry.slope else None


def _worsening(rule: verdicts.Tolerance, before: Estimate | None, after: Estimate | None) -> float:
    """The z-score of a metric's change, if it moved away from its ideal and past its tolerance."""
    if before is None or after is None:
        return 0
    if abs(rule.distance(after.value)) <= max(rule.most, abs(rule.distance(before.value))):
        return 0
    return abs(_z_of_difference(before, after))


def _z_of_difference(first: Estimate | None, second: Estimate | None) -> float:
    """The z-score of first - second. Intervals may be asymmetric, so their facing sides count."""
    if first is None or second is None:
        return 0
    lower, upper = sorted([first, second], key=lambda estimate: estimate.value)
    if lower.high is None or upper.low is None:
        return 0
    margin = math.hypot(lower.high - lower.value, upper.value - upper.low)
    return 1.96 * (first.value - second.value) / margin if margin else 0
