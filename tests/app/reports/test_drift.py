"""The rule that flags a feature, and the baseline of a version that kept no counts."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from app.datasets.bins import Layout
from app.models.model import Model
from app.reports.monitoring.drift import compare_counts
from app.reports.monitoring.reference import reference_distributions
from tests.product import Wrf, metric, predict_batch, wait_until

pytestmark = pytest.mark.system

SPEC = """
name = "m"
outcome.column = "y"
forest = {{ {forest} }}
[features]
lab = "numeric"
year = "numeric"
flag = "numeric"
site = "categorical"
ward = "categorical"
seen = "date"
"""
FOREST = "n_estimators = 150, max_features = 2, min_samples_leaf = 3"


def patients(n, seed):
    """As the forest takes them: skewed, tied, rare, missing, and of many levels."""
    rng = np.random.default_rng(seed)
    lab = np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n))
    site = np.where(rng.random(n) < 0.05, np.nan, rng.choice(3, n, p=[0.7, 0.25, 0.05]))
    year, ward, seen = (
        rng.integers(2015, 2021, n),
        rng.integers(0, 80, n),
        rng.integers(18000, 19000, n),
    )
    return np.column_stack([lab, year, rng.random(n) < 0.15, site, ward, seen])


def trained(wrf, forest, n=3000):
    """A version, and the same as format 1 would have it."""
    X = patients(n, 0)
    table = pl.DataFrame(X, schema=["lab", "year", "flag", "site", "ward", "seen"]).fill_nan(None)
    table = table.with_columns(
        pl.col("seen").cast(pl.Int32).cast(pl.Date),
        y=np.nan_to_num(X[:, 0]) + X[:, 2] + np.random.default_rng(0).normal(size=n),
    )
    assert wrf.train(SPEC.format(forest=forest), table).status == 0
    with wrf.registry() as registry:
        artifact = registry.load(registry.resolve("m", 1))
    older = artifact._replace(details=artifact.details | {"feature_counts": None})
    return Model("m", 1, artifact), Model("m", 1, older)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return trained(Wrf(tmp_path_factory.mktemp("drift")), FOREST)


@pytest.fixture(params=[0, 1], ids=["with counts", "without"])
def model(models, request):
    return models[request.param]


def compared(model, X):
    layout = Layout(model.details.features)
    found = compare_counts(model, layout.split(layout.count(X)), np.zeros(6, int), len(X))
    return {drift.feature: drift for drift in found}


def flagged(model, X):
    return {name: drift.text for name, drift in compared(model, X).items() if drift.drifted}


def test_distances_are_kolmogorov_smirnov_and_total_variation(models):
    before, X = patients(3000, 0), patients(3000, 1)
    X[:, 0], X[:, 1], X[:1000, 3] = X[:, 0] * 1.5, X[:, 1] - 1, 2
    found = compared(models[0], X)
    for j, name, slack in [(0, "lab", 0.02), (1, "year", 1e-12)]:
        exact = stats.ks_2samp(before[:, j], X[:, j], nan_policy="omit").statistic
        assert exact - slack <= found[name].distance <= exact + 1e-12
    shares = [np.unique(x[~np.isnan(x)], return_counts=True)[1] for x in (before[:, 3], X[:, 3])]
    moved = np.abs(shares[0] / shares[0].sum() - shares[1] / shares[1].sum()).sum() / 2
    assert found["site"].distance == pytest.approx(moved)


@pytest.mark.parametrize(
    "forest",
    [
        FOREST,
        f"{FOREST}, honest = true",
        "n_estimators = 3, max_features = 1, min_samples_leaf = 200",
        "single_tree = true, ccp_lambda = 1000",
    ],
)
def test_the_trees_bound_the_shares_that_training_had(wrf, forest):
    counted, older = trained(wrf, forest, 1000)
    for truth, bounds in zip(
        reference_distributions(counted), reference_distributions(older), strict=True
    ):
        assert (bounds.least <= truth.least + 1e-9).all()
        assert (truth.least <= bounds.most + 1e-9).all()
        assert bounds.missing == truth.missing
        if forest == FOREST:
            assert (bounds.most - bounds.least).max() < 0.03
    X = patients(2000, 1)
    assert flagged(older, X) == {}
    flag = compared(older, np.where(np.arange(6) == 2, np.arange(2000)[:, None] % 2, X))["flag"]
    assert flag.drifted or (not flag.comparable and flag.text.startswith("drift cannot be judged"))
    X[:, 0] /= 3
    assert list(flagged(older, X)) == ["lab"]


@pytest.mark.parametrize(
    ("column", "change", "name", "words"),
    [
        (0, lambda x: x * 1000, "lab", "median over "),
        (0, lambda x: x**3.5, "lab", "% are "),  # The median stays.
        (
            0,
            lambda x: np.where(np.arange(len(x)) % 2, np.nan, x),
            "lab",
            "are missing, against 11%",
        ),
        (1, lambda x: np.full_like(x, 2015), "year", "median 2015, against 2018 in training"),
        (2, lambda x: np.arange(len(x)) % 2, "flag", "50% are at most 0, against 8"),
        (
            3,
            lambda x: np.where(np.arange(len(x)) % 3, x, 2),
            "site",
            "have the level 2, against 5%",
        ),
        (
            4,
            lambda x: np.where(np.arange(len(x)) % 3, x, 7),
            "ward",
            "have the level 7, against 1%",
        ),
        (4, lambda x: x // 2, "ward", "have the level"),
        (5, lambda x: x - 500, "seen", "median "),
    ],
)
def test_each_kind_of_shift_is_flagged_alone_and_in_words(model, column, change, name, words):
    X = patients(1000, 1)
    X[:, column] = change(X[:, column])
    ((found, text),) = flagged(model, X).items()
    assert found == name
    assert words in text


def test_the_passing_of_time_and_single_precision_are_no_drift(model):
    X = patients(5000, 1)
    X[:, 1], X[:, 5] = 2026, X[:, 5] + 2000
    assert flagged(model, X.astype(np.float32).astype(float)) == {}


def test_values_that_passed_through_float32_are_neither_drift_nor_out_of_range(wrf):
    rng = np.random.default_rng(0)
    table = pl.DataFrame({"dose": rng.choice([0.1, 0.2, 0.3, 0.7], 400), "y": rng.normal(size=400)})
    wrf.train(
        'name = "m"\noutcome.column = "y"\nfeatures.dose = "numeric"\nforest.n_estimators = 9',
        table,
        "--promote",
    )
    with wrf.served() as client:

        def post(doses):
            answers = predict_batch(client, [{"dose": dose} for dose in doses], "m").json()[
                "predictions"
            ]
            client.service.drift.write()
            return {warning["code"] for answer in answers for warning in answer["warnings"]}

        assert "outside_training_range" not in post(table["dose"].cast(pl.Float32))
        assert client.get("/v1/models/m/drift").json()["features"][0]["distance"] == 0
        assert "outside_training_range" in post([0.70001] * 2000)
        assert client.get("/v1/models/m/drift").json()["drifted"]
        assert not client.get("/v1/models/m/drift?ignore=dose").json()["drifted"]
        assert client.get("/v1/models/m/drift?ignore=does").status_code == 422
    assert (wrf("drift", "m").status, wrf("drift", "m", "--ignore", "dose").status) == (3, 0)
    with wrf.served(drift_ignore="dose,other") as client:
        assert wait_until(lambda: metric(client, "wrf_feature_drifted")) == [0]


def test_a_small_shift_is_not_flagged_however_certain_it_is(model):
    X = patients(1_000_000, 1)
    X[:, 0] *= 1.12
    assert compared(model, X)["lab"].distance > 0.03
    assert flagged(model, X) == {}


@pytest.mark.parametrize(("n_a_day", "n_repeats"), [(20, 1), (150, 1), (40, 5)])
def test_a_year_of_daily_windows_without_change_raises_no_alert(model, n_a_day, n_repeats):
    days = (patients(n_a_day, day + 1).repeat(n_repeats, axis=0) for day in range(365))
    assert not any(flagged(model, X) for X in days)
