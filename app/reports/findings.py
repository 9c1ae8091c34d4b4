"""The sentences that open a report. docs/reports.md states their rules.

A fault is named only if it is both beyond chance and large enough to matter. Its absence counts
as calibration only if there were enough patients to have shown it.
"""

import math
from collections.abc import Iterator

from app.reports.figures import ENOUGH_EVENTS
from app.reports.schema import (
    DistributionFigures,
    Estimate,
    Figures,
    Finding,
    ThresholdFigures,
    ThresholdHeadline,
    Verdict,
)
from app.tables.results import format_number

# A report makes several checks, so each is at the 1% level.
_KOLMOGOROV_99 = 1.63
_FROM_95_TO_99 = 2.576 / 1.96
_TOLERATED_GAP = 0.03
_DETECTABLE_GAP = 0.06
_TOLERATED_INTERCEPTS = (-0.2, 0.2)
_TOLERATED_SLOPES = (0.8, 1.25)
_MOST_GROUPS_NAMED = 5


def find(figures: Figures) -> list[Finding]:
    """What is well calibrated, what is not, and what is too small to tell."""
    if figures.distribution is None:
        text = "The whole distribution cannot be assessed: the limits leave no range in common."
        whole = [Finding(subject="distribution", verdict="inconclusive", text=text)]
    else:
        whole = [
            _calibration(figures.distribution, figures.patients),
            *_skill(figures.distribution),
        ]
    return [*whole, *map(_threshold, figures.thresholds), *_subgroups(figures)]


def _calibration(figures: DistributionFigures, n_patients: int) -> Finding:
    by_chance = _KOLMOGOROV_99 / math.sqrt(n_patients)
    n_untied = round(n_patients * figures.share_scored)  # Ties alone look calibrated.
    covered = next(check.coverage.value for check in figures.intervals if check.level == 0.8)
    under = next(check.non_exceedance.value for check in figures.quantiles if check.level == 0.5)
    evidence = f"80% intervals cover {covered:.0%} of results, "
    evidence += f"and {under:.0%} are below the predicted median"
    verdict: Verdict
    if figures.pit_largest_gap > max(by_chance, _TOLERATED_GAP):
        if abs(under - 0.5) > abs(covered - 0.8) / 2:
            fault = "run too high" if under > 0.5 else "run too low"
        else:
            fault = (
                "are too narrow (overconfident)"
                if covered < 0.8
                else "are too wide (underconfident)"
            )
        verdict, claim = "miscalibrated", f"The predicted distributions {fault}"
    elif by_chance > _DETECTABLE_GAP or n_untied < ENOUGH_EVENTS:
        verdict = "inconclusive"
        n_patients = n_patients if by_chance > _DETECTABLE_GAP else n_untied
        claim = f"The predicted distributions show no clear fault, but {n_patients:,} patients "
        claim += "are too few to tell"
    else:
        verdict, claim = "calibrated", "The predicted distributions are well calibrated"
    return Finding(
        subject="distribution", verdict=verdict, text=f"{claim}: {evidence}.{_range(figures)}"
    )


def _range(figures: DistributionFigures) -> str:
    ends = [
        f"{side} {format_number(end)}"
        for side, end in [("below", figures.scored_from), ("above", figures.scored_to)]
        if end is not None
    ]
    share = f"{1 - figures.share_scored:.0%}"
    return f" Results {' or '.join(ends)} ({share}) count as ties." if ends else ""


def _skill(figures: DistributionFigures) -> Iterator[Finding]:
    if (skill := figures.crps_skill) is None:
        return
    if skill.side_of(0) > 0:
        text = f"The features help: they lower the CRPS by {skill:.0%}, against ignoring them."
    elif skill.side_of(0) < 0:
        text = f"The model does worse than ignoring the features: its CRPS skill is {skill:.0%}."
    else:
        text = f"The features show no clear skill: the CRPS skill is {skill:.0%}."
    yield Finding(subject="skill", verdict=None, text=text)


def _threshold(figures: ThresholdFigures) -> Finding:
    name, rate = f"P({figures.threshold})", figures.observed_rate
    if rate is None:
        text = f"{name} cannot be assessed: the limits hide which side of it results are on."
        return Finding(subject=figures.threshold, verdict="inconclusive", text=text)
    evidence = f"{figures.predicted_rate:.1%} predicted on average, {rate.value:.1%} observed"
    if figures.calibration_slope:
        evidence += f", slope {figures.calibration_slope:.2f}"
    verdict: Verdict
    if faults := _faults(figures):
        verdict, text = "miscalibrated", f"{name} {' and '.join(faults)}: {evidence}."
    elif figures.too_few:
        verdict, text = "inconclusive", f"{name} shows no clear fault: {evidence}."
    else:
        verdict, text = "calibrated", f"{name} is well calibrated: {evidence}."
    if figures.too_few:
        text += (
            f" With {figures.events:,} events and {figures.non_events:,} non-events, there are too "
            f"few for a precise curve ({ENOUGH_EVENTS} of each)."
        )
    if figures.undecided:
        text += (
            f" Limits hide the answer for {figures.undecided:,} results; the others are weighted "
            "to make up for them."
        )
    if figures.not_covered:
        text += (
            f" This does not cover {figures.not_covered:,} rows like those whose assays can "
            "seldom tell."
        )
    return Finding(subject=figures.threshold, verdict=verdict, text=text)


def _faults(figures: ThresholdHeadline) -> list[str]:
    level = _departure(figures.calibration_intercept, 0, _TOLERATED_INTERCEPTS)
    rate, predicted = figures.observed_rate, figures.predicted_rate
    if figures.calibration_intercept is None and rate and predicted is not None:
        level = _departure(rate, predicted, (predicted, predicted))  # All events, or none.
    spread = _departure(figures.calibration_slope, 1, _TOLERATED_SLOPES)
    faults = [
        {-1: "runs too high", 1: "runs too low"}.get(level),
        {-1: "is too extreme (overconfident)", 1: "is too cautious (underconfident)"}.get(spread),
    ]
    return [fault for fault in faults if fault]


def _departure(estimate: Estimate | None, ideal: float, tolerated: tuple[float, float]) -> int:
    """-1 or +1 if an estimate is clearly and materially off to that side; else 0."""
    if estimate is None or tolerated[0] <= estimate.value <= tolerated[1]:
        return 0
    return estimate.side_of(estimate.value + (ideal - estimate.value) / _FROM_95_TO_99)


def _subgroups(figures: Figures) -> Iterator[Finding]:
    """Name groups with a fault of their own. The many small ones would raise false alarms."""
    overall = [_faults(threshold) for threshold in figures.thresholds]
    named = [
        f"P({threshold.threshold}) {' and '.join(own)} where {column.column} is {group.level}"
        for column in figures.subgroups
        for group in column.groups
        for threshold, shared in zip(group.thresholds, overall, strict=True)
        if (own := [fault for fault in _faults(threshold) if fault not in shared])
        and not threshold.too_few
    ]
    if named:
        more = f"; and {n} more" if (n := len(named) - _MOST_GROUPS_NAMED) > 0 else ""
        text = f"In subgroups: {'; '.join(named[:_MOST_GROUPS_NAMED])}{more}."
        yield Finding(subject="subgroups", verdict="miscalibrated", text=text)
