import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from engine import ForestError, WilcoxonForest
from engine.base import fitted
from engine.cpm.guide_intercepts import MAX_SUPPORT_POINTS
from engine.data.features import to_keys
from engine.model.stored_forest import StoredForest
from engine.model.trees import leaves_of, one_tree
from engine.predicting.loading import load_predictor
from tests.engine.cpm.test_guide import ERRORS
from tests.engine.samples import CATEGORICAL, OUTCOME_KINDS, censor, same_forest, smooth


def guided(n_trees=60, **settings):
    return WilcoxonForest(n_trees, **{"guide": "additive", "min_samples_leaf": 20} | settings)


def observed(kind, n, seed=0):
    X, y, mean = smooth(seed, n)
    y, censoring = OUTCOME_KINDS[kind](y, np.random.default_rng(seed))
    return {"X": X, "y": y, "censoring": censoring, "categorical": CATEGORICAL}, mean


def plain_cdf(forest, X, new, slack):
    """F just after each support point but the last, from the formulas and the stored arrays."""
    stored = fitted(forest).predictor.forest
    guide, X = stored.guide, X[fitted(forest).cohort.given_index]

    def mu(rows):
        total = np.zeros(len(rows))
        for j, x in enumerate(rows.T):
            slots = slice(guide.slot_starts[j], guide.slot_starts[j + 1])
            (*knots, _), (*effects, if_missing) = guide.knots[slots], guide.effects[slots]
            knots = np.unique(X[:, j][~np.isnan(X[:, j])]) if j in CATEGORICAL else knots
            total += np.where(np.isnan(x), if_missing, np.interp(x, knots, effects))
        return total

    def leaves(rows, tree):
        bits = mu(rows).view(np.int64)
        keys = np.column_stack(
            [to_keys(rows, stored.features), bits ^ ((bits >> 63) & (2**63 - 1))]
        )
        return leaves_of(one_tree(stored.trees, tree), keys)

    shared = [leaves(new, t)[:, None] == leaves(X, t) for t in range(forest.n_estimators)]
    weights = np.mean([leaf / leaf.sum(axis=1, keepdims=True) for leaf in shared], axis=0)
    u = list(ERRORS.values())[guide.link[0]].cdf(guide.intercepts - mu(new)[:, None])
    shares = np.clip((u[..., None] + slack - guide.lower) / (guide.upper - guide.lower), 0, 1)
    return np.einsum("ri,rki->rk", weights, shares)


@pytest.mark.parametrize("kind", OUTCOME_KINDS)
@pytest.mark.parametrize(("n", "widest_cell"), [(300, 0), (2500, 0.002)])
@pytest.mark.filterwarnings("ignore:mostly_undecided")
def test_a_plain_reference_reproduces_f(kind, n, widest_cell):
    """With few rows, exactly. With many, at a level of the guide within one cell of the true."""
    data, _ = observed(kind, n)
    data["X"][::7, 0] = data["X"][::11, 2] = np.nan
    forest = guided(10, criterion="lepage").fit(**data)
    new = data["X"][:12] + np.array([0.1, 0, 0, 0])
    stored = fitted(forest).predictor.forest
    support = stored.guide.support[:-1]
    values, is_strict = stored.outcome.values[support], stored.outcome.censoring[support] < 0
    block = fitted(forest).predictor.unwrapped.distributions(to_keys(new, stored.features))
    least, most = block.cdf_bounds(values, is_strict).transpose(2, 0, 1)
    assert_array_equal(least, most)
    assert (least >= plain_cdf(forest, data["X"], new, -widest_cell) - 1e-9).all()
    assert (least <= plain_cdf(forest, data["X"], new, widest_cell) + 1e-9).all()


@pytest.mark.parametrize("kind", OUTCOME_KINDS)
@pytest.mark.parametrize("criterion", ["wilcoxon", "lepage"])
def test_the_truth_is_found_however_the_outcome_is_observed(kind, criterion):
    (data, _), (new, _, mean) = observed(kind, 2000), smooth(9, 500)
    truth = special.ndtr((1.25 if kind == "tied" else 1) - mean)
    errors = [
        forest.fit(**data).predict_cdf_bounds(new, [1])[0][:, 0] - truth
        for forest in (guided(criterion=criterion, min_samples_leaf=80), guided(guide="none"))
    ]
    assert abs(errors[0].mean()) < 0.025
    assert np.std(errors[0]) < 0.75 * np.std(errors[1])


def test_the_forest_corrects_an_interaction_that_the_guide_cannot_see():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2000, 3))
    y = 2 * X[:, 2] + np.sign(X[:, 0] * X[:, 1]) + rng.normal(size=2000) / 2
    new = np.array([[0.6, 0.6, 0.5], [0.6, -0.6, 0.5], [-0.6, -0.6, -0.5]])
    medians = guided(200, max_features=None).fit(X, y).predict_quantiles(new, [0.5])
    assert_allclose(medians[:, 0], [2, 0, 0], atol=0.35)


@pytest.mark.parametrize("kind", ["exact", "tied", "one limit"])
def test_where_no_feature_has_an_effect_it_is_the_papers_forest(kind):
    data = observed(kind, 200)[0] | {"X": np.ones((200, 4))}
    ours, papers = (guided(guide=guide).fit(**data) for guide in ("additive", "none"))
    for question in (
        lambda forest: forest.predict_cdf_bounds(data["X"][:1], data["y"]),
        lambda forest: forest.predict_quantiles(data["X"][:1], [0.1, 0.5], return_censoring=True),
    ):
        assert_allclose(question(ours), question(papers), atol=1e-12)


@pytest.mark.parametrize("kind", ["exact", "both sides"])
@pytest.mark.parametrize("transform", [np.exp, np.arctan, lambda y: 1e300 * y])
def test_an_increasing_transformation_gives_the_same_probabilities(kind, transform):
    data, _ = observed(kind, 1500)
    one = guided(10, criterion="lepage").fit(**data)
    other = guided(10, criterion="lepage").fit(**data | {"y": transform(data["y"])})
    assert same_forest(one, other)
    assert_array_equal(
        one.predict_cdf_bounds(data["X"][:50], data["y"][:20]),
        other.predict_cdf_bounds(data["X"][:50], transform(data["y"][:20])),
    )


def test_beyond_the_outermost_limits_the_answer_is_a_bound():
    (data, _), new = observed("both sides", 1000), np.array([[-1.0, 0, 0, 0], [2, 1, 1, 0]])
    forest = guided().fit(**data)
    least, most = forest.predict_cdf_bounds(new, [-2, 4])
    assert (least[0, 0], most[0, 0]) == (0, forest.predict_cdf(new, [-1], strict=True)[0, 0])
    assert (least[1, 1], most[1, 1]) == (forest.predict_cdf(new, [3])[1, 0], 1)
    assert_allclose([most[0, 0], least[1, 1]], special.ndtr([0, -0.8]), atol=0.08)
    assert forest.predict_quantiles(new, [0.4], return_censoring=True)[1].tolist() == [[-1], [1]]


def test_the_steps_are_bounded_in_number_and_close_even_far_out():
    X, y, _ = smooth(0, 20_000, noise=0.5)
    y[:4000] = np.where(y[:4000] > 0, y[:4000], 0)  # A tie among distinct results.
    forest, new = guided(20, min_samples_leaf=500).fit(X, y), np.array([[2.5, 2, 0, 0]])
    block = fitted(forest).predictor.distributions(to_keys(new, fitted(forest).cohort.features))
    assert len(fitted(forest).predictor.forest.guide.support) <= MAX_SUPPORT_POINTS
    assert np.diff(block.row(0)[2]).max() < 0.02
    at_most, below = (forest.predict_cdf(X[:4000], [0], strict=s).mean() for s in (False, True))
    assert at_most - below == pytest.approx(np.mean(y == 0), abs=0.005)


def test_a_row_gets_the_same_bits_alone_in_a_batch_in_any_threads_and_once_restored():
    data, _ = observed("several limits", 700)
    forest, X = guided(n_jobs=1).fit(**data), data["X"]
    together = forest.predict_cdf(X, [1, 2.5])
    assert_array_equal([forest.predict_cdf([x], [1, 2.5])[0] for x in X[:30]], together[:30])
    assert_array_equal(guided(n_jobs=3).fit(**data).predict_cdf(X, [1, 2.5]), together)
    assert_array_equal(pickle.loads(pickle.dumps(forest)).predict_cdf(X, [1, 2.5]), together)


@pytest.mark.parametrize("visits", [1, 6])
@pytest.mark.parametrize("max_depth", [0, None])
@pytest.mark.system
def test_out_of_bag_is_not_optimistic_when_the_guide_overfits(visits, max_depth):
    """A category with few patients in each level. Fitted rows would look far too good."""

    def draw(rng, effects, n_patients):
        X = np.column_stack([rng.normal(size=n_patients), np.arange(n_patients) % 100])
        mean = (X[:, 0] + effects[np.arange(n_patients) % 100]).repeat(visits)
        noise = rng.normal(size=n_patients).repeat(visits) + rng.normal(size=len(mean)) / 2
        return X.repeat(visits, 0), mean + noise, mean

    excesses = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        effects = rng.normal(size=100)
        (X, y, mean), (new, fresh, truth) = draw(rng, effects, 400), draw(rng, effects, 1000)
        forest = guided(max_depth=max_depth).fit(
            X, y, categorical=[1], groups=np.arange(len(y)) // visits
        )
        cases = [(None, y, mean), (new, fresh, truth), (X, y, mean)]
        excesses.append(
            [
                np.mean((forest.predict(rows) - v) ** 2) / np.mean((m - v) ** 2)
                for rows, v, m in cases
            ]
        )
    out_of_bag, on_new_rows, in_sample = np.mean(excesses, axis=0)
    assert in_sample < 0.8 * on_new_rows
    assert out_of_bag > on_new_rows
    if max_depth == 0:  # A level's effect is then a posterior mean, from three patients or four.
        expected = 1 + 1 / (1.25 + np.array([3, 4]))
        assert_allclose([out_of_bag, on_new_rows], expected, rtol=0.05)


def test_weights_are_refused_since_they_would_not_give_its_answers():
    data, _ = observed("exact", 100)
    with pytest.raises(ForestError, match="not weighted training results"):
        guided(5).fit(**data).weights(data["X"])


@pytest.mark.parametrize(
    "settings",
    [{"criterion": "pinball"}, {"criterion": "squared_error"}, {"leaf_model": "cpm"}, {"guide": 1}],
)
def test_what_a_guide_cannot_go_with_is_refused(settings):
    with pytest.raises(ForestError, match="guide"):
        guided(**settings).fit(**observed("exact", 100)[0])


@pytest.mark.system
def test_intervals_cover_a_steep_trend_that_a_plain_forest_misses():
    covered = {"additive": [], "none": []}
    for seed in range(8):
        (X, y, _), (new, _, mean) = smooth(seed, 600, noise=0.6), smooth(99 + seed, 100)
        truth, quantiles = special.ndtr((1 - mean) / 0.6), mean + 0.6 * stats.norm.ppf(0.8)
        for guide, hits in covered.items():
            forest = guided(200, guide=guide, honest=True).fit(X, y, categorical=CATEGORICAL)
            lower, upper = np.squeeze(forest.cdf_confidence_intervals(new, [1]))
            under, over = np.squeeze(forest.quantile_confidence_intervals(new, [0.8]))
            hits.append(
                [(lower <= truth) & (truth <= upper), (under <= quantiles) & (quantiles <= over)]
            )
            assert guide == "none" or np.mean(upper - lower) < 0.25
    assert np.mean(covered["additive"], axis=(0, 2)).min() > 0.9
    assert np.mean(covered["none"], axis=(0, 2)).max() < 0.7


@pytest.mark.system
def test_intervals_carry_a_warning_unless_the_guide_is_correctly_specified():
    X, y, mean = smooth(0, 1500)
    uneven = mean + (y - mean) * (1 + 2 * X[:, 3])

    def warning(y, **settings):
        forest = guided(200, honest=True, criterion="lepage", **settings).fit(X, y)
        return forest.cdf_confidence_intervals(X[:1], [1]).warning

    assert warning(y) is None
    assert "The guide misses" in warning(uneven)
    assert "smooth trend" in warning(y, guide="none")


def test_an_interval_is_open_beyond_a_limit():
    X, y, _ = smooth(0, 500)
    y, censoring = censor(y, 1.0)
    forest = guided(200, honest=True).fit(X, y, censoring=censoring)
    lower, upper = forest.quantile_confidence_intervals([[-1, 0, 0, 0]], [0.5])
    assert (lower.item(), upper.item()) == (-np.inf, 1)


BLEND = {"share": 0.3, "n_estimators": 90, "max_features": 3, "min_samples_leaf": 4}


@pytest.mark.parametrize("kind", OUTCOME_KINDS)
@pytest.mark.parametrize("is_out_of_bag", [False, True])
@pytest.mark.filterwarnings("ignore:mostly_undecided")
def test_a_blend_is_the_weighted_mean_of_its_two_forests(kind, is_out_of_bag):
    """Where the paper's forest has only bounds, the blend keeps within what those allow."""
    data, _ = observed(kind, 500)
    plain = WilcoxonForest(90, max_features=3, min_samples_leaf=4)
    rows = None if is_out_of_bag else data["X"] + np.array([0.1, 0, 0, 0])
    values = [0.3, 1, 1.2, 2.7]
    blend, one, other = (
        np.array(forest.fit(**data).predict_cdf_bounds(rows, values))
        for forest in (guided(blend=BLEND), guided(), plain)
    )
    least, most = 0.7 * one + 0.3 * other
    assert (blend[0] >= least - 1e-9).all()
    assert (blend[1] <= most + 1e-9).all()
    assert np.mean(least == most) > 0.4


def test_a_blend_keeps_to_the_guides_support():
    X, y, _ = smooth(0, 6000)
    settings = {"share": 0.5, "min_samples_leaf": 300}
    forests = guided(blend=settings), guided(), guided(guide="none", min_samples_leaf=300)
    blend, one, other = (forest.fit(X, y).predict_cdf(X[:50], y[:50]) for forest in forests)
    assert_allclose(blend, (one + other) / 2, atol=0.005)
    block = fitted(forests[0]).predictor.distributions(
        to_keys(X[:1], fitted(forests[0]).cohort.features)
    )
    assert len(block.row(0)[0]) <= MAX_SUPPORT_POINTS


@pytest.mark.parametrize(
    "settings",
    [
        {"blend": BLEND, "guide": "none"},
        {"blend": BLEND, "honest": True},
        {"blend": 0.3},
        {"blend": {"share": 1.0}},
        {"blend": BLEND | {"bootstrap": True}},
        {"blend": BLEND | {"criterion": "pinball"}},
    ],
)
def test_a_blend_that_is_not_defined_is_refused(settings):
    with pytest.raises(ForestError, match="blend"):
        guided(**settings).fit(**observed("exact", 100)[0])


@pytest.fixture(
    scope="module", params=[{"honest": True}, {"blend": BLEND}], ids=["honest", "blend"]
)
def forest(request):
    return guided(200, **request.param).fit(**observed("one limit", 200)[0])


def test_each_damaged_array_of_a_guide_is_refused(forest):
    arrays = fitted(forest).predictor.forest.to_arrays()
    for name, array in arrays.items():
        if name.startswith(("guide.", "jackknife.", "bias.", "blend.", "partner.leaf")):
            others = {other: arrays[other] for other in arrays if other != name}
            changes = [{}, {name: array[..., :-1].copy()}]
            if array.dtype != bool:
                changes.append({name: np.full_like(array, np.nan if array.dtype == float else 999)})
            for change in changes:
                with pytest.raises(ForestError, match=r"(guide|jackknife|bias|blend|partner)\."):
                    StoredForest.from_arrays(others | change)


def test_a_restored_forest_predicts_the_same(forest):
    X = smooth(1, 20)[0]
    restored = StoredForest.from_arrays(fitted(forest).predictor.forest.to_arrays())
    block = load_predictor(restored).distributions(to_keys(X, restored.features))
    assert_array_equal(
        block.cdf_bounds(np.array([2.0]), np.array([False]))[..., 0], forest.predict_cdf(X, [2])
    )


@pytest.mark.parametrize(
    "settings", [{}, {"bootstrap": True}, {"honest": True}, {"blend": {"share": 0.3}}]
)
def test_tables_of_large_leaves_give_what_the_rows_give(settings, monkeypatch):
    X, y, _ = smooth(0, 4000)
    forest = guided(26, min_samples_leaf=200, **settings)
    stored = fitted(forest.fit(X, y, groups=np.arange(4000) ** 2 // 5000)).predictor.forest
    keys = to_keys(X[:40], stored.features)
    tabled = load_predictor(stored)
    monkeypatch.setattr("engine.predicting.leaf_tables.MAX_LEAVES", 0)
    plain = load_predictor(stored)
    assert tabled.table_bytes > plain.table_bytes == 0

    one, other = tabled.distributions(keys), plain.distributions(keys)
    assert_allclose(one.corrections.cdfs, other.corrections.cdfs, atol=1e-13)
    assert_allclose(one.weights.effective_neighbours, other.weights.effective_neighbours)
    assert_array_equal(tabled.distributions(keys[7:8]).row(0)[2], one.row(7)[2])
