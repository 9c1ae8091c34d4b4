from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from benchmarks import scenarios
from benchmarks.accuracy.replicates import forest_of
from engine import ForestError, WilcoxonForest
from engine.assessment import CensoringModel
from engine.assessment.tuning.rank_score import RankScore
from engine.assessment.tuning.search import expected_steps, tune
from engine.data.parameters import GUIDES, RANK_CRITERIA, Parameters, SearchSpace
from tests.engine.samples import censor, cohort_of, mixed, smooth

DEFAULT = SearchSpace(Parameters(), [], [], GUIDES, RANK_CRITERIA, may_grow_fewer_trees=True)
PLAIN = SearchSpace(Parameters(), [], [])


def tuned(X, y, search_space=DEFAULT, **data):
    return forest_of(tune(cohort_of(X, y, **data), search_space, -1)).fit(X, y, **data)


def rank_crps(weights, y):
    ranks = ((y < y[:, None]).sum(axis=1) + (y == y[:, None]).sum(axis=1) / 2) / len(y)
    distances = np.abs(ranks - ranks[:, None])
    by_row = (weights * distances).sum(axis=1) - ((weights @ distances) * weights).sum(axis=1) / 2
    return by_row.mean()


def test_tuning_is_the_same_under_an_increasing_transformation_and_any_thread_count():
    X, y = mixed(0, n=200)
    y, censoring = censor(y, np.resize([-2, 0.5], 200))
    plain, skewed = (cohort_of(X, values, censoring=censoring) for values in (y, np.exp(y)))
    one, other = tune(plain, DEFAULT, 1), tune(skewed, DEFAULT, 3)
    assert one._replace(fit=None) == other._replace(fit=None)


def test_a_list_is_the_grid_and_what_is_set_stays_set():
    search_space = SearchSpace(Parameters(max_features=3), None, [2, 60])
    tuning = tune(cohort_of(*mixed(0, n=200)), search_space, 1)
    assert list(tuning.scores) == [("none", "wilcoxon", 3, 2), ("none", "wilcoxon", 3, 60)]
    assert tuning.parameters == Parameters(max_features=3, min_samples_leaf=2)


def test_progress_adds_up_to_what_was_announced():
    cohort, steps = cohort_of(*mixed(0, n=200)), []
    tune(cohort, DEFAULT, 1, steps.append)
    assert sum(steps) == expected_steps(cohort, DEFAULT)


def test_another_criterion_keeps_its_grid_and_its_exact_score():
    X, y = mixed(0, n=100)
    search_space = SearchSpace(Parameters(criterion="squared_error"), [], [])
    scores = tune(cohort_of(X, y), search_space, 1).scores
    assert [setting[2:] for setting in scores] == [(m, n) for m in (2, 3, 4) for n in (5, 10)]
    forest = WilcoxonForest(200, criterion="squared_error", max_features=2).fit(X, y)
    assert next(iter(scores.values())) == pytest.approx(
        rank_crps(forest.weights(None).toarray(), y)
    )


@pytest.mark.parametrize("n_trees", [10, 1000])
def test_a_score_is_that_of_the_forests_own_number_of_trees(n_trees):
    """Out of bag, 2.7 times as many trees stand for a forest. Leaves of 1 are the noisiest."""
    X, y, _ = smooth(0, 1000)
    cohort, settings = cohort_of(X, y), {"max_features": 2, "min_samples_leaf": 1}
    losses = (
        RankScore.on(cohort, CensoringModel(cohort, 1))
        .of_forest(cohort, Parameters(n_trees, **settings), None)
        .losses
    )
    weights = WilcoxonForest(round(n_trees / 0.368), **settings).fit(X, y).weights(None)
    assert losses.mean() == pytest.approx(rank_crps(weights.toarray(), y), rel=0.025)


@pytest.mark.parametrize("side", [-1, 1])
def test_covariate_dependent_censoring_does_not_move_the_best_forecast(side):
    """A proper score is least at the truth. Half of these rows are censored far more heavily."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 3000)
    y, limit = rng.normal(size=3000), rng.normal(np.where(x, 0, -1.5))
    cohort = cohort_of(x[:, None], -side * np.maximum(y, limit), censoring=side * (y < limit))
    score = RankScore.on(cohort, CensoringModel(cohort, 1))
    cuts, is_more_censored = cohort.outcome.values[score.cuts], x[cohort.given_index] == 1
    shifts = np.linspace(-0.6, 0.6, 25)
    for rows in (is_more_censored, ~is_more_censored):
        errors = (special.ndtr(cuts - shift) - score.is_under for shift in shifts)
        losses = [score.losses(error, error)[rows].mean() for error in errors]
        assert abs(shifts[np.argmin(losses)]) < 0.11


def test_a_few_high_limits_cost_about_their_own_rows():
    X, y, _ = smooth(0, 1500)
    y, censoring = censor(y, 0)
    diluted = np.r_[[99] * 8, y[8:]], np.r_[[-1] * 8, censoring[8:]]
    scores = [
        list(
            tune(
                cohort_of(X, v, censoring=c), SearchSpace(Parameters(), [2], [5, 160]), 1
            ).scores.values()
        )
        for v, c in [(y, censoring), diluted]
    ]
    assert_allclose(*scores, rtol=0.02)
    assert scores[1][0] < 0.95 * scores[1][1]


@pytest.mark.system
def test_heavy_censoring_does_not_drive_tuning_to_the_largest_leaves():
    rng, (X, y, _), (new, _, mean) = np.random.default_rng(0), smooth(0, 1500), smooth(1, 500)
    y, censoring = censor(y, upper=rng.normal(0, 1.2, 1500))
    assert censoring.mean() > 0.68
    forest = tuned(X, y, PLAIN, censoring=censoring)
    coarse = WilcoxonForest(200, max_features=None, min_samples_leaf=160)
    errors = [
        np.std(model.predict_cdf_bounds(new, [0])[0][:, 0] - special.ndtr(-mean))
        for model in (forest, coarse.fit(X, y, censoring=censoring))
    ]
    assert forest.min_samples_leaf <= 40
    assert errors[0] < 0.75 * errors[1]


@pytest.mark.parametrize(
    ("scenario", "share", "most"),
    [("Linear", 0, 0.2), ("Spread", 0, 0.4), ("1.2", 1, 1.15)],
)
@pytest.mark.system
def test_tuning_takes_the_guide_unless_the_truth_is_a_tree(scenario, share, most):
    generator = np.random.default_rng(0)
    rows, new = scenarios.draw(scenario, 2000, generator), scenarios.draw(scenario, 2000, generator)
    forest = tuned(rows.X, rows.y)
    errors = forest.predict_quantiles(new.X, scenarios.LEVELS) - new.quantiles
    assert (forest.blend["share"] if forest.blend else forest.guide == "none") == pytest.approx(
        share, abs=0.2
    )
    assert np.sqrt(np.mean(errors**2, axis=0)).mean() < most


@pytest.mark.system
def test_a_truth_that_is_part_trend_and_part_tree_gets_a_blend_that_beats_both():
    def draw(seed):
        X = np.random.default_rng(seed).normal(size=(1500, 6))
        mean = X[:, 3:].sum(axis=1) / 2 + 2.5 * (X[:, :3] > -0.3).all(axis=1)
        return X, mean + np.random.default_rng(seed + 1).normal(size=1500) / 2, mean

    (X, y, _), (new, _, mean) = draw(0), draw(2)
    tuning = tune(cohort_of(X, y), DEFAULT, -1)
    blended = tuning.parameters
    errors = [
        np.std(forest_of(tuning._replace(parameters=candidate)).fit(X, y).predict(new) - mean)
        for candidate in (blended, replace(blended, blend=None), blended.unguided_component())
    ]
    assert errors[0] < min(errors[1:])
    assert tuning.chosen_score < min(tuning.scores.values())


def test_a_truth_without_noise_gets_the_smallest_leaves():
    X = np.random.default_rng(0).random((500, 2))
    assert tuned(X, np.sin(9 * X[:, 0] * X[:, 1]), PLAIN).min_samples_leaf == 1


def test_without_a_guide_tuning_goes_on_unless_one_was_asked_for():
    cohort = cohort_of(np.arange(9)[:, None], np.arange(9))
    tuning = tune(cohort, DEFAULT, 1)
    assert {setting.guide for setting in tuning.scores} == {"none"}
    assert "at least 10 patients" in tuning.warning.message
    with pytest.raises(ForestError, match="at least 10 patients"):
        tune(cohort, SearchSpace(Parameters(guide="additive"), [], []), 1)


def test_a_large_cohort_is_tuned_on_a_sample_and_keeps_its_whole_guide(monkeypatch):
    monkeypatch.setattr("engine.assessment.tuning.search._MAX_ROWS", 500)
    monkeypatch.setattr("engine.assessment.tuning.search._MAX_ROWS_TIMES_TREES", 2000 * 70)
    X, y, _ = smooth(0, 2000)
    tuning = tune(cohort_of(X, y, groups=np.arange(2000) // 2), DEFAULT, 2)
    assert (tuning.parameters.guide, len(tuning.fit.mu)) == ("additive", 2000)
    assert tuning.parameters.n_estimators <= 70
    assert tuning.guide_alone == pytest.approx(tuning.chosen_score, rel=0.05)
