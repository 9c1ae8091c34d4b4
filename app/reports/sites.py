"""Internal-external validation (Steyerberg and Harrell 2016): each site's figures, pooled."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from app.datasets.contents import Dataset
from app.errors import listed
from app.privacy import SMALLEST_GROUP
from app.reports.estimates import Estimate, stored
from app.reports.monitoring.change_points import named_faults
from app.reports.schema import Finding, ReportContent, data_warning
from app.reports.validation_schema import LeftOut, PooledFigure, Site, SiteThreshold
from app.reports.verdicts import SHIFT, count_checks
from app.specs.outcome_spec import OutcomeSpec
from app.tables.names import words
from engine.assessment import FEWEST_SITES, pool
from engine.kernels import Floats

_A_SITE = re.compile(
    r"\b(?:site|cent(?:er|re|ro)|hospital|clinic|facility|cohort|study|country|region|district|"
    r"inst(?:itution)?|practice|ward|lab(?:oratory)?)(?:s|id)?\b"
)
_MAX_CLUSTERS, _MANY_LEVELS = 60, 8
_ALPHA_SITES, _MAX_NAMED = 0.005, 4


class _Scale(NamedTuple):
    """An increasing map onto the scale on which a figure is about normal, and its inverse."""

    there: Callable[[Any], Any]
    back: Callable[[Any], Any]


_AS_IS, _LOGIT = _Scale(np.asarray, np.asarray), _Scale(special.logit, special.expit)
_LOG_RATIO = _Scale(lambda skill: -np.log1p(-skill), lambda log: -np.expm1(-np.maximum(log, -50)))
_OF_SITES = {"crps_skill": _LOG_RATIO, "coverage_80": _LOGIT, "shift": _AS_IS}
_OF_THRESHOLDS = {"auroc": _LOGIT, "calibration_intercept": _AS_IS, "calibration_slope": _AS_IS}


def site_figures(level: str, report: ReportContent, outcome: OutcomeSpec, n_sites: int) -> Site:
    """The headline figures of one site's own report, and its clear faults."""
    alpha = _ALPHA_SITES / n_sites / count_checks(len(report.thresholds))
    whole, checks = report.distribution, report.checks and report.checks.distribution
    intervals = {check.level: check.coverage for check in (whole.intervals if whole else ())}
    return Site(
        level=level,
        rows=report.rows,
        patients=report.patients,
        crps_mean=whole and whole.crps_mean,
        crps_skill=whole and whole.crps_skill,
        coverage_80=intervals.get(0.8),
        faults=named_faults(report.checks, outcome, alpha) if report.checks else [],
        shift=checks.shift.estimate if checks else None,
        thresholds=[
            SiteThreshold.model_validate(t, from_attributes=True) for t in report.thresholds
        ],
    )


def pool_sites(column: str, sites: Sequence[Site]) -> LeftOut:
    """Pool each figure over the sites that are large enough to show."""
    shown = [site for site in sites if site.patients >= SMALLEST_GROUP]
    pooled = [
        _pool(name, [getattr(s, name) for s in shown], scale) for name, scale in _OF_SITES.items()
    ]
    entries = [entry for site in shown for entry in site.thresholds]
    for text in dict.fromkeys(entry.threshold for entry in entries):
        for name, scale in _OF_THRESHOLDS.items():
            estimates = [getattr(entry, name) for entry in entries if entry.threshold == text]
            pooled.append(_pool(f"{text} {name}", estimates, scale))
    return LeftOut(
        column=column, sites=shown, withheld=len(sites) - len(shown), pooled=[*filter(None, pooled)]
    )


def _pool(name: str, estimates: Sequence[Estimate | None], scale: _Scale) -> PooledFigure | None:
    table = np.array([(e.low, e.value, e.high) for e in estimates if e], np.float64).reshape(-1, 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        table = scale.there(table)
    table = table[np.isfinite(table).all(axis=1) & (table[:, 0] < table[:, 2])]
    if len(table) < FEWEST_SITES:
        return None
    found = pool(table[:, 1], (table[:, 2] - table[:, 0]) / (2 * 1.96))
    return PooledFigure(
        figure=name,
        mean=stored(scale.back(np.array(found.mean))),
        tau=found.tau,
        i_squared=found.i_squared,
        p_value=found.p_value,
        prediction_interval=scale.back(np.array(found.new_site)).tolist(),
    )


def site_findings(left_out: LeftOut, n_shared: int) -> Iterator[Finding]:
    """Say how the model travels. ``n_shared`` patients have rows at more than one level."""
    column, pooled = left_out.column, {figure.figure: figure for figure in left_out.pooled}
    if skill := pooled.get("crps_skill"):
        low, high = skill.prediction_interval
        text = (
            f"This report tests the model on each {column} without training on it, so it "
            f"describes use somewhere new. The CRPS skill is then {skill.mean:.0%} on average. At "
            f"a new site or level, expect {low:z.0%} to {high:z.0%}"
        )
        if coverage := pooled.get("coverage_80"):
            text += ", and 80% intervals that cover {:.0%} to {:.0%}".format(
                *coverage.prediction_interval
            )
        text += "."
        shift, verdict = pooled.get("shift"), None
        if shift and shift.p_value < _ALPHA_SITES and shift.tau > 2 * SHIFT.most:
            verdict = "miscalibrated"
            text += (
                " The predictions are too high at some and too low at others, by more than "
                f"chance (I² {shift.i_squared:.0%}). The typical shift is {shift.tau:.2f} "
                "standard deviations of a predicted distribution, so recalibrate the model "
                "before using it anywhere new."
            )
        yield Finding(subject="left_out", verdict=verdict, text=text)
    else:
        text = (
            f"Fewer than {FEWEST_SITES} levels of {column} have {SMALLEST_GROUP} patients or "
            "more, so performance at a new site or level cannot be estimated."
        )
        yield Finding(subject="left_out", verdict="inconclusive", text=text)
    yield from _single_sites(left_out)
    if n_shared:
        text = (
            f"{n_shared:,} patients have rows at more than one {column}, so they were in training "
            "too. These figures are therefore too optimistic for new patients."
        )
        yield Finding(subject="data", verdict="inconclusive", text=text)


def _single_sites(left_out: LeftOut) -> Iterator[Finding]:
    if faulty := [site for site in left_out.sites if site.faults]:
        named = "; ".join(f"at {site.level}, {site.faults[0]}" for site in faulty[:_MAX_NAMED])
        more = f"; and at {n} more" if (n := len(faulty) - _MAX_NAMED) > 0 else ""
        text = f"By {left_out.column}: {named}{more}."
        yield Finding(subject="left_out", verdict="miscalibrated", text=text)
    texts = []
    if left_out.pooled and (
        absent := [s.level for s in left_out.sites if not (s.shift and s.crps_skill)]
    ):
        texts.append(
            f"The pooled figures leave out {listed(absent)}, where some cannot be estimated, as "
            "when no patient had the event. So the model may do worse at a new site than they "
            "suggest."
        )
    if left_out.withheld:
        texts.append(
            f"{left_out.withheld:,} levels have under {SMALLEST_GROUP} patients, and are not shown."
        )
    yield from map(data_warning, texts)


def advise_leaving_out(dataset: Dataset) -> Iterator[Finding]:
    """Suggest internal-external validation if a feature identifies a few large clusters."""
    clusters = {
        feature.name: (feature, codes)
        for j, feature in enumerate(dataset.features)
        if not feature.history and (codes := _clusters(dataset.X[:, j], dataset)) is not None
    }
    signatures = [codes.tobytes() for _, codes in clusters.values()]
    strengths = {}
    for name, (feature, codes) in clusters.items():
        n_clusters, (low, high) = int(codes.max()) + 1, feature.training_range or (0, 0)
        is_measured = (
            bool(feature.grid)
            and not feature.levels
            and n_clusters >= 5
            and not _are_round(low, high, n_clusters)
        )
        signs = (
            bool(_A_SITE.search(words(name))),
            signatures.count(codes.tobytes()) > 1,
            bool(feature.levels) and n_clusters >= _MANY_LEVELS,
            is_measured,
        )
        if any(signs):
            strengths[name] = signs, n_clusters
    if strengths:
        name = max(strengths, key=strengths.__getitem__)
        text = (
            f"{name} divides the patients into {strengths[name][1]} groups. If those are sites, "
            "these figures hold only for them. To see how the model would do at a new site, run "
            f"`wrf evaluate` with `--leave-out {name}`."
        )
        yield Finding(subject="sites", verdict=None, text=text)


def _clusters(values: Floats, dataset: Dataset) -> Any:
    """Number a feature's values in order of appearance, if each holds many whole patients."""
    if len(np.unique(values[:2000])) > _MAX_CLUSTERS:
        return None
    _, firsts, index, counts = np.unique(values, True, True, True)
    patients = dataset.observations.patients.astype(np.int64)
    sizes = np.bincount(np.unique(patients * len(counts) + index) % len(counts))
    is_whole = sizes.sum() <= 1.05 * dataset.summary.n_patients
    if (
        FEWEST_SITES <= len(counts) <= _MAX_CLUSTERS
        and is_whole
        and np.median(sizes) >= SMALLEST_GROUP
    ):
        return np.argsort(np.argsort(firsts))[index]
    return None


def _are_round(low: float, high: float, n_values: int) -> bool:
    """Whether a range is of a count or a scale, whose few values are no sign of clusters."""
    return any(
        (low * k) % 1 == (high * k) % 1 == 0 and (high - low) * k <= 3 * n_values
        for k in (1, 2, 0.2, 0.1)
    )
