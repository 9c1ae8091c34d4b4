"""Reports on forecasts whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from app.reports.checks import compute_checks
from app.reports.findings import find
from app.reports.metrics import compute_metrics
from app.reports.rows import GridPredictions, ScoredRows, group_by
from app.specs.outcome_spec import OutcomeSpec
from app.tables.names import Levels
from engine.assessment import Events, ScoredRange
from engine.assessment.row_scores import ScoringOptions, score_rows
from engine.data.observations import observe
from engine.data.outcome import Outcome
from engine.predicting.distributions import Distributions
from engine.predicting.weights import Weights

GRID = np.arange(-70, 71) / 10


def assess(n=4000, shift=0.0, spread=1.0, limit=None, threshold="<=0", subgroups=None, seed=0):
    """Y is N(x, 1) on a grid. The forecast is N(x + shift, spread)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = np.clip(np.round(x + rng.normal(size=n), 1), -7, 7)
    values, sides, observed = GRID, np.zeros(len(GRID), np.int8), observe(y, np.zeros(n, np.int8))
    edges = GRID[:-1] + 0.05
    if limit is not None:
        values, edges = np.r_[limit, GRID[limit <= GRID]], edges[edges > limit - 0.1]
        sides = np.r_[-1, np.zeros(len(values) - 1)].astype(np.int8)
        observed = observe(np.maximum(y, limit), -(y < limit).astype(np.int8))
    mass = np.diff(stats.norm.cdf(edges, (x + shift)[:, None], np.c_[spread]), prepend=0, append=1)
    labels = np.tile(np.arange(len(values), dtype=np.uint32), n)
    weights = Weights(np.arange(n + 1) * len(values), labels, mass.ravel(), np.ones(n))
    outcome = Outcome(values.copy(), sides, labels)
    outcome.values.flags.writeable = outcome.censoring.flags.writeable = False

    spec, scale = (
        OutcomeSpec(column="y", thresholds=[threshold]),
        ScoredRange.identified_by([observed]),
    )
    (parsed,) = spec.parsed_thresholds()
    options = ScoringOptions(scale, np.array([parsed.value]), np.array([parsed.is_strict]))
    scores = score_rows(
        Distributions(outcome, weights, weights.values),
        scale.positions(outcome),
        observed,
        options,
    )
    occurred = np.c_[y < parsed.value if parsed.is_strict else y <= parsed.value]
    events = Events(occurred, np.ones((n, 1)), np.ones((n, 1), bool), np.ones((n, 1), bool))
    rows = ScoredRows(
        scores, GridPredictions(scores.cdf, scores.incidences), observed, events, options
    )
    groupings = [group_by(*column, rows.patients) for column in (subgroups or {}).items()]
    figures = compute_metrics(rows, spec, groupings)
    found = find(figures, compute_checks(rows, [parsed], groupings))
    return figures, {finding.subject: finding for finding in found}


def test_a_true_model_is_calibrated_and_has_its_known_scores():
    figures, findings = assess()
    whole, (threshold,) = figures.distribution, figures.thresholds
    assert findings["distribution"].verdict == findings["<=0"].verdict == "calibrated"
    assert whole.crps_mean.low < 1 / np.sqrt(np.pi) < whole.crps_mean.high
    assert whole.crps_skill.value == pytest.approx(1 - np.sqrt(0.5), abs=0.02)
    for check in whole.intervals:
        assert check.coverage.value == pytest.approx(check.level, abs=0.02)
        assert check.median_width == pytest.approx(
            2 * stats.norm.isf((1 - check.level) / 2), abs=0.1
        )
    for check in whole.quantiles:
        assert check.pinball_loss.value == pytest.approx(
            stats.norm.pdf(stats.norm.ppf(check.level)), rel=0.08
        )
    assert threshold.brier.value == pytest.approx(1 / 6, abs=0.01)
    assert sum(point.rows for point in threshold.reliability) == 4000
    for point in threshold.reliability:
        assert point.observed.value == pytest.approx(point.predicted, abs=0.07)
    at_even_odds = next(point for point in threshold.net_benefit if point.cutoff == 0.5)
    assert at_even_odds.act_on_all == pytest.approx(
        (threshold.events - threshold.non_events) / 4000
    )
    assert at_even_odds.model.value == pytest.approx(0.25 + at_even_odds.act_on_all / 2, abs=0.02)


def test_a_true_model_with_83_percent_below_the_limit_looks_calibrated():
    figures, findings = assess(limit=1.4, threshold="<1.4")
    whole = figures.distribution
    assert whole.share_scored == pytest.approx(0.17, abs=0.015)
    assert findings["distribution"].verdict == findings["<1.4"].verdict == "calibrated"
    assert whole.pit_histogram == pytest.approx([0.05] * 20, abs=0.01)
    assert (
        whole.cramer_von_mises_randomised < 0.74 < whole.cramer_von_mises
    )  # the 1% critical value
    assert [check.coverage.value for check in whole.intervals] == pytest.approx(
        [0.5, 0.8, 0.9, 0.95], abs=0.015
    )
    assert {check.median_width for check in whole.intervals} == {None}


@pytest.mark.parametrize(
    ("forecast", "of_distribution", "of_threshold"),
    [
        ({"shift": 0.4}, "run too high", "runs too low"),
        ({"shift": -0.4}, "run too low", "runs too high"),
        ({"spread": 0.6}, "overconfident", "overconfident"),
        ({"spread": 1.6}, "underconfident", "underconfident"),
        ({"shift": 0.5, "limit": 1.4, "threshold": ">=1.4"}, "run too high", "runs too high"),
    ],
)
def test_a_shifted_or_overconfident_model_is_reported_as_such(
    forecast, of_distribution, of_threshold
):
    whole, _, threshold = assess(**forecast)[1].values()
    assert whole.verdict == threshold.verdict == "miscalibrated"
    assert of_distribution in whole.text
    assert of_threshold in threshold.text


def test_a_small_sample_is_too_small_to_tell_and_rarely_a_false_alarm():
    reports = [assess(n=150, seed=seed) for seed in range(60)]
    verdicts = [
        found[subject].verdict for _, found in reports for subject in ("distribution", "<=0")
    ]
    assert "calibrated" not in verdicts
    assert verdicts.count("inconclusive") >= 0.95 * len(verdicts)
    figures, findings = reports[0]
    assert figures.thresholds[0].too_few
    assert "A precise calibration curve needs" in findings["<=0"].text


def test_a_threshold_without_events_has_no_slope_or_auroc():
    (threshold,) = assess(n=200, threshold="<-6.5")[0].thresholds
    assert (threshold.events, threshold.auroc, threshold.calibration_slope) == (0, None, None)


def test_very_small_groups_are_withheld_and_many_numbers_become_quartiles():
    site = Levels(np.repeat([0, 1, 2, np.nan], [300, 19, 61, 20]), ["Big", "Tiny", "Small"])
    age = Levels(np.arange(400.0) % 100, [str(year) for year in range(100)])
    figures, _ = assess(n=400, subgroups={"site": site, "age": age})
    by_site, by_age = figures.subgroups
    assert [(group.level, group.rows) for group in by_site.groups] == [
        ("Big", 300),
        ("Small", 61),
        ("(missing)", 20),
    ]
    assert by_site.withheld == 1
    assert "Tiny" not in figures.model_dump_json()
    assert [group.level for group in by_age.groups] == ["<=24", ">24 to 49", ">49 to 74", ">74"]
    overall = np.mean([group.crps_mean.value for group in by_age.groups])
    assert overall == pytest.approx(figures.distribution.crps_mean.value)


def test_results_that_are_nearly_all_tied_are_too_few_to_tell():
    assert assess(limit=3.5)[1]["distribution"].verdict == "inconclusive"


def test_coverage_is_judged():
    figures, findings = assess(n=500, spread=1.18)
    assert figures.distribution.intervals[1].coverage.value == pytest.approx(0.87, abs=0.025)
    assert "too wide" in findings["distribution"].text


def test_coverage_is_judged_by_subgroup():
    site = np.arange(2000) % 2
    subgroups = {"site": Levels(1.0 * site, ["A", "B"])}
    figures, findings = assess(n=2000, spread=np.where(site, 0.79, 1.53), subgroups=subgroups)
    coverages = [group.coverage_80.value for group in figures.subgroups[0].groups]
    assert coverages == pytest.approx([0.95, 0.69], abs=0.025)
    assert findings["distribution"].verdict == "miscalibrated"
    assert "too wide (underconfident) where site is A" in findings["subgroups"].text
    assert "too narrow (overconfident) where site is B" in findings["subgroups"].text
