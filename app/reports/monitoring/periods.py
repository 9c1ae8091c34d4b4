"""A report's metrics by calendar period, with a Bonferroni correction over the periods."""

from collections.abc import Iterator

import numpy as np

from app.datasets.contents import Dates
from app.reports import verdicts
from app.reports.checks import checks_of
from app.reports.findings import pit_shares
from app.reports.metrics import group_metrics
from app.reports.monitoring import FALSE_ALARM_RATE
from app.reports.monitoring.calendar import Span, divide, pending
from app.reports.monitoring.change_points import ChangePoint, find_change_point, named_faults
from app.reports.monitoring.subsets import Subsets
from app.reports.sample_warnings import MANY_MISSING
from app.reports.schema import Finding, Period, Periods, data_warning
from app.specs.outcome_spec import OutcomeSpec

_MAX_NAMED = 6


def by_period(parts: Subsets, outcome: OutcomeSpec) -> tuple[Periods, list[Finding]]:
    """Compute each period's metrics and look for a change point. The dataset must have dates."""
    dates = parts.dataset.dates
    assert dates is not None
    spans = divide(dates, parts.rows.patients)
    level = (
        FALSE_ALARM_RATE
        / verdicts.count_checks(len(outcome.assessed_thresholds()))
        / max(len(spans), 1)
    )
    periods = [_period(parts, dates, span, outcome, level) for span in spans]
    point = find_change_point(parts, dates.of_rows, spans, outcome)
    start, stop = (None if at is None else spans[at].label for at in (point or (None, None))[:2])
    table = Periods(
        column=dates.column,
        periods=periods,
        pending=pending(dates),
        slipped_in=start,
        recovered_in=stop,
    )
    return table, [*_verdict(table, point), *map(data_warning, _missing_data(table, dates))]


def _period(parts: Subsets, dates: Dates, span: Span, outcome: OutcomeSpec, level: float) -> Period:
    (rows,) = parts.take(span.holds(dates.of_rows))
    checks = checks_of(rows, outcome.assessed_thresholds())
    covered, below = pit_shares(checks.distribution) if checks.distribution else (None, None)
    return Period(
        **dict(group_metrics(rows, outcome, span.label)) | {"coverage_80": covered},
        first_day=span.start.astype("M8[D]").item(),
        last_day=(span.stop.astype("M8[D]") - 1).item(),
        rows_without_outcome=span.holds(dates.of_rows_without_outcome).sum(),
        below_median=below,
        faults=named_faults(checks, outcome, level),
    )


def _verdict(table: Periods, point: ChangePoint | None) -> Iterator[Finding]:
    periods, column = table.periods, table.column
    reported = periods[point.start : point.stop] if point else []
    if point:
        faults, then = point.change.faults, "From then on"
        if table.recovered_in:
            then = f"They recovered in about {table.recovered_in}. In between"
        text = (
            f"By {column}, there is a change point: the predictions became worse in about "
            f"{table.slipped_in}. "
        )
        text += f"{then}, taken together, {'; '.join([*faults, *point.change.loss_of_skill])}."
        if not faults:
            text += " Calibration shows no change, so the patients may only have become more alike."
        yield Finding(subject="periods", verdict="miscalibrated" if faults else None, text=text)
    if faulty := [period for period in periods if period.faults and period not in reported]:
        named = "; ".join(f"in {p.level}, {p.faults[0]}" for p in faulty[:_MAX_NAMED])
        more = f"; and in {n} more" if (n := len(faulty) - _MAX_NAMED) > 0 else ""
        lead = "Also," if point else f"By {column}, there is no lasting change. But"
        yield Finding(subject="periods", verdict="miscalibrated", text=f"{lead} {named}{more}.")
    elif len(periods) < 2:
        text = f"By {column}, the rows do not fill two periods, so no change can be looked for."
        yield Finding(subject="periods", verdict="inconclusive", text=text)
    elif not point:
        text = (
            f"By {column}, none of the {len(periods)} periods from {periods[0].first_day} to "
            f"{periods[-1].last_day} is clearly miscalibrated, and no change point was found."
        )
        yield Finding(subject="periods", verdict=None, text=text)


def _missing_data(table: Periods, dates: Dates) -> Iterator[str]:
    if waiting := [f"{name} ({n:,} rows)" for name, n in table.pending.items()]:
        more = f", and {n} earlier periods" if (n := len(waiting) - _MAX_NAMED) > 0 else ""
        yield (
            f"No result has come in for {', '.join(waiting[-_MAX_NAMED:])}{more}, so nothing is "
            "known of how the model fared then."
        )
    periods = table.periods
    shares = {p.level: p.rows_without_outcome / (p.rows + p.rows_without_outcome) for p in periods}
    if many := [f"{name} ({share:.0%})" for name, share in shares.items() if share > MANY_MISSING]:
        more = f", and {n} earlier periods" if (n := len(many) - _MAX_NAMED) > 0 else ""
        yield (
            f"Many results are missing in {', '.join(many[-_MAX_NAMED:])}{more}. Miscalibration "
            "there may come from a biased sample, and not from the model."
        )
    if n_undated := int(np.isnan(dates.of_rows).sum()):
        yield f"{n_undated:,} rows have no date in {dates.column}, so are in no period."
