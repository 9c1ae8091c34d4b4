import numpy as np
import polars as pl
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from engine import ForestError, WilcoxonForest
from engine.base import fitted
from engine.data.observations import observe
from engine.data.outcome import sort_outcome
from engine.growing import node_scores
from tests.engine.reference import as_intervals, turnbull
from tests.engine.samples import CATEGORICAL, censor, mixed, same_forest
from tests.shared import shared


def stump(y, censoring):
    return WilcoxonForest(3, max_depth=0).fit(np.zeros((len(y), 1)), y, censoring=censoring)


def bounds(forest, value, **options):
    return tuple(side.item() for side in forest.predict_cdf_bounds([[0]], [value], **options))


def test_one_common_limit_gives_the_papers_tied_rank_forest():
    X, y = mixed(0, n=400)
    values, censoring = censor(y, lower=0, upper=4)
    limited = WilcoxonForest(30).fit(X, values, censoring=censoring, categorical=CATEGORICAL)
    tied = WilcoxonForest(30).fit(X, np.clip(y, -1, 5), categorical=CATEGORICAL)
    assert same_forest(limited, tied)
    assert_array_equal(limited.predict_cdf(X, [0, 2, 4]), tied.predict_cdf(X, [0, 2, 4]))
    quantiles, sides = limited.predict_quantiles(X, [0.1, 0.5, 0.9], return_censoring=True)
    assert_array_equal(quantiles + sides, tied.predict_quantiles(X, [0.1, 0.5, 0.9]))


@pytest.mark.parametrize(
    ("value", "strict", "expected"),
    [
        (50, True, (0, 0.4)),
        (79.9, False, (0, 0.4)),
        (80, True, (0.4, 0.4)),
        (80, False, (0.6, 0.6)),
        (1000, True, (0.6, 0.6)),
        (1000, False, (0.8, 0.8)),
        (1001, True, (0.8, 1)),
    ],
)
def test_what_the_limits_hide_is_a_bound(value, strict, expected):
    forest = stump([80, 80, 80, 1000, 1000], [-1, -1, 0, 0, 1])
    assert bounds(forest, value, strict=strict) == pytest.approx(expected)


def test_a_high_limit_is_not_counted_as_below_a_low_threshold():
    # Of those known to be under 400, half are under 80; so half of the <400s are.
    forest = stump([20, 200, 400, 400, 900], [-1, 0, -1, -1, 0])
    assert bounds(forest, 80, strict=True) == pytest.approx((0.4, 0.4))


def test_mass_between_an_upper_and_a_higher_lower_limit_is_a_bound():
    forest = stump([10, 100, 400, 900], [0, 1, -1, 0])
    # The likelihood p1 * (p2 + p3) * (p1 + p2) * p3 is greatest where the gap is empty...
    assert bounds(forest, 200) == pytest.approx((0.5, 0.5), abs=1e-4)
    # ...but not once the limits outnumber the exact results.
    forest = stump([10, *[100] * 3, *[400] * 3, 900], [0, 1, 1, 1, -1, -1, -1, 0])
    assert bounds(forest, 200) == pytest.approx((0.25, 0.75))
    assert bounds(forest, 100) == pytest.approx((0.25, 0.25))
    assert bounds(forest, 400, strict=True) == pytest.approx((0.75, 0.75))


def test_no_number_is_invented_for_what_a_limit_hides():
    forest = stump([80, 80, 100], [-1, -1, 0])
    with pytest.raises(ForestError, match="no mean"):
        forest.predict([[0]])
    with pytest.raises(ForestError, match=r"anywhere from 0 to 0\.667"):
        forest.predict_cdf([[0]], [50])
    with pytest.warns(UserWarning, match="beyond a limit"):
        assert forest.predict_quantiles([[0]], [0.5]).item() == 80


def test_no_splits_give_the_reverse_kaplan_meier_estimate_on_tcereg():
    table = pl.read_csv(shared("data/tcereg.csv"), infer_schema_length=None)
    y, is_below = table["TCEConc"].to_numpy(), table["TCECen"].to_numpy()
    flipped = KaplanMeierFitter().fit(1000 - y, event_observed=~is_below)
    values = np.unique(y)
    expected = flipped.survival_function_at_times(1000 - values)  # P(Y < value)
    found = stump(y, -is_below.astype(int)).predict_cdf([[0]], values, strict=True)
    assert_allclose(found[0], expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:mostly_undecided")
def test_no_splits_give_turnbulls_estimate_on_utidata():
    table = pl.read_csv(shared("data/utidata.csv"), null_values="NA", infer_schema_length=None)
    table = table.drop_nulls("RNA")
    y, censoring = table["RNA"].to_numpy(), np.array([0, -1, 1])[table["RNAcens"]]
    ends, expected = turnbull(*as_intervals(y, censoring), np.ones(len(y)))
    exact = np.unique(y[censoring == 0])[1:-1]  # One result at risk supports no estimate.
    found = stump(y, censoring).predict_cdf([[0]], exact)
    assert_allclose(found[0], expected[np.searchsorted(ends, exact)], atol=1e-9)


def overlapping_limits(seed, n):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    lower = rng.choice([-1.5, -0.5, 0.8], n)
    upper = lower + rng.choice([1.1, 3.0], n)
    return X, *censor(np.round(X[:, 0] + rng.normal(size=n), 1), lower, upper)


@pytest.mark.parametrize("seed", range(4))
def test_a_prediction_is_turnbulls_estimate_under_the_forest_weights(seed):
    X, y, censoring = overlapping_limits(seed, 150)
    forest = WilcoxonForest(20, min_samples_leaf=15).fit(X, y, censoring=censoring)
    for x in X[:3]:
        weights = forest.weights([x]).toarray()[0]
        near = weights > 0
        ends, expected = turnbull(*as_intervals(y[near], censoring[near]), weights[near])
        exact = np.unique(y[near & (censoring == 0)])
        (least,), (most,) = forest.predict_cdf_bounds([x], exact)
        expected, is_known = expected[np.searchsorted(ends, exact)], least == most
        assert is_known.mean() > 0.6
        assert_allclose(least[is_known], expected[is_known], atol=1e-6)
        assert ((least - 1e-6 <= expected) & (expected <= most + 1e-6)).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_node_is_scored_by_peto_and_peto(seed):
    _, y, censoring = overlapping_limits(seed, 120)
    outcome, order = sort_outcome(observe(y, censoring))
    rows, found = np.arange(0, 120, 2, dtype=np.uint16), np.empty(60)
    node_scores.peto_scores(outcome, rows, node_scores.new_node_results(120), found)
    lower, upper = as_intervals(y[order][rows], censoring[order][rows])
    ends, cdf = turnbull(lower, upper, np.ones(60))
    before, through = np.r_[0, cdf][np.searchsorted(ends, lower)], cdf[np.searchsorted(ends, upper)]
    assert_allclose(found, 30 * (before + through - 1), atol=1e-3)


def test_limits_alone_are_no_reason_to_split():
    x = np.repeat([0.0, 1.0], 30)
    forest = WilcoxonForest(5).fit(x[:, None], np.where(x, 400, 20), censoring=np.full(60, -1))
    assert len(fitted(forest).predictor.forest.trees.splits) == 0


@pytest.mark.parametrize("limits_depend_on_a_feature", [False, True])
@pytest.mark.filterwarnings("ignore:mostly_undecided")
def test_several_limits_are_unbiased_and_beat_substitution(limits_depend_on_a_feature):
    rng = np.random.default_rng(0)
    X = rng.random((7000, 5))
    mean = np.log(60) + 3 * (X[:, 0] - 0.5) + 1.5 * (X[:, 1] > 0.5) - 0.75
    y = np.exp(mean + 1.5 * rng.normal(size=7000))
    assay = X[:, 2] if limits_depend_on_a_feature else rng.random(7000)
    limits = np.array([20, 40, 50, 80, 400])[np.digitize(assay, [0.15, 0.3, 0.45, 0.6])]
    values, censoring = (part[:5000] for part in censor(y, lower=limits))
    truth = stats.norm.cdf((np.log(80) - mean[5000:]) / 1.5)

    def errors(y, **fit):
        forest = WilcoxonForest(300, max_features=3, min_samples_leaf=50).fit(X[:5000], y, **fit)
        return forest.predict_cdf(X[5000:], [80], strict=True)[:, 0] - truth

    ours, halved = errors(values, censoring=censoring), errors(values / (1 - censoring))
    assert np.mean(censoring == -1) > 0.5
    assert abs(ours.mean()) < 0.015
    assert np.sqrt(np.mean(ours**2)) < np.sqrt(np.mean(halved**2)) / 2
