"""A report's plots, as plotly figures."""

import html
from collections.abc import Sequence
from typing import Any

from app.reports import schema
from app.reports.estimates import Estimate
from app.reports.validation_schema import LeftOut

Plot = dict[str, Any]

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#b4500e", "#6b7280"
_LEGEND = {"showlegend": True, "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}}
_MAX_FEATURES_DRAWN = 20
_MAX_EFFECTS_DRAWN = 24
_MAX_PERIOD_TICKS, _LONGEST_LABEL = 6, 18


def report_plots(report: schema.Report) -> dict[str, Plot]:
    """The report's plots, keyed by the id of their element on the page."""
    plots = {}
    if report.distribution:
        plots["pit"] = _pit(report.distribution.pit_histogram)
        plots["quantiles"] = _quantiles(report.distribution.quantiles)
    if report.by_period and len(report.by_period.periods) > 1 and report.distribution:
        plots |= _periods(report.by_period.periods)
    if report.left_out and report.left_out.sites:
        plots["site-skill"] = _forest_plot(report.left_out, "crps_skill", _axis("CRPS skill"))
        plots["site-shift"] = _forest_plot(report.left_out, "shift", _axis("Shift, in SDs", ".1f"))
    if report.survival and report.survival.curve:
        plots |= _survival(report.survival.curve, report.card.outcome.unit)
    for number, cause in enumerate(report.survival.causes if report.survival else (), start=1):
        if cause.curve:
            unit = report.card.outcome.unit
            plots[f"incidence-{number}"] = _incidence(cause.curve, unit)
            plots[f"cause-brier-{number}"] = _briers(cause.curve, unit)
    for number, threshold in enumerate(report.thresholds, start=1):
        if threshold.reliability:
            plots[f"reliability-{number}"] = _reliability(threshold)
            plots[f"benefit-{number}"] = _net_benefit(threshold)
    if any(entry.crps is not None for entry in report.importance):
        plots["importance"] = _importance(report.importance[:_MAX_FEATURES_DRAWN])
    effects = report.guide.effects[:_MAX_EFFECTS_DRAWN] if report.guide else []
    largest = max((abs(size) for effect in effects for size in effect.effects), default=0)
    for number, effect in enumerate(effects, start=1):
        if effect.values:
            plots[f"effect-{number}"] = _effect(effect, 1.1 * largest + 0.01)
    return plots


def _plot(traces: list[Plot], x: Plot, y: Plot, **layout: Any) -> Plot:
    axis = {"automargin": True, "fixedrange": True, "gridcolor": "#e5e7eb", "zeroline": False}
    return {
        "data": traces,
        "layout": {
            "xaxis": axis | x,
            "yaxis": axis | y,
            "margin": {"l": 50, "r": 16, "t": 10, "b": 44},
            "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1f2937"},
            "showlegend": False,
            **layout,
        },
    }


def _axis(title: str, tickformat: str = ".0%", **more: Any) -> Plot:
    return {"title": {"text": title}, "tickformat": tickformat, **more}


def _line(x: Sequence[float], y: Sequence[float], name: str = "Ideal", dash: str = "dash") -> Plot:
    line = {"color": _GREY, "dash": dash, "width": 1.5}
    return {"x": x, "y": y, "name": name, "mode": "lines", "line": line, "hoverinfo": "skip"}


def _points(x: Sequence[float], estimates: Sequence[Estimate]) -> Plot:
    return {
        "x": x,
        "y": [estimate.value for estimate in estimates],
        "error_y": {
            "array": [None if e.high is None else e.high - e.value for e in estimates],
            "arrayminus": [None if e.low is None else e.value - e.low for e in estimates],
            "thickness": 1,
            "width": 2,
        },
        "name": "Model",
        "mode": "lines+markers",
        "marker": {"color": _BLUE, "size": 5},
    }


def _periods(periods: Sequence[schema.Period]) -> dict[str, Plot]:
    def series(name: str, metric: str, colour: str = _BLUE) -> Plot:
        known = {at: e for at, period in enumerate(periods) if (e := getattr(period, metric))}
        points = _points(list(known), list(known.values()))
        return points | {"name": name, "marker": {"color": colour, "size": 5}}

    ticks = range(0, len(periods), -(-len(periods) // _MAX_PERIOD_TICKS))
    x = {"tickvals": list(ticks), "ticktext": [periods[at].level for at in ticks]}
    ends = [0, len(periods) - 1]
    ideals = [_line(ends, [share] * 2) | {"showlegend": False} for share in (0.8, 0.5)]
    shares = [
        series("In the 80% interval", "coverage_80"),
        series("Below the median", "below_median", _ORANGE),
    ]
    return {
        "period-calibration": _plot([*ideals, *shares], x, _axis("Share of results"), **_LEGEND),
        "period-skill": _plot([series("Model", "crps_skill")], x, _axis("CRPS skill")),
    }


def _forest_plot(left_out: LeftOut, name: str, x: Plot) -> Plot:
    """One figure at each site, and below them its mean with the interval for a new site."""
    levels = (site.level for site in left_out.sites)
    short = (text if len(text) <= _LONGEST_LABEL else f"{text[:10]}…{text[-7:]}" for text in levels)
    labels = [html.escape(text, quote=False) for text in short]
    known = {at: e for at, site in enumerate(left_out.sites) if (e := getattr(site, name))}
    series = [(known, {"color": _BLUE, "size": 7, "symbol": "square"})]
    for pooled in (found for found in left_out.pooled if found.figure == name):
        low, high = pooled.prediction_interval
        new_site = Estimate(value=pooled.mean.value, low=low, high=high)
        marker = {"color": _ORANGE, "size": 9, "symbol": "diamond"}
        series.append(({len(labels): pooled.mean, len(labels) + 1: new_site}, marker))
        labels += ["On average", "At a new site"]
    traces = [_line([0, 0], [-1, len(labels)])]
    for estimates, marker in series:
        points = _points(list(estimates), list(estimates.values()))
        sideways = {"x": points["y"], "y": points["x"], "error_x": points["error_y"]}
        traces.append(sideways | {"mode": "markers", "marker": marker, "name": ""})
    y = {
        "tickvals": list(range(len(labels))),
        "ticktext": labels,
        "range": [len(labels) - 0.4, -0.6],
    }
    return _plot(traces, x, y, height=max(260, 60 + 20 * len(labels)))


def _pit(shares: Sequence[float]) -> Plot:
    n = len(shares)
    centres = [(k + 0.5) / n for k in range(n)]
    bars = {"type": "bar", "x": centres, "y": shares, "marker": {"color": _BLUE}, "name": ""}
    x = _axis("Predicted percentile of the result", range=[-0.02, 1.02])
    y = _axis("Share of results")
    return _plot([bars, _line([0, 1], [1 / n, 1 / n])], x, y, bargap=0.06)


def _quantiles(checks: Sequence[schema.QuantileCheck]) -> Plot:
    points = _points([check.level for check in checks], [check.non_exceedance for check in checks])
    x, y = _axis("Level of the predicted quantile"), _axis("Results below it")
    return _plot([_line([0, 1], [0, 1]), points], x, y)


def _time_axis(unit: str | None) -> Plot:
    return _axis(html.escape(unit or "Time", quote=False), "")


def _survival(curve: Sequence[schema.SurvivalPoint], unit: str | None) -> dict[str, Plot]:
    def complement(share: float | None) -> float | None:
        return None if share is None else 1 - share

    times = [point.time for point in curve]
    event_free = [
        Estimate(value=1 - e.value, low=complement(e.high), high=complement(e.low))
        for e in (point.observed for point in curve)
    ]
    shares = [
        _points(times, event_free) | {"name": "Observed"},
        _line(times, [1 - point.predicted for point in curve], "Predicted"),
    ]
    survival = _plot(shares, _time_axis(unit), _axis("Without the event"), **_LEGEND)
    return {"survival": survival, "brier": _briers(curve, unit)}


def _incidence(curve: Sequence[schema.SurvivalPoint], unit: str | None) -> Plot:
    times = [point.time for point in curve]
    shares = [
        _points(times, [point.observed for point in curve]) | {"name": "Observed"},
        _line(times, [point.predicted for point in curve], "Predicted"),
    ]
    return _plot(shares, _time_axis(unit), _axis("Cumulative incidence"), **_LEGEND)


def _briers(curve: Sequence[schema.SurvivalPoint], unit: str | None) -> Plot:
    times = [point.time for point in curve]
    briers = [
        _points(times, [point.brier for point in curve]),
        _line(times, [point.brier_without_features for point in curve], "No features"),
    ]
    return _plot(briers, _time_axis(unit), _axis("Brier score", ".2f"), **_LEGEND)


def _reliability(metrics: schema.ThresholdFigures) -> Plot:
    predicted = [point.predicted for point in metrics.reliability]
    observed = [point.observed for point in metrics.reliability]
    ends = [end for e in observed for end in (e.low, e.value, e.high) if end is not None]
    span = [min(predicted + ends), max(predicted + ends)]
    x, y = _axis("Predicted probability"), _axis("Observed share")
    return _plot([_line(span, span), _points(predicted, observed)], x, y)


def _net_benefit(metrics: schema.ThresholdFigures) -> Plot:
    cutoffs = [point.cutoff for point in metrics.net_benefit]
    on_all = [point.act_on_all for point in metrics.net_benefit]
    top = max(on_all[0], 0.01)
    model = _points(cutoffs, [point.model for point in metrics.net_benefit])
    defaults = [_line(cutoffs, on_all, "Act on all"), _line([0, 1], [0, 0], "Act on none", "dot")]
    x = _axis("Probability at which one would act")
    y = _axis("Net benefit", ".2f", range=[-0.15 * top, 1.15 * top])
    return _plot([model, *defaults], x, y, **_LEGEND)


def _importance(entries: Sequence[schema.Importance]) -> Plot:
    # plotly reads a few HTML tags in labels, so a feature's name is escaped.
    names = [html.escape(entry.feature, quote=False) for entry in entries]
    bars = {"type": "bar", "orientation": "h", "y": names, "x": [entry.crps for entry in entries]}
    x = _axis("Rise in CRPS when permuted", "", ticksuffix="%")
    y = {"type": "category", "autorange": "reversed", "dtick": 1}
    return _plot([bars | {"marker": {"color": _BLUE}}], x, y)


def _effect(effect: schema.Effect, y_limit: float) -> Plot:
    trace: Plot = {"x": effect.values, "y": effect.effects, "name": "", "marker": {"color": _BLUE}}
    numbers = [value for value in effect.values if isinstance(value, float)]
    if numbers:
        trace["mode"] = "lines" if len(numbers) > 2 else "lines+markers"
        is_skewed = numbers[0] > 0 and numbers[len(numbers) // 2] < numbers[-1] / 10
        x: Plot = {"type": "log", "dtick": 1} if is_skewed else {"type": "linear"}
    else:
        labels = [html.escape(str(value), quote=False) for value in effect.values]
        trace |= {"type": "bar", "x": labels}
        x = {"type": "category"}
    y = {"range": [-y_limit, y_limit], "zeroline": True, "zerolinecolor": _GREY}
    return _plot([trace], x, y, margin={"l": 30, "r": 10, "t": 6, "b": 24})
