"""A report, period by period. The periods share one chance of a false alarm."""

from collections.abc import Iterator

import numpy as np

from app.datasets.contents import Dates
from app.reports import schema, verdicts
from app.reports.checks import checks_of
from app.reports.findings import shares_of
from app.reports.metrics import group_metrics
from app.reports.monitoring import FALSE_ALARM_RATE
from app.reports.monitoring.calendar import Span, divide
from app.reports.monitoring.change_points import ChangePoint, find_change_point, named_faults
from app.reports.monitoring.subsets import Subsets
from app.reports.sample_warnings import MANY_MISSING
from app.reports.schema import Finding
from app.specs.spec import OutcomeSpec

_MOST_NAMED = 6


def by_period(parts: Subsets, outcome: OutcomeSpec) -> tuple[schema.Periods, list[Finding]]:
    """The figures of each period, and what they say. The dataset must have dates."""
    dates = parts.dataset.dates
    assert dates is not None
    spans = divide(dates, parts.rows.patients)
    level = FALSE_ALARM_RATE / verdicts.count_checks(len(outcome.thresholds)) / max(len(spans), 1)
    periods = [_period(parts, dates, span, outcome, level) for span in spans]
    slip = find_change_point(parts, dates.of_rows, spans, outcome)
    start, stop = (None if at is None else spans[at].label for at in (slip or (None, None))[:2])
    figures = schema.Periods(
        column=dates.column, periods=periods, slipped_in=start, recovered_in=stop
    )
    return figures, [*_verdict(figures, slip), *_gaps(periods, dates)]


def _period(
    parts: Subsets, dates: Dates, span: Span, outcome: OutcomeSpec, level: float
) -> schema.Period:
    (own,) = parts.take(span.holds(dates.of_rows))
    checks = checks_of(own, outcome.parsed_thresholds())
    covered, below = shares_of(checks.distribution) if checks.distribution else (None, None)
    return schema.Period(
        **dict(group_metrics(own, outcome, span.label)) | {"coverage_80": covered},
        first_day=span.start.astype("M8[D]").item(),
        last_day=(span.stop.astype("M8[D]") - 1).item(),
        rows_without_outcome=span.holds(dates.of_rows_without_outcome).sum(),
        below_median=below,
        faults=named_faults(checks, outcome, level),
    )


def _verdict(figures: schema.Periods, slip: ChangePoint | None) -> Iterator[Finding]:
    periods, column = figures.periods, figures.column
    told = periods[slip.start : slip.stop] if slip else []
    if slip:
        then = "From then on"
        if figures.recovered_in:
            then = f"From about {figures.recovered_in} that no longer shows. In between"
        how = "; ".join([*slip.how.faults, *slip.how.loss_of_skill])
        text = (
            f"By {column}, the model slipped in about {figures.slipped_in}. {then}, taken "
            f"together, {how}."
        )
        if not slip.how.faults:
            text += " Calibration shows no change, so the patients may only have become more alike."
        yield Finding(
            subject="periods", verdict="miscalibrated" if slip.how.faults else None, text=text
        )
    if faulty := [own for own in periods if own.faults and own not in told]:
        named = "; ".join(f"in {own.level}, {own.faults[0]}" for own in faulty[:_MOST_NAMED])
        more = f"; and in {n} more" if (n := len(faulty) - _MOST_NAMED) > 0 else ""
        lead = "Also," if slip else f"By {column}, no lasting slip shows. But"
        yield Finding(subject="periods", verdict="miscalibrated", text=f"{lead} {named}{more}.")
    elif len(periods) < 2:
        text = f"By {column}, the rows do not fill two periods, so no change can be looked for."
        yield Finding(subject="periods", verdict="inconclusive", text=text)
    elif not slip:
        text = (
            f"By {column}, none of the {len(periods)} periods from {periods[0].first_day} to "
            f"{periods[-1].last_day} shows a fault of its own, and no slip over time shows."
        )
        yield Finding(subject="periods", verdict=None, text=text)


def _gaps(periods: list[schema.Period], dates: Dates) -> Iterator[Finding]:
    shares = {
        own.level: own.rows_without_outcome / (own.rows + own.rows_without_outcome)
        for own in periods
    }
    texts = []
    if many := [f"{name} ({share:.0%})" for name, share in shares.items() if share > MANY_MISSING]:
        more = f", and {n} earlier periods" if (n := len(many) - _MOST_NAMED) > 0 else ""
        texts.append(
            f"Many results are missing in {', '.join(many[-_MOST_NAMED:])}{more}. A fault there "
            "may be one of the sample, and not of the model."
        )
    if n_undated := int(np.isnan(dates.of_rows).sum()):
        texts.append(f"{n_undated:,} rows have no date in {dates.column}, so are in no period.")
    for text in texts:
        yield Finding(subject="data", verdict="inconclusive", text=text)
