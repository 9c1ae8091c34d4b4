"""Competing risks, intervals, late entry, case weights and conditional survival, from Python."""

import pickle

import numpy as np
import polars as pl
import pytest
from lifelines import KaplanMeierFitter

from benchmarks.accuracy import follow_up_truths as truths
from benchmarks.accuracy.follow_up_truths import HORIZONS, Truth
from engine import ForestError, WilcoxonForest, WilcoxonTree
from engine.data import Outcome
from engine.predicting.distributions import Distributions
from engine.predicting.weights import Weights
from tests.shared import shared

ONE = np.zeros((1, truths.N_FEATURES))
GUIDED = {"guide": "additive", "min_samples_leaf": 150}
BLENDED = {"guide": "additive", "min_samples_leaf": 40, "blend": {"share": 0.4}}


def draw(design, n=400, seed=0):
    return design(Truth(), n, np.random.default_rng(seed))


def aalen_johansen(times, causes, at, cause, entries=0, weights=1):
    """The estimate from its definition, one event time after another."""
    survival, risk, weights = 1.0, 0.0, np.broadcast_to(weights, len(times))
    for time in np.unique(times[(causes > 0) & (times <= at)]):
        at_risk = weights[(entries < time) & (time <= times)].sum()
        risk += survival * weights[(times == time) & (causes == cause)].sum() / at_risk
        survival *= 1 - weights[(times == time) & (causes > 0)].sum() / at_risk
    return risk


def without_features(**data):
    return WilcoxonForest(3, max_depth=0).fit(**data)


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize("has_entries", [False, True])
def test_without_features_incidences_are_aalen_and_johansens(has_ties, has_weights, has_entries):
    data, rng = draw(truths.competing_risks, 300), np.random.default_rng(1)
    times = np.ceil(4 * data["y"]) / 4 if has_ties else data["y"]
    weights = rng.uniform(0.2, 5, 300) if has_weights else np.ones(300)
    entries = has_entries * np.floor(4 * times * rng.uniform(-0.5, 0.99, 300).clip(0)) / 4
    forest = without_features(**data | {"y": times}, sample_weight=weights, entry=entries)
    for cause in (1, 2):
        expected = [
            aalen_johansen(times, data["cause"], t, cause, entries, weights) for t in HORIZONS
        ]
        assert forest.predict_cdf(ONE, HORIZONS, cause=cause)[0] == pytest.approx(
            expected, abs=1e-6
        )


def test_without_features_late_entry_with_weights_is_the_product_limit_estimate():
    data = draw(truths.late_entry, 3000)
    weights = np.random.default_rng(0).integers(1, 5, 3000)
    reference = KaplanMeierFitter().fit(
        data["y"], data["event"], entry=data["entry"], weights=weights
    )
    found = without_features(**data, sample_weight=weights).predict_cdf(ONE, HORIZONS)[0]
    assert found == pytest.approx(1 - reference.predict(HORIZONS).to_numpy(), abs=0.003)


def self_consistent_cdf(lower, upper, at):
    """Turnbull's estimate by plain EM over the upper ends, for whole-numbered times."""
    points = np.unique(upper)
    holds = (lower[:, None] < points) & (points <= upper[:, None]) | (lower[:, None] == points) & (
        lower == upper
    )[:, None]
    masses = np.full(len(points), 1 / len(points))
    for _ in range(20_000):
        masses *= (1 / (holds @ masses)) @ holds / len(lower)
    return [masses[points <= time].sum() for time in at]


def test_without_features_real_intervals_give_turnbulls_estimate():
    table = pl.read_csv(
        shared("data/drugusers.csv"), schema_overrides={"right": pl.Float64}
    ).gather_every(3)
    lower, upper = table["left"].to_numpy(), table["right"].to_numpy()
    forest = without_features(X=np.zeros((len(table), 1)), y=lower, upper=upper)
    expected = self_consistent_cdf(lower, upper, [12, 36, 60, 100])
    assert forest.predict_cdf([[0]], [12, 36, 60, 100])[0] == pytest.approx(expected, abs=1e-3)


def test_open_and_equal_ends_are_the_usual_censoring():
    data = draw(truths.right_censored)
    X, y, event = data["X"], data["y"], data["event"]
    expected = WilcoxonForest(10).fit(X, y, event=event).predict_cdf_bounds(X[:5], HORIZONS)
    for open_end in (np.inf, np.nan):
        forest = WilcoxonForest(10).fit(X, y, upper=np.where(event, y, open_end))
        assert np.array_equal(forest.predict_cdf_bounds(X[:5], HORIZONS), expected)


def test_between_scheduled_visits_a_risk_is_only_bounded():
    forest = WilcoxonForest(20, **GUIDED).fit(**draw(truths.scheduled_visits, 1000))
    at_visits = forest.predict_cdf(ONE, [0.5, 1])[0]
    assert np.ravel(forest.predict_cdf_bounds(ONE, [0.75])) == pytest.approx(at_visits)
    with pytest.raises(ForestError, match=r"no training patient was seen between 0\.5 and 1"):
        forest.predict_cdf(ONE, [1.5], event_free_until=0.75)


@pytest.mark.filterwarnings("ignore::engine.warnings.ForestWarning")
@pytest.mark.parametrize("design", truths.DESIGNS)
@pytest.mark.system
def test_risks_are_near_the_truth(design):
    rng, truth = np.random.default_rng(0), Truth()
    forest = WilcoxonForest(30, guide="additive", min_samples_leaf=320).fit(
        **design(truth, 3000, rng)
    )
    X, has_causes = truths.central_patients(truth, rng, 200), design is truths.competing_risks
    risks = np.mean(forest.predict_cdf_bounds(X, HORIZONS, cause=1 if has_causes else None), axis=0)
    errors = risks - (
        truths.incidences(truth, X, HORIZONS) if has_causes else truth.risks(X, HORIZONS)
    )
    assert np.abs(errors).mean() < 0.03
    if not has_causes:
        later = np.mean(forest.predict_cdf_bounds(X, [2], event_free_until=1), axis=0)
        assert np.abs(later - truth.risks(X, [2], since=1)).mean() < 0.05


@pytest.mark.filterwarnings("ignore::engine.warnings.ForestWarning")
@pytest.mark.parametrize("model", [WilcoxonForest(20), WilcoxonTree(min_samples_leaf=200)])
@pytest.mark.parametrize("design", truths.DESIGNS)
def test_without_a_guide_the_mean_risk_is_near_the_truth(design, model):
    rng, truth = np.random.default_rng(0), Truth()
    model.fit(**design(truth, 2000, rng))
    X, has_causes = truths.central_patients(truth, rng, 200), design is truths.competing_risks
    risks = np.mean(model.predict_cdf_bounds(X, HORIZONS, cause=1 if has_causes else None), axis=0)
    true = truths.incidences(truth, X, HORIZONS) if has_causes else truth.risks(X, HORIZONS)
    assert risks.mean(axis=0) == pytest.approx(true.mean(axis=0), abs=0.07)


@pytest.mark.filterwarnings("ignore::engine.warnings.ForestWarning")
@pytest.mark.system
def test_the_guide_fits_late_entry_on_an_age_scale():
    rng = np.random.default_rng(11)
    for _ in range(12):
        x = rng.normal(size=4000)
        age, entry = 80 * rng.weibull(7, 4000) * np.exp(-0.05 * x), rng.uniform(40, 85, 4000)
        end, seen = entry + rng.uniform(2, 20, 4000), age > entry
        forest = WilcoxonForest(5, guide="additive", min_samples_leaf=400).fit(
            x[seen, None], np.minimum(age, end)[seen], event=(age <= end)[seen], entry=entry[seen]
        )
        true = 1 - np.exp((60 / 80) ** 7 - (75 / 80) ** 7)
        assert forest.predict_cdf([[0]], [75], event_free_until=60) == pytest.approx(true, abs=0.08)


def test_the_first_step_of_the_first_row_is_located_without_reading_past_the_last():
    outcome = Outcome(np.arange(30.0), np.zeros(30, np.int8), np.arange(30, dtype=np.uint16))
    labels = np.array([4, 9, 2**31], np.uint32)  # A block's arrays are longer than its steps.
    weights = Weights(np.array([0, 2]), labels, np.array([0.5, 0.5, 0]), np.array([2.0]))
    step, fraction = Distributions(outcome, weights, weights.values).locate(np.array([0.25]))
    assert (step.upper.item(), fraction.item()) == (4, 0.5)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::engine.warnings.ForestWarning")
@pytest.mark.parametrize(
    "design", [truths.irregular_visits, truths.entry_by_features, truths.case_cohort]
)
def test_tuning_finds_an_interaction(design):
    rng, truth = np.random.default_rng(0), Truth(has_interaction=True)
    forest, X = (
        WilcoxonForest(tune=True).fit(**design(truth, 3000, rng)),
        truths.central_patients(truth, rng),
    )
    risks = np.mean(forest.predict_cdf_bounds(X, HORIZONS), axis=0)
    assert np.abs(risks - truth.risks(X, HORIZONS)).mean() < 0.05


@pytest.mark.filterwarnings("ignore::engine.warnings.ForestWarning")
@pytest.mark.parametrize("settings", [{}, BLENDED])
def test_causes_and_survival_add_up_and_each_curve_rises(settings):
    data = draw(truths.competing_risks)
    names = np.array([0, "relapse", "death"], object)[data["cause"]]
    forest = WilcoxonForest(20, **settings).fit(**data | {"cause": names}, optional=[0])
    X, times = (
        np.vstack([data["X"][:20], [np.nan, 0, 0, 0, 0], np.full(5, 4.0)]),
        np.linspace(0, 2.5, 30),
    )
    assert forest.causes_ == ["death", "relapse"]
    for given in (None, 0.7):
        any_cause, *by_cause = (
            forest.predict_cdf_bounds(X, times, cause=cause, event_free_until=given)[0]
            for cause in (None, *forest.causes_)
        )
        assert np.sum(by_cause, axis=0) == pytest.approx(any_cause, abs=1e-12)
        assert np.diff(by_cause).min() >= 0


def test_past_follow_up_a_cause_is_bounded_by_all_who_are_left():
    forest = WilcoxonForest(20, **GUIDED).fit(**draw(truths.competing_risks))
    (least, most), (others, _) = (forest.predict_cdf_bounds(ONE, [50], cause=k) for k in (1, 2))
    assert least < most >= 1 - others - 1e-12


@pytest.mark.filterwarnings("ignore::engine.warnings.ForestWarning")
@pytest.mark.parametrize(
    "design",
    [truths.irregular_visits, truths.late_entry, truths.case_cohort, truths.competing_risks],
)
def test_answers_are_the_same_alone_in_a_batch_on_any_threads_and_after_pickling(design):
    data = draw(design)
    one, other = (WilcoxonForest(12, **BLENDED, n_jobs=n).fit(**data) for n in (1, 2))
    X = data["X"][:40]
    batch = np.array(one.predict_cdf_bounds(X, HORIZONS))
    assert np.array_equal(pickle.loads(pickle.dumps(other)).predict_cdf_bounds(X, HORIZONS), batch)
    assert np.array_equal(one.predict_cdf_bounds(X[7:8], HORIZONS), batch[:, 7:8])
    new = draw(design, seed=1)
    assert without_features(**data).score(**new) < one.score(**new) < 0
    assert one.importance().argmax() == 0


def test_a_conditional_risk_follows_from_the_curve():
    forest = WilcoxonForest(20, **GUIDED).fit(**draw(truths.right_censored))
    before, after = forest.predict_cdf(ONE, [1, 2])[0]
    found = forest.predict_cdf(ONE, [0.5, 1, 2], event_free_until=1)[0]
    assert found == pytest.approx([0, 0, (after - before) / (1 - before)])
    median = forest.predict_quantiles(ONE, [0.3], event_free_until=1).item()
    assert median == forest.predict_quantiles(ONE, [before + 0.3 * (1 - before)]).item()
    with pytest.raises(ForestError, match="follow-up in training supports nothing later"):
        forest.predict_cdf(ONE, [9], event_free_until=8)


def test_a_patient_whose_neighbours_all_had_the_event_gets_no_conditional_risk():
    x = np.arange(200.0)
    forest = WilcoxonForest(20).fit(x[:, None], x + 1, event=np.ones(200))
    with pytest.warns(UserWarning, match="few_event_free"):
        assert np.ravel(
            forest.predict_cdf_bounds([[30]], [100, 150], event_free_until=100)
        ).tolist() == [0, 0, 0, 1]


def test_with_age_as_the_clock_answers_are_conditional_and_say_so():
    rng = np.random.default_rng(0)
    entries = rng.uniform(50, 70, 2000)
    ages = entries + rng.exponential(20, 2000)
    data = {
        "X": np.zeros((2000, 1)),
        "y": np.minimum(ages, entries + 10),
        "event": ages < entries + 10,
    }
    with pytest.warns(UserWarning, match="under observation before 50"):
        forest = without_features(**data, entry=entries)
    with pytest.warns(UserWarning, match="conditional_on_entry"):
        assert forest.predict_cdf([[0]], [45]).item() == 0
    assert forest.predict_cdf([[0]], [70], event_free_until=60).item() == pytest.approx(
        1 - np.exp(-0.5), abs=0.04
    )


def test_one_early_event_in_a_risk_set_of_one_does_not_end_the_curve():
    data = draw(truths.thin_early_risk_sets, 1000)
    data["entry"][0], data["y"][0], data["event"][0] = 0, 1e-5, True
    found = without_features(**data).predict_cdf(ONE, [1]).item()
    assert found == pytest.approx(
        Truth().risks(draw(truths.right_censored, 5000)["X"], [1]).mean(), abs=0.1
    )


def test_a_patient_like_whom_nobody_was_seen_early_is_warned():
    rng = np.random.default_rng(0)
    is_late = np.arange(1000) % 2
    times = is_late * 2 + rng.exponential(3, 1000)
    forest = WilcoxonForest(20, min_samples_leaf=30).fit(is_late[:, None], times, entry=2 * is_late)
    forest.predict_cdf([[0]], [1])
    with pytest.warns(UserWarning, match="hardly any patient like this one was under observation"):
        forest.predict_cdf([[1]], [1])


def test_start_stop_rows_are_one_follow_up_and_a_changing_feature_is_warned_of():
    data, whole = draw(truths.start_stop_rows), draw(truths.right_censored)
    expected = without_features(**whole).predict_cdf(ONE, HORIZONS)
    assert without_features(**data).predict_cdf(ONE, HORIZONS) == pytest.approx(expected, abs=1e-6)
    data["X"][:, 2] += data["entry"]
    with pytest.warns(UserWarning, match="feature 2 changed within patients"):
        forest = without_features(**data)
    with pytest.warns(UserWarning, match="time_varying_features"):
        forest.predict_cdf(ONE, [1])


@pytest.mark.parametrize(
    "settings", [{}, BLENDED, {"criterion": "lepage"}, {"criterion": "squared_error"}]
)
def test_rescaling_the_weights_changes_nothing_and_equal_ones_are_none(settings):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(300, 2)), rng.uniform(0.1, 3, 300)
    y = X[:, 0] + rng.normal(size=300)

    def medians(sample_weight):
        return WilcoxonForest(15, **settings).fit(X, y, sample_weight=sample_weight).predict(X)

    assert np.array_equal(medians(weights), medians(1234.5 * weights))
    assert np.array_equal(medians(None), medians(np.full(300, 7)))
    assert not np.array_equal(medians(None), medians(weights))


def test_case_weights_multiply_the_forest_weights_and_are_normalised_once():
    x, weights = np.arange(40.0) // 20, np.tile([1.0, 3.0, 0.0, 4.0], 10)
    forest = WilcoxonTree(min_samples_leaf=15).fit(
        x[:, None], np.arange(40.0), sample_weight=weights
    )
    expected = weights * (x == 1) / weights[x == 1].sum()
    assert forest.weights([[1]]).toarray()[0] == pytest.approx(expected)
    assert forest.effective_neighbours([[1]]).item() == pytest.approx(1 / np.sum(expected**2))


def test_splits_follow_the_weighted_population():
    rng = np.random.default_rng(0)
    X, is_heavy = rng.integers(0, 2, (2000, 2)), np.arange(2000) < 400
    y = np.where(is_heavy, X[:, 1], X[:, 0]) + rng.normal(size=2000)
    for weights, feature in [(None, 0), (np.where(is_heavy, 50, 1), 1)]:
        stump = WilcoxonTree(max_depth=1).fit(X, y, sample_weight=weights)
        assert np.argmax(stump.predict(np.eye(2))) == feature


def test_weighted_confidence_intervals_follow_the_effective_sample_size():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=2000), np.tile([1.0, 1, 1, 12], 500)
    forest = WilcoxonForest(1000, honest=True, max_depth=0).fit(
        np.zeros((2000, 1)), y, sample_weight=weights
    )
    lower, upper = forest.cdf_confidence_intervals([[0]], [0])
    assert (upper - lower).item() == pytest.approx(
        1.96 * np.sqrt(weights @ weights) / weights.sum(), rel=0.25
    )


TIMES, EVENTS = np.arange(1.0, 41), np.tile([1, 0], 20)


@pytest.mark.parametrize(
    ("settings", "arguments", "words"),
    [
        ({}, {"sample_weight": -TIMES}, r"sample_weight\[0\] is -1"),
        ({}, {"sample_weight": np.inf * TIMES}, "not a finite number"),
        ({}, {"sample_weight": 0 * TIMES}, "all zero"),
        ({}, {"sample_weight": TIMES[1:]}, "has 39 rows"),
        ({}, {"y": TIMES - 5, "event": EVENTS}, "cannot be before the start"),
        (
            {},
            {"y": np.rec.fromarrays([EVENTS > 0, TIMES], names="censored,time")},
            "named 'censored'",
        ),
        ({}, {"entry": TIMES}, "before its time"),
        ({}, {"entry": TIMES / 2, "groups": EVENTS}, "overlaps"),
        ({}, {"upper": TIMES - 1}, "may not be over upper"),
        ({}, {"upper": TIMES + 1, "entry": TIMES / 2}, "Late entry is not supported"),
        ({}, {"upper": TIMES + 1, "cause": EVENTS}, "Competing risks are not estimated"),
        ({}, {"cause": EVENTS, "event": EVENTS}, "takes no event"),
        ({}, {"cause": ["alive", "dead"] * 20}, "Give 0 for a censored time"),
        ({"leaf_model": "cpm"}, {"sample_weight": TIMES}, "does not take case weights"),
        ({"criterion": "pinball"}, {"sample_weight": TIMES}, "does not take case weights"),
        ({"leaf_model": "cpm"}, {"entry": TIMES / 2}, "not defined for late entry"),
        ({"criterion": "squared_error"}, {"upper": TIMES + 1}, "not defined for interval-censored"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_reason(settings, arguments, words):
    with pytest.raises(ForestError, match=words):
        WilcoxonForest(3, **settings).fit(**{"X": TIMES[:, None], "y": TIMES} | arguments)


@pytest.mark.parametrize(
    "design", [truths.irregular_visits, truths.late_entry, truths.competing_risks]
)
def test_confidence_intervals_are_refused_where_they_are_not_defined(design):
    forest = WilcoxonForest(200, honest=True, max_depth=1).fit(**draw(design, 200))
    with pytest.raises(ForestError, match=r"not defined for|not available for"):
        forest.cdf_confidence_intervals(ONE, [1])
