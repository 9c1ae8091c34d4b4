"""Reports and comparisons, in the terminal."""

from app.cli.terminal import say, show_table
from app.reports.comparison import Comparison, Paired, Side
from app.reports.schema import Report
from app.specs.history_spec import HORIZON
from app.web.figures import figure, heading, period_table, site_table

_MAX_FEATURES_SHOWN = 5


def show_report(report: Report) -> None:
    """Print a report's findings and main metrics."""
    say(f"{report.model} version {report.version}: {report.method}, report {report.id}")
    rows = f"landmarks of {report.patients:,} patients in" if report.data.landmarks else "rows of"
    say(
        f"{report.rows:,} {rows} {report.data.file}. The figures in brackets are 95% confidence "
        "intervals.\n"
    )
    for finding in report.findings:
        say(f"[{heading(finding)}] {finding.text}" if finding.verdict else finding.text)
    if whole := _distribution_metrics(report):
        say()
        show_table(["Whole distribution", ""], whole.items())
    if thresholds := report.thresholds:
        say()
        figures = [
            ["Events, non-events", *(f"{t.events:,}, {t.non_events:,}" for t in thresholds)],
            ["Brier score", *(figure(t.brier, ".3f") for t in thresholds)],
            ["Brier skill", *(figure(t.brier_skill, ".0%") for t in thresholds)],
            ["AUROC", *(figure(t.auroc, ".3f") for t in thresholds)],
            ["Intercept", *(figure(t.calibration_intercept, ".2f") for t in thresholds)],
            ["Slope", *(figure(t.calibration_slope, ".2f") for t in thresholds)],
        ]
        show_table(["Threshold", *(t.threshold for t in thresholds)], figures)
    for entry in (entry for entry in report.thresholds if entry.operating_points):
        point = min(entry.operating_points, key=lambda point: abs(point.share_flagged.value - 0.1))
        say(
            f"Flagging patients whose P({entry.threshold}) is at least {100 * point.cutoff:.4g}% "
            f"selects {point.share_flagged.value:.0%} of them, with a sensitivity of "
            f"{figure(point.sensitivity, '.0%')} and a PPV of {figure(point.ppv, '.0%')}."
        )
    _show_subgroups(report)
    if report.left_out and report.left_out.sites:
        say()
        show_table(*site_table(report.left_out))
    if report.by_period and report.by_period.periods:
        say()
        show_table(*period_table(report.by_period))
    if leading := [entry for entry in report.importance if entry.crps][:_MAX_FEATURES_SHOWN]:
        names = ", ".join(f"{entry.feature} {entry.crps:+.1f}%" for entry in leading)
        say(f"\nImportance (the rise in CRPS when a feature is permuted): {names}")
    for best in (candidate for candidate in report.tuning if candidate.chosen):
        keys = best.model_dump(exclude={"score", "chosen", "blend", "cause"}, exclude_none=True)
        chosen = ", ".join(f"{key}={value}" for key, value in keys.items())
        n_tried = sum(candidate.cause == best.cause for candidate in report.tuning)
        lead = f"For {best.cause}, tuning" if best.cause else "Tuning"
        say(f"{lead} chose {chosen} among {n_tried} candidates.")
        if best.blend:
            say(
                "A forest without the regression (the guide) is blended in, with a share of "
                f"{best.blend['share']:.0%}."
            )
    if scores := report.tuning_summary:
        named = {"guide alone": scores.guide_alone, "forest alone": scores.forest_alone}
        others = [
            f"the {name} has {score:.4f}" for name, score in named.items() if score is not None
        ]
        say(
            "The out-of-bag CRPS on the rank scale (lower is better) is "
            f"{'; '.join([f'{scores.chosen:.4f}', *others])}."
        )


def _show_subgroups(report: Report) -> None:
    gains = {entry.horizon: entry.skill for entry in report.carried_forward}
    for by in (by for by in report.subgroups if by.groups):
        is_horizon = by.column == HORIZON and bool(gains or report.data.landmarks)
        headers = ["Horizon" if is_horizon else by.column, "Patients", "CRPS skill", "80% coverage"]
        rows = []
        for group in by.groups:
            shares = [group.crps_skill, group.coverage_80, *[gains.get(group.level)] * is_horizon]
            rows.append([group.level, f"{group.patients:,}", *(figure(e, ".0%") for e in shares)])
        say()
        show_table([*headers, *["Gain over the last result"] * is_horizon], rows)


def show_others(reports: list[Report]) -> None:
    """Print a list of a model's other reports."""
    if reports:
        say()
        rows = [(r.id, r.version, r.method, r.data.file, r.created_at) for r in reports]
        show_table(["Earlier reports (--id)", "Version", "Method", "Data", "Created"], rows)


def show_comparison(comparison: Comparison) -> None:
    """Print two versions as two columns."""
    first, second = map(_comparison_column, comparison.versions)
    numbers = [side.info.version for side in comparison.versions]
    rows = [(name, first.get(name), second.get(name)) for name in first | second]
    show_table(["", *(f"Version {number}" for number in numbers)], rows)
    if comparison.paired:
        _show_paired(comparison.paired, *numbers)
    else:
        say("\nEach version's figures are from its own training data. Give DATA to compare fairly.")


def _show_paired(paired: Paired, first: int, second: int) -> None:
    rows = f"{paired.data.rows_used:,} rows of {paired.data.file}"
    say(f"\nMean CRPS on {rows}, in {paired.score_unit}:")
    for number, crps in zip((first, second), paired.crps, strict=True):
        say(f"  Version {number}: {figure(crps)}")
    side = paired.crps_difference.side_of(0) if paired.crps_difference else 0
    verdict = f"Version {first if side > 0 else second} is" if side else "Neither is clearly"
    difference = figure(paired.crps_difference)
    say(f"  Version {second} minus version {first}: {difference}. {verdict} better.")
    for warning in paired.cautions:
        say(warning)


def _distribution_metrics(report: Report) -> dict[str, str]:
    if (overall := report.distribution) is None:
        return {}
    metrics = {f"Mean CRPS, {overall.score_unit}": figure(overall.crps_mean)}
    metrics["CRPS skill"] = figure(overall.crps_skill, ".1%")
    for check in overall.intervals:
        among = (
            f", among the {check.patients:,} patients whose interval is not censored"
            if check.patients
            else ""
        )
        metrics[f"{check.level:.0%} intervals cover"] = figure(check.coverage, ".1%") + among
    if times := report.survival:
        metrics["Events, censored"] = f"{times.events:,}, {times.censored:,}"
        for cause in times.causes:
            metrics[f"{cause.cause}: events"] = f"{cause.events:,}"
            metrics[f"{cause.cause}: integrated Brier score"] = figure(
                cause.integrated_brier, ".3f"
            )
        metrics["Concordance"] = figure(times.concordance, ".3f")
        metrics["Integrated Brier score"] = figure(times.integrated_brier, ".3f")
        metrics["D-calibration, p"] = figure(times.d_calibration_p_value, ".2f")
    return metrics


def _comparison_column(side: Side) -> dict[str, object]:
    info, data = side.info, side.info.lineage.data
    facts: dict[str, object] = {
        "Aliases": ", ".join(info.aliases),
        "Created": info.lineage.created_at,
        "Data": f"{data.rows_used:,} rows of {data.file} ({data.sha256[:8]})",
        "Features": ", ".join(feature.name for feature in info.features),
        **{key: value for key, value in info.parameters.items() if value is not None},
    }
    if report := side.report:
        facts |= {"Assessed": report.method, **_distribution_metrics(report)}
        for t in report.thresholds:
            facts[f"P({t.threshold}) Brier score"] = figure(t.brier, ".3f")
            facts[f"P({t.threshold}) slope"] = figure(t.calibration_slope, ".2f")
    return facts
