import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from engine import ForestError, WilcoxonForest, WilcoxonTree
from engine.base import fitted
from tests.engine.reference import numeric_splits
from tests.engine.samples import OUTCOME_KINDS, censor, smooth

SINGLE = {"max_features": None, "max_samples": 1.0}


def lepage(y, left):
    """The sum of the two squared z statistics, each with its variance under ties."""
    ranks = stats.rankdata(y)
    scores = [ranks, np.minimum(ranks, len(y) + 1 - ranks)]
    assert scores[1][left].sum() == stats.ansari(y[left], y[~left]).statistic
    return sum(stats.pearsonr(score, 1.0 * left)[0] ** 2 for score in scores)


def first_split(x, y, **data):
    """The rows that a stump puts with the first."""
    tree = WilcoxonTree(criterion="lepage", max_depth=1, min_samples_leaf=3)
    return tree.fit(x[:, None], y, **data).weights(x[:1, None]).toarray()[0] > 0


@pytest.mark.filterwarnings("ignore:Ties preclude")
@pytest.mark.parametrize("seed", range(12))
def test_the_split_has_the_greatest_lepage_statistic(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 15, 60).astype(float)
    y = np.round(rng.normal(size=60) * (1 + 2 * (x > 6)) + rng.normal() * (x > 10), seed % 2)
    x[rng.random(60) < 0.1 * (seed % 3)] = np.nan
    sides = (goes_left(x) for _, goes_left in numeric_splits(x))
    best = max(lepage(y, left) for left in sides if 3 <= left.sum() <= 57)
    assert lepage(y, first_split(x, y)) == pytest.approx(best)


@pytest.mark.parametrize("n_levels", [8, 80])
@pytest.mark.parametrize("differs_in", ["location", "spread"])
def test_levels_are_split_by_location_or_by_spread(n_levels, differs_in):
    rng, x = np.random.default_rng(0), np.arange(8000) % n_levels
    noise, is_odd = rng.normal(size=8000), x % 2 == 1
    y = noise + 2 * is_odd if differs_in == "location" else noise * (1 + 4 * is_odd)
    assert (first_split(x, y, categorical=[0]) == ~is_odd).all()


def test_spread_is_found_under_several_limits_and_the_assay_is_not_taken_for_it():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (6000, 2))
    y, censoring = censor(rng.normal(size=6000) * (1 + X[:, 0] / 2), np.where(X[:, 1], 0.5, -3))
    tree = WilcoxonTree(criterion="lepage", max_depth=1).fit(X, y, censoring=censoring)
    cdf = tree.predict_cdf([[0, 0], [0, 1], [1, 0], [1, 1]], [1.5])[:, 0]
    assert_allclose(cdf, stats.norm.cdf([1.5, 1.5, 1, 1]), atol=0.015)


def test_it_sees_a_spread_that_wilcoxon_misses():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 2, 2000), rng.normal(size=(2000, 5))])
    y, errors = rng.normal(size=2000) * (1 + 2 * X[:, 0]), []
    for criterion in ("lepage", "wilcoxon"):
        forest = WilcoxonForest(100, criterion=criterion, max_features=None, max_depth=1)
        high = forest.fit(X, y).predict_quantiles(X, [0.9])[:, 0]
        errors.append(np.abs(high - stats.norm.ppf(0.9) * (1 + 2 * X[:, 0])).mean())
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize("criterion", ["wilcoxon", "lepage"])
@pytest.mark.parametrize("kind", OUTCOME_KINDS)
def test_a_guided_split_is_the_best_for_residuals_that_lie_anywhere_in_their_intervals(
    criterion, kind
):
    X, y, _ = smooth(0, 120)
    y, censoring = OUTCOME_KINDS[kind](y, np.random.default_rng(0))
    stump = WilcoxonForest(1, guide="additive", criterion=criterion, max_depth=1, **SINGLE)
    stored = fitted(stump.fit(X, y, censoring=censoring)).predictor.forest
    guide = fitted(stump).parts[0].tuning.fit.guide
    draws = np.linspace(guide.lower, guide.upper, 4001)
    scores = [draws.mean(axis=0), np.abs(draws - draws.mean()).mean(axis=0)]

    def statistic(left):
        used = scores[: 1 + (criterion == "lepage")]
        return sum(stats.pearsonr(score, 1.0 * left)[0] ** 2 for score in used)

    columns = [*X[fitted(stump).cohort.given_index].T, fitted(stump).parts[0].tuning.fit.mu]
    sides = (goes_left(x) for x in columns for _, goes_left in numeric_splits(x))
    found = np.isin(np.arange(120), stored.trees.leaf_rows[0, : stored.trees.leaf_bounds[1]])
    assert statistic(found) == pytest.approx(
        max(statistic(s) for s in sides if 5 <= s.sum() <= 115)
    )


def test_pruning_is_refused():
    with pytest.raises(ForestError, match='not defined for "lepage"'):
        WilcoxonTree(criterion="lepage", ccp_lambda=1).fit([[0], [1]], [0, 1])
