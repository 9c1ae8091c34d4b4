"""How a report's figures and verdicts are written for people."""

from app.reports.schema import Estimate, Periods, Verdict

VERDICTS: dict[Verdict, str] = {
    "calibrated": "Calibrated",
    "miscalibrated": "Not calibrated",
    "inconclusive": "Cannot tell",
}


def figure(value: Estimate | float | None, digits: str | None = None) -> str:
    """A figure, with its interval if it has one. By default, to three significant digits."""
    if value is None:
        return "–"
    size = abs(value.value if isinstance(value, Estimate) else value)
    return format(value, "z" + (digits or (",.0f" if 100 <= size < 1e12 else "#.3g")))


def period_table(by_period: Periods) -> tuple[list[str], list[list[str]]]:
    """The headers, and a row for each period."""

    def shown(estimate: Estimate | None) -> str:
        return figure(estimate and estimate.value, ".0%")

    thresholds = [own.threshold for own in by_period.periods[0].thresholds]
    headers = ["Patients", "No result", "CRPS", "Skill", "In 80% interval", "Below median"]
    rows = [
        [
            own.level,
            "yes" if own.faults else "",
            f"{own.patients:,}",
            f"{own.rows_without_outcome:,}",
            figure(own.crps_mean and own.crps_mean.value),
            *map(shown, (own.crps_skill, own.coverage_80, own.below_median)),
            *(
                f"{figure(t.predicted_rate, '.0%')}, "
                f"{figure(t.observed_rate and t.observed_rate.value, '.0%')}"
                for t in own.thresholds
            ),
        ]
        for own in by_period.periods
    ]
    rates = [f"{text} predicted, seen" for text in thresholds]
    return [by_period.column, "Fault", *headers, *rates], rows
