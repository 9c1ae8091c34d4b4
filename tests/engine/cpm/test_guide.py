import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime
from threadpoolctl import threadpool_info, threadpool_limits

from engine import ForestError, WilcoxonForest
from engine.cpm import guide_design, guide_regression
from engine.cpm.guide import linear_predictor
from engine.cpm.guide_design import design_for
from engine.cpm.guide_fitting import fit_guide
from engine.cpm.guide_intercepts import cuts_of
from engine.cpm.guide_regression import Regression
from engine.data.features import to_keys
from engine.data.parameters import LINKS
from tests.engine.samples import CATEGORICAL, OUTCOME_KINDS, cohort_of, smooth

ERRORS = dict(zip(LINKS, [stats.norm, stats.logistic, stats.gumbel_r, stats.gumbel_l], strict=True))


def regression_for(cohort, link):
    design, cuts = (
        design_for(cohort),
        cuts_of(cohort.estimator, *cohort.estimator.regression_masses()),
    )
    return Regression(design, cuts, LINKS.index(link))


def mu(fit, cohort, X):
    return linear_predictor(fit.slots, fit.guide.effects, to_keys(X, cohort.features))


@pytest.mark.parametrize("link", LINKS)
def test_without_penalties_the_guide_is_statsmodels_ordered_model(link, monkeypatch):
    monkeypatch.setattr(guide_regression, "PSEUDO_ROWS", 0)
    monkeypatch.setattr(guide_design, "MAX_KNOTS", 4)
    X, y, _ = smooth(0, 400)
    X[::9, 0], y = np.nan, np.digitize(y, [-0.5, 0.5, 1, 2, 3])
    cohort = cohort_of(X, y, categorical=CATEGORICAL)
    regression, X, y = regression_for(cohort, link), X[cohort.given_index], np.sort(y)
    flat = regression.start(np.full(len(regression.design.kind_of_group), 1e12))
    ours = regression.solve(np.arange(400), flat, tunes_penalties=False).coefficients

    starts, knots, _ = regression.design.slots
    columns = [np.isnan(X[:, 0]), X[:, 3], *(X[:, 2] == level for level in (1, 2, 3))]
    for j in (0, 1):
        feature_knots = knots[starts[j] : starts[j + 1] - 1]
        columns += [np.nan_to_num(np.interp(X[:, j], feature_knots, hat)) for hat in np.eye(4)[1:]]
    theirs = OrderedModel(y, np.column_stack(columns), distr=ERRORS[link])
    expected = theirs.fit(method="bfgs", gtol=1e-7, maxiter=2000, disp=False).predict()

    mu = linear_predictor(regression.design.slots, regression.design.terms @ ours[5:], cohort.keys)
    assert_allclose(ERRORS[link].cdf(ours[:5] - mu[:, None]), expected.cumsum(1)[:, :-1], atol=1e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["exact", "both sides"])
def test_the_derivatives_are_those_of_the_likelihood_of_each_results_interval(link, kind):
    rng, (X, y, _) = np.random.default_rng(0), smooth(1, 120)
    y, censoring = OUTCOME_KINDS[kind](y, rng)
    cohort = cohort_of(X, y, categorical=CATEGORICAL, censoring=censoring)
    regression, rows = regression_for(cohort, link), np.arange(120)
    cuts, n_knots = regression.cuts, regression.n_knots
    y, censoring = y[cohort.given_index], censoring[cohort.given_index]
    at = regression.start().coefficients
    at[n_knots:] = rng.normal(size=len(at) - n_knots) / 10
    is_through = cuts.mass_points <= cohort.outcome.result_of_row[:, None]
    is_before = cuts.mass_points < cohort.outcome.result_of_row[:, None]

    def likelihood(coefficients):
        positions = regression.positions
        alpha = np.r_[-np.inf, np.interp(positions, range(n_knots), coefficients[:n_knots]), np.inf]
        effects = regression.design.terms @ coefficients[n_knots:]
        mu = linear_predictor(regression.design.slots, effects, cohort.keys)
        lower = np.where(censoring < 0, 0, ERRORS[link].cdf(alpha[is_before.sum(1)] - mu))
        upper = np.where(censoring > 0, 1, ERRORS[link].cdf(alpha[is_through.sum(1)] - mu))
        return np.log(upper - lower).sum()

    def gradient(coefficients):
        return regression.data_derivatives(coefficients, rows).gradient

    assert regression.log_likelihood(at, rows) == pytest.approx(likelihood(at))
    assert_allclose(gradient(at), approx_fprime(at, likelihood, centered=True), atol=1e-3)
    information = regression.data_derivatives(at, rows).information
    assert_allclose(information, -approx_fprime(at, gradient, centered=True), atol=1e-2, rtol=1e-5)


@pytest.mark.parametrize("link", ["loglog", "cloglog", "logit"])
def test_the_true_link_and_linear_predictor_are_found_from_censored_times(link):
    rng, (X, _, mean) = np.random.default_rng(0), smooth(2, 4000)
    y, limit = mean + ERRORS[link].rvs(size=4000, random_state=rng), rng.normal(2 + X[:, 0], 2)
    cohort = cohort_of(
        X, np.exp(np.minimum(y, limit)), categorical=CATEGORICAL, censoring=1 * (y > limit)
    )
    fit = fit_guide(cohort)
    assert LINKS[fit.guide.link[0]] == link
    assert np.std(mu(fit, cohort, X) - mean) < 0.2


def test_an_effect_is_flat_beyond_the_training_range_and_zero_on_average():
    X, y, _ = smooth(3, 300)
    cohort = cohort_of(X, y, categorical=CATEGORICAL)
    fit, ends = fit_guide(cohort), np.tile(X[0], (4, 1))
    ends[:, 0] = -1e308, X[:, 0].min(), X[:, 0].max(), 1e308
    at_ends = mu(fit, cohort, ends)
    assert at_ends[0] == at_ends[1] < at_ends[2] == at_ends[3]
    assert mu(fit, cohort, X).mean() == pytest.approx(0, abs=1e-9)


def test_a_rows_pit_under_the_guide_leaves_its_patient_out():
    """Each patient has a level of their own, which fits them well and predicts nobody else."""
    rng, patient = np.random.default_rng(0), np.arange(600) // 10
    y = rng.normal(size=60)[patient] + rng.normal(size=600) / 2
    cohort = cohort_of(patient[:, None], y, categorical=[0], groups=patient)
    fit = fit_guide(cohort)
    left_out = fit.held_out_linear_predictor(cohort.keys, np.arange(600))
    assert np.std(left_out) < 0.1 * np.std(fit.mu) + 1e-3
    assert stats.spearmanr(fit.guide.lower + fit.guide.upper, np.sort(y))[0] > 0.99


def test_copies_of_each_patients_row_do_not_relax_the_penalties():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 10))
    y = X[:, 0] + rng.normal(size=80)
    copied = cohort_of(X.repeat(20, 0), y.repeat(20), groups=np.arange(1600) // 20)
    once, often = (mu(fit_guide(c), c, X) for c in (cohort_of(X, y), copied))
    assert np.corrcoef(often, once)[0, 1] > 0.98  # The links, and so the scales, may differ.


def test_the_guide_has_the_same_bits_whatever_the_threads_of_blas_and_restores_them():
    X, y, _ = smooth(4, 1500)
    X[:, 2] = np.arange(1500) % 300
    cohort, guides = cohort_of(X, y, categorical=CATEGORICAL), []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads, "blas"):
            before = threadpool_info()
            guides.append(fit_guide(cohort).guide)
            assert threadpool_info() == before
    for one, other in zip(*guides, strict=True):
        assert_array_equal(one, other)


@pytest.mark.parametrize("y_of", [lambda x: x > 0, lambda x: x, np.round])
def test_separation_gives_a_finite_guide(y_of):
    x = np.random.default_rng(0).normal(size=300)
    forest = WilcoxonForest(50, guide="additive").fit(x[:, None], y_of(x))
    new = np.array([-1.2, 0.8])
    assert_allclose(forest.predict(new[:, None]), y_of(new), atol=0.05)


def test_results_that_are_all_limits_still_identify_the_distribution():
    rng, (X, y, mean) = np.random.default_rng(0), smooth(5, 3000)
    limit = rng.choice([0.0, 1.0, 2.0], 3000)
    forest = WilcoxonForest(100, guide="additive", min_samples_leaf=160)
    forest.fit(X, limit, categorical=CATEGORICAL, censoring=np.where(y < limit, -1, 1))
    assert np.abs(forest.predict_cdf(X, [1])[:, 0] - special.ndtr(1 - mean)).mean() < 0.04
    least, most = forest.predict_cdf_bounds(X, [0.5])
    assert_allclose([least, most], [forest.predict_cdf(X, [at]) for at in (0, 1)])


@pytest.mark.parametrize(
    ("X", "y", "categorical", "reason"),
    [
        (np.arange(50), np.ones(50), [], "no result is known to be higher"),
        (np.arange(9), np.arange(9), [], "at least 10 patients"),
        (np.arange(3100), np.arange(3100), [0], "at most 3,000"),
        (np.eye(420, 5000), np.arange(420), [], "rows times features squared"),
    ],
    ids=["constant", "tiny", "levels", "wide"],
)
def test_a_guide_that_cannot_be_fitted_says_why(X, y, categorical, reason):
    with pytest.raises(ForestError, match=f"The guide cannot be fitted: .*{reason}"):
        WilcoxonForest(guide="additive").fit(X.reshape(len(y), -1), y, categorical=categorical)


@pytest.mark.parametrize("seed", range(3))
def test_groups_whose_results_do_not_overlap_are_kept_apart(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=1000), rng.integers(0, 2, 1000)])
    forest = WilcoxonForest(60, guide="additive", min_samples_leaf=320)
    forest.fit(X, X[:, 0] + 100 * X[:, 1] + rng.normal(size=1000))
    assert_allclose(forest.predict_cdf([[2, 0], [-2, 1]], [50])[:, 0], [1, 0], atol=0.02)


def test_a_few_rows_of_noise_are_not_overfitted():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(525, 10)), rng.normal(size=525)
        forest = WilcoxonForest(20, guide="additive", min_samples_leaf=40).fit(X[:25], y[:25])
        errors.append(np.mean(forest.predict(X[25:]) ** 2))
    assert np.mean(errors) < 0.15  # The mean of 25 results alone is off by 0.04.
