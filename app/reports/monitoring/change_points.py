"""When a model began to fare worse, and whether that passed.

A slip may be too small to see in any one period. So at each boundary, all rows after it are held
against all before it, and all those looks share one chance of a false alarm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scipy import special

from app.reports import schema, verdicts
from app.reports.checks import checks_of
from app.reports.distribution_metrics import crps_metrics
from app.reports.findings import name_faults
from app.reports.monitoring import FALSE_ALARM_RATE
from app.reports.monitoring.calendar import Span
from app.reports.monitoring.subsets import Subsets
from app.reports.rows import ScoredRows
from app.reports.schema import Estimate
from app.specs.spec import OutcomeSpec
from engine.kernels import Floats

_TOLERATED_LOSS_OF_SKILL = 0.05


class Deterioration(NamedTuple):
    """How some rows fare worse than others. It is false if they do not."""

    strength: float  # in standard errors
    faults: list[str]
    loss_of_skill: list[str]

    def __bool__(self) -> bool:
        return bool(self.faults or self.loss_of_skill)


class ChangePoint(NamedTuple):
    """The periods from ``start`` to just before ``stop``, which is None if it lasts."""

    start: int
    stop: int | None
    how: Deterioration


def find_change_point(
    parts: Subsets, days: Floats, spans: list[Span], outcome: OutcomeSpec
) -> ChangePoint | None:
    """The clearest one, if there is any."""
    n_looks = (verdicts.count_checks(len(outcome.thresholds)) + 1) * max(len(spans) - 1, 1)

    def worse(one: list[Span], other: list[Span]) -> Deterioration:
        picks = (own[0]._replace(stop=own[-1].stop).holds(days) for own in (one, other))
        rows, others = parts.take(*picks)
        return _worse(rows, others, outcome, FALSE_ALARM_RATE / n_looks)

    starts = [(how, at) for at in range(1, len(spans)) if (how := worse(spans[at:], spans[:at]))]
    if not starts:
        return None
    how, start = max(starts)
    stops = [
        (ended, at)
        for at in range(start + 1, len(spans))
        if (ended := worse(spans[start:at], spans[at:])) and not worse(spans[at:], spans[:start])
    ]
    if not stops:
        return ChangePoint(start, None, how)
    stop = max(stops)[1]
    return ChangePoint(start, stop, worse(spans[start:stop], spans[:start]) or how)


def named_faults(checks: schema.ChecksOfRows, outcome: OutcomeSpec, level: float) -> list[str]:
    """A clause for each subject that has a fault, at some level of significance."""
    subjects = [None, *(threshold.text for threshold in outcome.parsed_thresholds())]
    pairs = zip(subjects, verdicts.all_faults(checks, level), strict=True)
    return [name_faults(subject, faults) for subject, faults in pairs if faults]


def _worse(
    rows: ScoredRows, others: ScoredRows, outcome: OutcomeSpec, level: float
) -> Deterioration:
    needed = -special.ndtri(level)
    own, usual = (checks_of(part, outcome.parsed_thresholds()) for part in (rows, others))
    pairs = zip(_figures(usual), _figures(own), strict=True)
    strength = max((_worsening(rule, one, other) for (rule, one), (_, other) in pairs), default=0)
    found = Deterioration(
        strength, named_faults(own, outcome, level) if strength > needed else [], []
    )
    if not rows.options.scored_range.is_empty:
        skill, before = (crps_metrics(part)["crps_skill"] for part in (rows, others))
        drop = _standard_errors_apart(before, skill)
        if drop > needed and before.value - skill.value > _TOLERATED_LOSS_OF_SKILL:
            text = f"the CRPS skill is {skill.value:z.0%}, against {before.value:z.0%} before"
            return Deterioration(max(strength, drop), found.faults, [text])
    return found


def _figures(checks: schema.ChecksOfRows) -> Iterator[tuple[verdicts.Tolerance, Estimate | None]]:
    if whole := checks.distribution:
        yield verdicts.SHIFT, whole.shift.estimate
        yield verdicts.SPREAD, whole.spread.estimate
        yield verdicts.COVERAGE, whole.coverage.estimate
    for own in checks.thresholds:
        yield verdicts.INTERCEPT, own.intercept.estimate if own else None
        yield verdicts.SLOPE, own.slope.estimate if own and own.slope else None


def _worsening(rule: verdicts.Tolerance, before: Estimate | None, after: Estimate | None) -> float:
    """How clearly a figure has moved, if that is away from its ideal and past its tolerance."""
    if before is None or after is None:
        return 0
    if abs(rule.distance(after.value)) <= max(rule.most, abs(rule.distance(before.value))):
        return 0
    return abs(_standard_errors_apart(before, after))


def _standard_errors_apart(first: Estimate | None, second: Estimate | None) -> float:
    """Each interval is measured on the side that faces the other, since it may be lopsided."""
    if first is None or second is None:
        return 0
    lower, upper = sorted([first, second], key=lambda own: own.value)
    if lower.high is None or upper.low is None:
        return 0
    margin = math.hypot(lower.high - lower.value, upper.value - upper.low)
    return 1.96 * (first.value - second.value) / margin if margin else 0
