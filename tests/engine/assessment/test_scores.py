import numpy as np
import pytest
import scoringrules
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.metrics import roc_auc_score

from engine import WilcoxonForest
from engine.assessment import CensoringModel, ScoredRange, calibration, held_out, ipcw
from engine.assessment.cluster_robust import ClusteredSample
from engine.assessment.row_scores import ScoringOptions, marginal_crps
from engine.assessment.run_lengths import EventRuns
from engine.base import fitted
from engine.data.observations import observe
from engine.data.parameters import Parameters, SearchSpace
from tests.engine.samples import censor, cohort_of, mixed

NO_THRESHOLDS = (np.empty(0), np.empty(0, bool))


def out_of_bag_scores(forest, scored_range):
    options = ScoringOptions(scored_range, *NO_THRESHOLDS)
    return held_out.score_out_of_bag(
        fitted(forest).predictor, fitted(forest).out_of_bag(), options, 1
    )


def ensemble_crps(y, members, weights):
    members = np.broadcast_to(members, weights.shape)
    return scoringrules.crps_ensemble(y, members, ens_w=weights, estimator="nrg", backend="numpy")


def test_crps_and_pit_agree_with_scoringrules_and_the_weights():
    X, y = mixed(0, n=120)
    forest = WilcoxonForest(40).fit(X, y)
    weights, scores = forest.weights(None).toarray(), out_of_bag_scores(forest, ScoredRange())
    assert_allclose(scores.crps, ensemble_crps(y, y, weights))
    assert_allclose(scores.pit[:, 0], (weights * (y < y[:, None])).sum(axis=1), atol=1e-12)
    assert_allclose(scores.pit[:, 1], (weights * (y <= y[:, None])).sum(axis=1), atol=1e-12)
    assert_allclose(marginal_crps(y), ensemble_crps(y, y, np.full((120, 120), 1 / 120)))


@pytest.mark.parametrize("block_size", [1, 3])
def test_scores_do_not_depend_on_the_size_of_a_block(block_size):
    X, y = mixed(0, n=1100)
    forest = WilcoxonForest(30).fit(X, y, groups=np.arange(1100) // 3)
    whole = out_of_bag_scores(forest, ScoredRange())
    fitted(forest).predictor.block_size = block_size
    for found, expected in zip(out_of_bag_scores(forest, ScoredRange()), whole, strict=True):
        assert_array_equal(found, expected)


def test_with_limits_the_crps_is_the_brier_score_integrated_over_the_identified_range():
    X, y = mixed(1, n=150)
    y, censoring = censor(2**y, np.random.default_rng(0).choice([0.3, 1.5], 150), 20)
    forest = WilcoxonForest(40).fit(X, y, censoring=censoring)
    scored_range = ScoredRange(1.5, 20, is_log10=True)
    edges = np.array([1.5, 2, 4, 8, 16, 20])
    events = (y[:, None] <= edges[:-1]) & (censoring[:, None] != 1)
    expected = (forest.predict_cdf(None, edges[:-1]) - events) ** 2 @ np.diff(np.log10(edges))
    assert_allclose(out_of_bag_scores(forest, scored_range).crps, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"<2": 50, ">8": 50}, (2, 8)),
        ({"<2": 50, "<7": 1, ">3": 1}, (2, np.inf)),
        ({"<1": 1, "<2": 50}, (2, np.inf)),
        ({"<1": 25, "<2": 25}, (1, np.inf)),
        ({}, (-np.inf, np.inf)),
    ],
)
def test_the_scored_range_ends_where_few_rows_are_uncensored(limits, expected):
    texts = np.repeat(list(limits), list(limits.values())).tolist()
    values = [*(float(text[1:]) for text in texts), *np.linspace(2, 8, 100)]
    censoring = np.array([*(1 if text[0] == ">" else -1 for text in texts), *[0] * 100], np.int8)
    assert ScoredRange.identified_by([observe(np.array(values), censoring)])[:2] == expected


def test_cramer_von_mises_agrees_with_scipy():
    values = np.random.default_rng(0).beta(2, 3, 200)
    assert calibration.cramer_von_mises(values) == pytest.approx(
        stats.cramervonmises(values, "uniform").statistic
    )


@pytest.fixture
def forecasts():
    rng = np.random.default_rng(0)
    logits = rng.normal(size=600).round(1)
    events = (rng.random(600) < special.expit(0.4 + 0.7 * logits)).astype(float)
    return special.expit(logits), events, rng.integers(0, 150, 600), rng.uniform(1, 3, 600)


def test_intercept_and_slope_and_their_clustered_errors_agree_with_statsmodels(forecasts):
    probabilities, events, patients, _ = forecasts
    logits, sample = special.logit(probabilities), ClusteredSample(patients)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": patients, "use_correction": False}}
    models = [
        sm.GLM(events, np.ones(600), sm.families.Binomial(), offset=logits),
        sm.GLM(events, sm.add_constant(logits), sm.families.Binomial()),
    ]
    n = sample.n_patients
    for found, model in zip(sample.calibration(probabilities, events), models, strict=True):
        fit = model.fit(**clustered)
        half = stats.t.ppf(0.975, n - 1) * fit.bse[-1] * np.sqrt(n / (n - 1))
        assert_allclose(found, fit.params[-1] + np.array([0, -half, half]), atol=1e-6)


def test_auroc_agrees_with_scikit_learn_and_its_interval_with_a_bootstrap(forecasts):
    probabilities, events, patients, weights = forecasts
    found = ClusteredSample(patients, weights).auroc(probabilities, events)
    assert found.value == pytest.approx(roc_auc_score(events, probabilities, sample_weight=weights))
    draws = np.random.default_rng(1).multinomial(150, np.full(150, 1 / 150), 400)
    areas = [
        roc_auc_score(events, probabilities, sample_weight=weights * d[patients]) for d in draws
    ]
    assert found.high - found.low == pytest.approx(2 * 1.96 * np.std(areas), rel=0.15)


def test_a_proportion_has_wilsons_interval():
    events = np.arange(80) < 9
    expected = stats.binomtest(9, 80).proportion_ci(method="wilson")
    assert_allclose(
        ClusteredSample(np.arange(80)).proportion(events * 1.0), [9 / 80, *expected], atol=1e-3
    )


def test_copies_of_a_patients_row_narrow_no_interval(forecasts):
    def estimates(p, events, patients):
        sample, losses = ClusteredSample(patients), (p - events) ** 2
        return [
            sample.mean(losses),
            sample.proportion(events),
            sample.skill(losses, (events.mean() - events) ** 2),
            sample.auroc(p, events),
            *sample.calibration(p, events),
        ]

    once = (*forecasts[:2], np.arange(600))
    assert_allclose(estimates(*(part.repeat(5) for part in once)), estimates(*once), atol=1e-4)


def test_intervals_of_skill_and_of_the_median_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        x, noise = rng.normal(size=(2, 300))
        sample, y = ClusteredSample(np.arange(300)), x + noise
        skill = sample.skill(scoringrules.crps_normal(y, x, 1, backend="numpy"), marginal_crps(y))
        median = sample.median(y)
        covered.append([skill.low < 1 - 0.5**0.5 < skill.high, median.low < 0 < median.high])
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def test_separation_gives_no_slope():
    probabilities = np.linspace(0.1, 0.9, 40)
    assert np.isnan(
        ClusteredSample(np.arange(40)).calibration(probabilities, probabilities > 0.5)[1].value
    )


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("high_limit_shares", [(0.5, 0.5), (0.1, 0.6), (0, 1)])
def test_results_that_a_limit_hides_do_not_bias_the_event_rate(side, high_limit_shares):
    rng = np.random.default_rng(0)
    site, noise = rng.integers(0, 2, 8000), rng.normal(size=8000)
    y = np.exp(4 + site + 2 * rng.normal(size=8000))
    limits = np.where(rng.random(8000) < np.take(high_limit_shares, site), 400, 20)
    values, censoring = censor(y, lower=limits)
    cohort = cohort_of(np.column_stack([site, noise]), -side * values, censoring=-side * censoring)
    events = CensoringModel(cohort, 1).threshold_events(np.array([-side * 80]), side < 0)
    occurred, weights, is_known, is_covered = events.take(np.s_[:, 0])
    is_under = occurred if side < 0 else 1 - occurred

    is_assessable = np.take(high_limit_shares, site) < 1
    truth, is_decided = np.mean(y[is_assessable] < 80), (censoring == 0) | (values < 80)
    assert (is_known == is_decided).all()
    assert (is_covered == is_assessable).all()
    assert not weights[~is_assessable].any()
    assert np.average(is_under, weights=weights) == pytest.approx(truth, abs=0.015)
    assert np.mean(y[is_decided] < 80) < truth - 2 * 0.015  # Dropping hidden rows would fail.


@pytest.mark.parametrize("rows_at_once", [37, 20_000])
def test_the_integrated_brier_score_is_the_same_in_parts(monkeypatch, rows_at_once):
    monkeypatch.setattr(ipcw, "_ROWS_AT_ONCE", rows_at_once)
    rng = np.random.default_rng(0)
    site = rng.integers(0, 2, 900)
    y, censoring = censor(rng.exponential(size=900), upper=rng.uniform(0, 1 + 3 * site))
    forest = WilcoxonForest(30).fit(site[:, None], y, censoring=censoring)
    model = fitted(forest)
    options = ScoringOptions.for_crps(model.cohort.observations)
    scores = held_out.score_out_of_bag(model.predictor, model.out_of_bag(), options, 1)
    weights = ipcw.ipcw_weights(model.censoring_model, options, scores)

    assert model.censoring_model.forests.by_side
    occurred, by_cell, *_ = model.censoring_model.threshold_events(options.grid.midpoints, False)
    expected = (by_cell * (scores.cdf.astype(float) - occurred) ** 2) @ options.grid.widths
    assert_allclose(weights.crps(scores.cdf, options.grid.widths), expected, rtol=1e-12)
    assert_allclose(weights.marginal_cdf(), np.average(occurred, 0, by_cell), rtol=1e-12)
    of_site, is_in = weights.take(site == 1), site == 1
    assert_allclose(of_site.crps(scores.cdf[is_in], options.grid.widths), expected[is_in])
    assert_allclose(of_site.marginal_cdf(), np.average(occurred[is_in], 0, by_cell[is_in]))


@pytest.mark.parametrize("n_cells", [0, 1, 95, 255, 256, 300])
def test_run_length_encoding_loses_no_event_or_weight(n_cells):
    rng = np.random.default_rng(0)
    is_new = rng.random((50, n_cells)) < np.linspace(0, 1, 50)[:, None]
    weights = np.cumsum(is_new * rng.random(is_new.shape), axis=1)
    occurred = np.arange(n_cells) >= rng.integers(0, n_cells + 1, (50, 1))
    blocks = [(occurred[at], weights[at]) for at in np.s_[:7, 7:7, 7:]]
    runs, rows = EventRuns.encode(blocks), rng.integers(0, 50, 200)
    for cells in np.s_[:, 40:41]:
        found = runs.decode(rows, cells)
        assert np.array_equal(found[0], occurred[rows, cells])
        assert np.array_equal(found[1], weights[rows, cells])
    assert len(runs.weights) <= is_new.sum() + 2 * 50


def test_cross_validation_scores_each_row_by_the_other_patients_alone():
    y = np.random.default_rng(0).normal(size=12)
    patients = np.array([3, 1, 2, 0] * 3)
    cohort = cohort_of(np.zeros((12, 1)), y, groups=patients)
    scores = held_out.cross_validate(
        cohort, SearchSpace(Parameters(5)), 4, ScoringOptions(ScoredRange(), *NO_THRESHOLDS), 2
    )
    assert_allclose(scores.crps, ensemble_crps(y, y, (patients != patients[:, None]) / 9))


def test_under_late_entry_the_reference_is_kaplan_meier_given_each_rows_entry():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 1, 400) * (rng.random(400) < 0.6)
    y, censoring = censor(entry + rng.exponential(size=400), upper=entry + rng.uniform(0, 3, 400))
    model = fitted(
        WilcoxonForest(30).fit(rng.random((400, 1)), y, censoring=censoring, entry=entry)
    )
    options = ScoringOptions.for_crps(model.cohort.observations)
    scores = held_out.score_out_of_bag(model.predictor, model.out_of_bag(), options, 1)
    weights, grid = ipcw.ipcw_weights(model.censoring_model, options, scores), options.grid

    events = y[censoring == 0]
    hazards = 1 / ((entry[:, None] < events) & (events <= y[:, None])).sum(axis=0)
    is_passed = (entry[:, None, None] < events) & (events <= grid.midpoints[:, None])
    given_entry = 1 - np.prod(1 - hazards * is_passed, axis=2)
    expected, is_late = weights.crps(given_entry, grid.widths), entry > 0.5
    for rows in (np.s_[:], is_late):
        part = weights.take(rows)
        assert_allclose(part.crps(part.marginal_cdf(), grid.widths), expected[rows], atol=1e-9)
