import numpy as np
import pytest

from benchmarks import scenarios
from engine import WilcoxonForest
from engine.assessment.tuning import tune
from engine.data.cohort import prepare_cohort
from engine.data.parameters import Parameters, Recipe
from tests.engine.samples import censor, mixed

DEFAULT = Recipe(Parameters(), [], [])


def test_tuning_is_the_same_under_an_increasing_transformation_and_any_thread_count():
    X, y = mixed(0, n=200)
    y, censoring = censor(y, np.resize([-2, 0.5], 200))
    plain, skewed = (prepare_cohort(X, values, censoring=censoring) for values in (y, np.exp(y)))
    assert tune(plain, DEFAULT, 1) == tune(skewed, DEFAULT, 3)


def test_a_list_is_the_grid_and_what_is_set_stays_set():
    recipe = Recipe(Parameters(max_features=3), None, [2, 60])
    parameters, candidates = tune(prepare_cohort(*mixed(0, n=200)), recipe, 1)
    assert [candidate[:2] for candidate in candidates] == [(3, 2), (3, 60)]
    assert (parameters.max_features, parameters.min_samples_leaf, parameters.n_estimators) == (
        3,
        2,
        1000,
    )


def test_a_candidates_score_is_its_out_of_bag_crps_on_the_rank_scale():
    X, y = mixed(0, n=100)
    _, (candidate,) = tune(prepare_cohort(X, y), Recipe(Parameters(), [2], [5]), 1)
    weights = WilcoxonForest(200, max_features=2).fit(X, y).weights(None).toarray()
    ranks = ((y < y[:, None]).sum(axis=1) + (y == y[:, None]).sum(axis=1) / 2) / 100
    distances = np.abs(ranks - ranks[:, None])
    expected = (weights * distances).sum(axis=1) - ((weights @ distances) * weights).sum(axis=1) / 2
    assert candidate.score == pytest.approx(expected.mean())


def test_tuning_beats_the_papers_settings_on_scenario_1_2():
    generator = np.random.default_rng(0)
    rows, new = scenarios.draw("1.2", 2000, generator), scenarios.draw("1.2", 2000, generator)
    chosen, _ = tune(prepare_cohort(rows.X, rows.y), DEFAULT, -1)
    forest = WilcoxonForest(
        max_features=chosen.max_features, min_samples_leaf=chosen.min_samples_leaf
    )
    errors = forest.fit(rows.X, rows.y).predict_quantiles(new.X, scenarios.LEVELS) - new.quantiles
    assert np.sqrt(np.mean(errors**2, axis=0)).mean() < 0.8 * np.mean([1.282, 1.091, 1.940])


def test_one_high_limit_does_not_blind_tuning():
    X, y = mixed(0, n=400)
    diluted = prepare_cohort(X, np.r_[99, y[1:]], censoring=np.r_[-1, np.zeros(399)])
    scores = [
        tune(cohort, Recipe(Parameters(), [2], [5]), 1)[1][0].score
        for cohort in (prepare_cohort(X, y), diluted)
    ]
    assert scores[1] == pytest.approx(scores[0], rel=0.05)
