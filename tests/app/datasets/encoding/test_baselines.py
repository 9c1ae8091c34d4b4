"""A `baseline` feature means the same in a file and in posted results."""

import numpy as np
import polars as pl
import pytest

from tests.product import Wrf, bearing

SPEC = """name = "{}"
id_column = "id"
outcome = {{ column = "y" }}
features = {{ start = {{ type = "numeric", baseline = {} }}, month = "numeric" }}
forest = {{ n_estimators = 30, max_features = 2, min_samples_leaf = 5 }}
"""


def visits(n, seed):
    """Only the first of three visits has `start`, and it has no result. A tenth never have it."""
    rng = np.random.default_rng(seed)
    start, month = rng.normal(size=n).repeat(3), np.tile([0, 6, 12], n)
    is_given = (month == 0) & (np.arange(3 * n) % 30 > 0)
    return pl.DataFrame(
        {
            "id": np.arange(3 * n) // 3,
            "visit": np.where(month == 0, "base", "later"),
            "month": month,
            "start": np.where(is_given, start, np.nan),
            "y": np.where(month > 0, 3 * start + rng.normal(size=3 * n), np.nan),
        }
    ).fill_nan(None)


@pytest.fixture(scope="module")
def wrf(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("baselines"))
    for name, baseline in [("any", "true"), ("named", '{ visit = "base" }')]:
        assert wrf.train(SPEC.format(name, baseline), visits(200, 0), "--promote").status == 0
    return wrf


@pytest.fixture(scope="module")
def post(wrf):
    key = bearing(wrf.ok("keys", "create", "backend", "--scope", "report"))

    def post(name, table):
        patients = [
            {"id": id_, "features": {"start": start, "month": month}, "outcome": y}
            for id_, start, month, y in table.select("id", "start", "month", "y").rows()
        ]
        return client.post(f"/v1/models/{name}/reports", json={"patients": patients}, headers=key)

    with wrf.served() as client:
        yield post


@pytest.mark.parametrize("name", ["any", "named"])
@pytest.mark.parametrize("is_reversed", [False, True])
def test_posted_results_carry_the_baseline_as_their_file_does(wrf, post, name, is_reversed):
    table = visits(100, 1).reverse() if is_reversed else visits(100, 1)
    filled = table.with_columns(pl.col("start").max().over("id"))
    of_file = wrf.json("evaluate", name, wrf.write("new.csv", table))
    assert of_file["distribution"]["crps_skill"]["value"] > 0.45
    for posted in (table, filled):
        report = post(name, posted).json()
        assert report["distribution"] == of_file["distribution"]
        assert report["data"]["missing"] == {"start": 20}


def test_two_baselines_are_refused_or_where_no_row_can_be_named_warned_of(wrf, post):
    table = visits(50, 2).with_columns(pl.col("start").fill_null(pl.col("month")))
    (error, *_) = post("any", table).json()["errors"]
    assert error["field"] == "patients.1.features.start"
    assert "another value" in error["message"]
    assert "50 patients have several values" in str(post("named", table).json()["findings"])
    run = wrf("predict", "named", wrf.write("new.csv", table.drop("visit")))
    assert "50 patients have several values" in run.err


def test_a_row_without_an_id_keeps_its_own_value(wrf):
    rows = pl.DataFrame({"id": ["a", None, None], "start": [1.0, 1.0, -1.0], "month": 6})
    same, anonymous, other = wrf.predictions("any", wrf.write("new.csv", rows))
    assert anonymous["mean"] == same["mean"] > other["mean"] + 4


def test_a_baseline_that_no_row_of_a_patient_names_is_required(wrf):
    key = bearing(wrf.ok("keys", "create", "forgetful", "--scope", "report"))
    patients = [{"id": n // 2, "features": {"month": 6}, "outcome": n} for n in range(100)]
    patients[0]["features"]["start"] = 1.0
    with wrf.served() as client:
        answer = client.post("/v1/models/any/reports", json={"patients": patients}, headers=key)
    first = answer.json()["errors"][0]
    assert first == {"field": "patients.2.features.start", "message": "this feature is required."}
