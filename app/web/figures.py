"""Formatting of a report's estimates and verdicts for display."""

from collections.abc import Callable

from app.reports.estimates import Estimate
from app.reports.schema import Finding, Periods, ThresholdHeadline, Verdict
from app.reports.validation_schema import LeftOut, PooledFigure

_VERDICTS: dict[Verdict, str] = {
    "calibrated": "Calibrated",
    "miscalibrated": "Not calibrated",
    "inconclusive": "Cannot tell",
}


def heading(finding: Finding) -> str:
    """The word that stands before a finding: its verdict, or else its subject."""
    if finding.subject == "data":
        return "Warning"
    subject = finding.subject.replace("_", " ").capitalize()
    return _VERDICTS[finding.verdict] if finding.verdict else subject


def figure(value: Estimate | float | None, digits: str | None = None) -> str:
    """Format a number, with its interval if it has one; by default to three significant digits."""
    if value is None:
        return "–"
    size = abs(value.value if isinstance(value, Estimate) else value)
    return format(value, "z" + (digits or (",.0f" if 100 <= size < 1e12 else "#.3g")))


def period_table(by_period: Periods) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of metrics by period."""

    def percent(estimate: Estimate | None) -> str:
        return figure(estimate and estimate.value, ".0%")

    def rates(entry: ThresholdHeadline) -> str:
        return f"{figure(entry.predicted_rate, '.0%')}, {percent(entry.observed_rate)}"

    headers = ["Patients", "No result", "CRPS", "Skill", "In 80% interval", "Below median"]
    rows = [
        [
            period.level,
            "yes" if period.faults else "",
            f"{period.patients:,}",
            f"{period.rows_without_outcome:,}",
            figure(period.crps_mean and period.crps_mean.value),
            *map(percent, (period.crps_skill, period.coverage_80, period.below_median)),
            *map(rates, period.thresholds),
        ]
        for period in by_period.periods
    ]
    headers += [
        f"{entry.threshold} predicted, observed" for entry in by_period.periods[0].thresholds
    ]
    return [by_period.column, "Miscalibrated", *headers], rows


def site_table(left_out: LeftOut) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of sites, which ends in the pooled figures."""
    formats = {"crps_skill": ".0%", "coverage_80": ".0%", "shift": ".2f"}
    rows = [
        [
            site.level,
            f"{site.patients:,}",
            *(figure(getattr(site, n), f) for n, f in formats.items()),
        ]
        for site in left_out.sites
    ]
    pooled = {found.figure: found for found in left_out.pooled}
    summaries: dict[str, Callable[[PooledFigure, str], str]] = {
        "On average": lambda found, digits: figure(found.mean, digits),
        "I²": lambda found, _: figure(found.i_squared, ".0%"),
        "At a new site": lambda found, digits: " to ".join(
            figure(end, digits) for end in found.prediction_interval
        ),
    }
    for title, show in summaries.items() if pooled else ():
        rows.append(
            [title, "", *(show(pooled[n], f) if n in pooled else "–" for n, f in formats.items())]
        )
    return [left_out.column, "Patients", "CRPS skill", "80% intervals cover", "Shift, in SDs"], rows
