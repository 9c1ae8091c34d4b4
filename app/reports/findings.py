"""The sentences that open a report."""

import math
from collections.abc import Iterator

from app.datasets.summaries import DataSummary
from app.reports import schema
from app.reports.estimates import Estimate
from app.reports.metrics import ENOUGH_EVENTS
from app.reports.schema import DistributionChecks, Finding, Metrics
from app.reports.validation_schema import GroupSearch
from app.reports.verdicts import GroupMiscalibration, Judgement, Judgements, Miscalibration, judge
from app.tables.results import format_number

_OF_DISTRIBUTIONS = {
    Miscalibration.TOO_HIGH: "run too high (the results are lower than predicted)",
    Miscalibration.TOO_LOW: "run too low (the results are higher than predicted)",
    Miscalibration.OVERCONFIDENT: "are too narrow (overconfident)",
    Miscalibration.UNDERCONFIDENT: "are too wide (underconfident)",
    Miscalibration.WRONG_SHAPE: "have the wrong shape",
}
_OF_A_PROBABILITY = {
    Miscalibration.TOO_HIGH: "runs too high",
    Miscalibration.TOO_LOW: "runs too low",
    Miscalibration.OVERCONFIDENT: "is too extreme (overconfident)",
    Miscalibration.UNDERCONFIDENT: "is too cautious (underconfident)",
    Miscalibration.REVERSED: "points the wrong way",
}
_OF_TIMES = _OF_DISTRIBUTIONS | {
    Miscalibration.TOO_HIGH: "run too high (the times are too long)",
    Miscalibration.TOO_LOW: "run too low (the times are too short)",
}
_MAX_GROUPS_NAMED = 5
_MAX_PATIENTS_NAMED = 10**7


def find(
    metrics: Metrics, checks: schema.Checks, search: GroupSearch | None = None
) -> list[Finding]:
    """State what is well calibrated, what is not, and what is inconclusive."""
    judged = judge(checks)
    in_groups = {found.threshold for found in (search.groups if search else ())}
    overall = list(_distribution(metrics, checks.distribution, judged, None in in_groups))
    parts = zip(metrics.thresholds, checks.thresholds, judged.thresholds, strict=True)
    of_thresholds = [_threshold(*part, metrics, part[0].threshold in in_groups) for part in parts]
    searched = list(_searched(search)) if search else []
    if in_groups:  # For whom a model fails matters more than its skill.
        return [overall[0], *searched, *overall[1:], *of_thresholds, *_subgroups(judged.groups)]
    return [*overall, *of_thresholds, *_subgroups(judged.groups), *searched]


def _searched(search: GroupSearch) -> Iterator[Finding]:
    for group in search.groups:
        yield Finding(
            subject="groups", verdict="miscalibrated", text=f"In the group with {group.text}."
        )
    if search.groups:
        return
    text = "There are too few patients to search for groups in which the model is miscalibrated."
    if search.detectable_shift is not None:
        text = (
            "A search by each feature, pairs of features and the predicted values found no "
            "miscalibrated group of patients. In a group that holds a tenth of the patients, it "
            f"could have missed a shift of up to {search.detectable_shift:.1f} standard "
            "deviations, or 80% intervals that cover as little as "
            f"{search.detectable_coverage:.0%}."
        )
    yield Finding(subject="groups", verdict=None, text=text)


def how_scored(data: DataSummary) -> Iterator[Finding]:
    """Say how the figures allow for case weights, late entry and interval censoring."""
    texts = []
    if data.effective_rows:
        texts.append(
            "Every figure uses the case weights, except counts of rows, patients and events. The "
            f"effective sample size is {data.effective_rows:,.0f}."
        )
    if data.rows_entering_late:
        texts.append(
            f"{data.n_patients:,} patients had {data.rows_used - (data.rows_above or 0):,} events. "
            "Each row is judged by its prediction given no event up to its own entry. Predicted "
            "and observed risks are product-limit estimates from the start."
        )
    if data.rows_in_intervals:
        texts.append(
            f"{data.rows_in_intervals:,} results are known only to lie in an interval. The "
            "verdict on the distributions uses those intervals. For scores and thresholds, each "
            "result is imputed from its own prediction, which makes a miscalibrated model look "
            "better than it is."
        )
    return (Finding(subject="method", verdict=None, text=text) for text in texts)


def _distribution(
    metrics: Metrics, checks: DistributionChecks | None, judged: Judgements, has_group: bool
) -> Iterator[Finding]:
    overall, judgement = metrics.distribution, judged.distribution
    if not (overall and checks and judgement):
        text = "The whole distribution cannot be assessed: the limits leave no range in common."
        yield Finding(subject="distribution", verdict="inconclusive", text=text)
        return
    verdict, more = judgement.verdict, ""
    is_time = metrics.survival is not None
    if verdict == "miscalibrated":
        claim = _worded(judgement.faults, _OF_TIMES if is_time else _OF_DISTRIBUTIONS)
    elif has_group or any(fault.threshold is None for fault in judged.groups):
        verdict, claim = (
            "miscalibrated",
            (
                "show no clear miscalibration on average, but are miscalibrated in some groups of "
                "patients"
            ),
        )
    elif verdict == "calibrated":
        claim = "are well calibrated on average"
    else:
        claim = (
            f"show no clear miscalibration, but {checks.patients:,} patients are too few to "
            "confirm that they are calibrated"
        )
        more = _ruled_out(checks) + _patients_needed(judgement, metrics.patients)
    text = f"The predicted distributions {claim}{_evidence(checks)}.{more}"
    text += _range(overall, is_time) + _counting(metrics)
    yield Finding(subject="distribution", verdict=verdict, text=text)
    yield from _skill(overall, checks.informative_patients, metrics.thresholds)


def pit_shares(checks: DistributionChecks) -> tuple[Estimate | None, Estimate | None]:
    """The shares in the 80% intervals and below the median; fitted ones, if ties would flatter."""
    if not checks.is_blurred:
        return checks.coverage.estimate, checks.below_median
    return checks.fitted_coverage, checks.fitted_below_median


def _evidence(checks: DistributionChecks) -> str:
    covered, under = pit_shares(checks)
    if covered is None or under is None:
        return ""
    lead, about = ("allowing for ties and censoring, ", "about ") if checks.is_blurred else ("", "")
    return (
        f": {lead}80% intervals cover {about}{covered.value:.0%} of results, "
        f"and {about}{under.value:.0%} are below the predicted median"
    )


def _ruled_out(checks: DistributionChecks) -> str:
    covered, shift = pit_shares(checks)[0], checks.shift.estimate
    if covered is None or shift is None or shift.low is None or shift.high is None:
        return " These data cannot rule out a large error."
    # These are 95% intervals, and a fault takes more. So the ideal itself is never ruled out.
    low, high = min(covered.low or 0, 0.79), max(covered.high or 1, 0.81)
    return (
        f" The data rule out a shift of over {max(-shift.low, shift.high):.2f} standard "
        f"deviations, and a coverage under {low:.0%} or over {high:.0%}."
    )


def _patients_needed(judgement: Judgement, n_patients: int) -> str:
    if not (needed := judgement.sample_size_factor * n_patients) < _MAX_PATIENTS_NAMED:
        return ""
    step = 10 ** math.floor(math.log10(needed / 2))
    return f" A verdict would need about {math.ceil(needed / step) * step:,} patients."


def _counting(metrics: Metrics) -> str:
    counting = (
        " Each patient counts once as evidence."
        if metrics.of_landmarks
        else " Each patient counts once."
    )
    return counting if metrics.rows > metrics.patients else ""


def _range(overall: schema.DistributionFigures, is_time: bool) -> str:
    ends = [
        f"{side} {format_number(float(f'{end:.6g}'))}"
        for side, end in [("below", overall.scored_from), ("above", overall.scored_to)]
        if end is not None
    ]
    if overall.share_hidden:
        beyond = (
            f" Values {' or '.join(ends)} are scored only as lying beyond that point."
            if ends
            else ""
        )
        share = f"{overall.share_hidden:.{1 if overall.share_hidden < 0.01 else 0}%}"
        hidden = "times that are censored" if is_time else "results that are censored by a limit"
        where = " inside the scored range" if ends else ""
        return f"{beyond} The figures allow for the {share} of {hidden}{where}."
    if overall.share_scored < 1:
        return f" Results {' or '.join(ends)} ({1 - overall.share_scored:.0%}) are scored as tied."
    return ""


def _skill(
    overall: schema.DistributionFigures,
    n_patients: float,
    thresholds: list[schema.ThresholdFigures],
) -> Iterator[Finding]:
    if (skill := overall.crps_skill) is None:
        return
    # The distribution that ignores the features is fitted to these very results.
    if skill.side_of(0) > 0:
        text = (
            f"The features help: they lower the prediction error (CRPS) by {skill:.0%}, compared "
            "with a prediction that ignores them."
        )
    elif skill.side_of(-0.01 - 2 / max(n_patients, 1)) < 0:
        text = f"The model does worse than ignoring the features: its CRPS skill is {skill:.0%}."
    else:
        text = f"The features show no clear skill: the CRPS skill is {skill:.0%}."
    if last_of_each := {t.cause: t for t in thresholds if t.cause and t.brier_skill}:
        skills = [f"{t.brier_skill:.0%} for P({t.threshold})" for t in last_of_each.values()]
        text += (
            " That is for the time to any event, and so is each probability that names no cause. "
            f"By cause, the Brier skill is {', and '.join(skills)}."
        )
    yield Finding(subject="skill", verdict=None, text=text)


def _threshold(
    entry: schema.ThresholdFigures,
    checks: schema.ThresholdChecks | None,
    judgement: Judgement | None,
    metrics: Metrics,
    has_group: bool,
) -> Finding:
    name = f"P({entry.threshold})"
    if checks is None or judgement is None:
        text = (
            f"{name} cannot be assessed, because censoring hides whether nearly every result is "
            "above or below it."
        )
        return Finding(subject=entry.threshold, verdict="inconclusive", text=text)
    rate, slope = checks.observed_rate, checks.slope and checks.slope.estimate
    evidence = f"{checks.predicted_rate:.1%} predicted on average, {rate.value:.1%} observed"
    evidence += f", slope {slope:.2f}" if slope else ""
    if judgement.verdict == "miscalibrated":
        text = f"{name} {_worded(judgement.faults, _OF_A_PROBABILITY)}: {evidence}."
    elif has_group:
        judgement = judgement._replace(verdict="miscalibrated")
        text = (
            f"{name} shows no clear miscalibration overall, but is miscalibrated in a group of "
            f"patients. Overall: {evidence}."
        )
    elif judgement.verdict == "calibrated":
        text = f"{name} is well calibrated overall: {evidence}."
    else:
        text = (
            f"{name} shows no clear miscalibration, but cannot be confirmed as calibrated: "
            f"{evidence}."
        )
        text += _rates_ruled_out(rate, checks.predicted_rate)
        text += _patients_needed(judgement, metrics.patients)
    text += "".join(_remarks(entry, checks, judgement, metrics.survival is not None))
    text += _counting(metrics)
    return Finding(subject=entry.threshold, verdict=judgement.verdict, text=text)


def _rates_ruled_out(rate: Estimate, predicted: float) -> str:
    low, high = min(rate.low or 0, predicted), max(rate.high or 1, predicted)
    ends = [f"under {low:.1%}"] * (low >= 0.001) + [f"over {high:.1%}"] * (high <= 0.999)
    return f" The data rule out a true rate {' or '.join(ends)}." if ends else ""


def _remarks(
    entry: schema.ThresholdFigures,
    checks: schema.ThresholdChecks,
    judgement: Judgement,
    is_time: bool,
) -> Iterator[str]:
    if not (entry.events and entry.non_events):
        yield " All results are on the same side of the threshold."
    elif checks.slope is None:
        yield " The predictions hardly vary, or events are very few, so the slope is not judged."
    elif entry.too_few and judgement.verdict != "calibrated":
        yield (
            f" {checks.patients_with_event:,} patients are known to have this outcome, and "
            f"{checks.patients_without:,} are known not to. A precise calibration curve needs "
            f"{ENOUGH_EVENTS} of each."
        )
    if entry.undecided:
        yield (
            f" {'Censoring hides' if is_time else 'Limits hide'} the answer for "
            f"{entry.undecided:,} results, so the others are weighted by the inverse probability "
            "of censoring (IPCW)."
        )
    if entry.not_covered:
        why = (
            "whose follow-up seldom spans that time"
            if is_time
            else "whose assays can seldom measure that value"
        )
        yield f" This does not cover {entry.not_covered:,} rows {why}."


def _subgroups(faults: list[GroupMiscalibration]) -> Iterator[Finding]:
    if faults:
        named = "; ".join(map(_group_fault, faults[:_MAX_GROUPS_NAMED]))
        more = f"; and {n} more" if (n := len(faults) - _MAX_GROUPS_NAMED) > 0 else ""
        text = f"In subgroups: {named}{more}."
        yield Finding(subject="subgroups", verdict="miscalibrated", text=text)


def _group_fault(found: GroupMiscalibration) -> str:
    where = f"where {found.group.column} is {found.group.level}"
    if found.threshold is not None:
        return f"{name_faults(found.threshold, found.faults)} {where}"
    covered = pit_shares(found.group.distribution)[0] if found.group.distribution else None
    evidence = f", with 80% intervals that cover {covered.value:.0%}" if covered else ""
    return f"{name_faults(None, found.faults)} {where}{evidence}"


def name_faults(threshold: str | None, faults: list[Miscalibration]) -> str:
    """Describe the miscalibration of a threshold, or of the whole distribution, in a clause."""
    if threshold is None:
        return f"the distributions {_worded(faults, _OF_DISTRIBUTIONS)}"
    return f"P({threshold}) {_worded(faults, _OF_A_PROBABILITY)}"


def _worded(faults: list[Miscalibration], words: dict[Miscalibration, str]) -> str:
    return " and ".join(words[fault] for fault in faults)
