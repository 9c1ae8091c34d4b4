"""Past the end of follow-up, and past the assays' range, there are only bounds."""

import numpy as np
import polars as pl
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

from engine import ForestError, WilcoxonForest
from engine.base import fitted
from tests.shared import shared

pytestmark = pytest.mark.filterwarnings("ignore:mostly_undecided")
GUIDED = {"guide": "additive", "min_samples_leaf": 30}
FORESTS = {"unguided": {}, "guided": GUIDED, "blend": {**GUIDED, "blend": {"share": 0.5}}}
each_forest = pytest.mark.parametrize("settings", FORESTS.values(), ids=FORESTS)


def followed(seed, n=300):
    """Exponential times and dropout. Only a small share is followed to the end."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    times, dropout = rng.exponential(100 * np.exp(-0.8 * X[:, 0])), rng.exponential(25, n)
    return X, np.minimum(times, dropout), times <= dropout


def ending_in_an_event(seed):
    X, y, event = followed(seed)
    return X, y, event | (y == y.max())


@each_forest
def test_a_last_event_does_not_take_everyones_risk_to_one(settings):
    X, y, event = ending_in_an_event(0)
    forest = WilcoxonForest(50, **settings).fit(X, y, event=event)
    least, most = forest.predict_cdf_bounds(X, [y.max(), 10 * y.max()])
    assert (most == 1).all()
    assert (least < 1).all()
    assert least[X[:, 0] < -1].max() < 0.6
    values, censoring = forest.predict_quantiles([[-2, 0]], [0.9], return_censoring=True)
    assert (censoring.item(), values.item() < y.max()) == (1, True)
    with pytest.raises(ForestError, match="predict_cdf_bounds"):
        forest.predict_cdf([[-2, 0]], [y.max()])


@each_forest
def test_a_lone_result_under_the_limits_does_not_take_their_mass(settings):
    X, y, event = ending_in_an_event(0)
    forest = WilcoxonForest(50, **settings).fit(X, -y, censoring=event - 1)
    least, most = forest.predict_cdf_bounds(X, [-y.max(), -10 * y.max()])
    assert (least == 0).all()
    assert (most > 0).all()
    assert most[X[:, 0] < -1].min() > 0.4


def test_the_curve_is_kaplan_meiers_while_ten_patients_are_at_risk():
    X, y, event = ending_in_an_event(1)
    forest, times = WilcoxonForest(1, max_depth=0).fit(X, y, event=event), np.sort(y)
    (least,), (most,) = forest.predict_cdf_bounds(X[:1], times)
    expected = 1 - KaplanMeierFitter().fit(y, event).predict(times).to_numpy()
    first_unsupported = -9 + event[np.argsort(y)][-9:].argmax()
    assert_allclose(
        [least[:first_unsupported], most[:first_unsupported]] - expected[:first_unsupported],
        0,
        atol=1e-12,
    )
    assert_allclose(least[first_unsupported:], expected[first_unsupported - 1])
    assert (most[first_unsupported:] == 1).all()


def test_a_group_with_short_follow_up_ends_where_its_own_follow_up_does():
    rng = np.random.default_rng(0)
    is_recent = np.arange(400) < 200
    times = rng.exponential(np.where(is_recent, 100, 20))
    end = rng.uniform(0, np.where(is_recent, 20, 200))
    y, event = np.minimum(times, end), times <= end
    y[0], event[0] = 21, True
    forest = WilcoxonForest(20).fit(1.0 * is_recent[:, None], y, event=event)
    (recent, earlier), (most, same) = forest.predict_cdf_bounds([[1], [0]], [25])
    assert (recent < 0.35, most) == (True, 1)
    assert earlier == same == pytest.approx(1 - np.exp(-25 / 20), abs=0.08)


@pytest.mark.parametrize("tune", [False, True])
def test_the_shared_case_is_answered_with_bounds_that_hold_the_truth(tune):
    table = pl.read_csv(shared("cases/edges/longest-time-is-an-event.csv"))
    X = table.drop("y", "status")
    forest = WilcoxonForest(tune=tune).fit(X, table["y"], event=table["status"])
    patient = pl.DataFrame({name: [-1.5 * (name == "x")] for name in X.columns})
    least, most = forest.predict_cdf_bounds(patient, [60])
    assert 0.1 < least.item() < 0.165 < most.item() == 1


@pytest.mark.system
def test_over_200_samples_no_risk_past_follow_up_is_a_number_and_the_bounds_hold():
    patients, held = np.column_stack([np.linspace(-2, 2, 9), np.zeros(9)]), []
    for seed in range(200):
        X, y, event = followed(seed, 200)
        forest = WilcoxonForest(tune=True, n_jobs=1).fit(X, y, event=event)
        times = np.array([1.001, 2]) * y.max()
        least, most = forest.predict_cdf_bounds(patients, times)
        assert (least < most).all()
        truth = 1 - np.exp(-times / (100 * np.exp(-0.8 * patients[:, :1])))
        held.append((least <= truth) & (truth <= most))
    print("held", np.mean(held, axis=(0, 1)))
    assert np.mean(held) >= 0.95


def test_a_row_that_is_in_every_bag_stays_without_steps():
    X, y, event = ending_in_an_event(0)
    model = fitted(WilcoxonForest(2).fit(X, y, event=event))
    block = model.predictor.distributions(*model.out_of_bag()[:])
    assert block.is_empty.any()
    assert ((np.diff(block.steps.starts) == 0) == block.is_empty).all()
