"""Where the data run out, the API, the commands and reports say so alike."""

import io
import json

import numpy as np
import polars as pl
import pytest

from app.models.model import Model
from tests.product import Wrf, predict, predict_batch

SPEC = """name = "m"
outcome = { column = "y", thresholds = [">9", "<=0"] }
report = { subgroups = ["site"] }
forest = { n_estimators = 40, guide = "additive", max_features = 2, min_samples_leaf = 30 }
[features]
base = { type = "numeric", optional = true }
age = "numeric"
site = { type = "categorical", optional = true }
"""
ORDINARY = {"base": 0, "age": 0, "site": "a"}


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    base, age, site = rng.normal(size=n), rng.normal(size=n), rng.choice([*"abcd"], n)
    y = 2 * base + age + (site == "a") + rng.normal(size=n)
    return pl.DataFrame({"base": base, "age": age, "site": site, "y": y})


@pytest.fixture(scope="module")
def wrf(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("edges"))
    assert wrf.train(SPEC, cohort(600), "--promote").status == 0
    return wrf


@pytest.fixture(scope="module")
def client(wrf):
    with wrf.served() as client:
        yield client


def width(answer):
    return answer["quantiles"][-2]["value"] - answer["quantiles"][1]["value"]


def subjects(answer):
    return [(warning["code"], warning["feature"]) for warning in answer["warnings"]]


def test_an_extreme_patient_keeps_a_probability_and_gains_bounds_and_a_warning(client):
    answer = predict(client, "m", {"base": 2.8, "age": 2.5, "site": "a"}).json()
    above, far_below = answer["probabilities"]
    assert above["probability"] == above["bounds"][0] == 0 < 0.54 < above["bounds"][1]
    assert far_below["bounds"] is None
    assert answer["warnings"][-1]["code"] == "beyond_training_results"
    assert "P(>9) may be from 0 to " in answer["warnings"][-1]["message"]
    ordinary = predict(client, "m", ORDINARY).json()
    assert (ordinary["warnings"], ordinary["probabilities"][0]["bounds"]) == ([], None)


def test_an_optional_feature_may_be_null_absent_or_a_new_level(client):
    known = predict(client, "m", ORDINARY).json()
    null = predict(client, "m", ORDINARY | {"base": None}).json()
    assert null == predict(client, "m", {"age": 0, "site": "a"}).json()
    assert subjects(null) == [("feature_unknown", "base")]
    assert width(null) / width(known) == pytest.approx(5**0.5, rel=0.2)
    assert subjects(predict(client, "m", ORDINARY | {"site": "e"}).json()) == [
        ("feature_unknown", "site")
    ]


def test_a_misspelt_name_is_not_taken_for_an_absent_optional_feature(client):
    (error,) = predict(client, "m", {"bsae": 1, "age": 0, "site": "a"}).json()["errors"]
    assert error["field"] == "features.bsae"
    (error,) = predict(client, "m", ORDINARY | {"age": None}).json()["errors"]
    assert "`optional = true`" in error["message"]


def test_a_file_is_answered_as_requests_are_also_through_the_service(wrf, client):
    rows = pl.DataFrame({"age": [0.0, 2.5, 1.0], "site": ["a", "a", "e"], "base": [None, 2.8, 1.0]})
    file = wrf.write("new.csv", rows)
    expected = predict_batch(client, rows.to_dicts(), "m", cdf=True).json()["predictions"]
    expected = [{key: value for key, value in entry.items() if key != "id"} for entry in expected]
    assert wrf.predictions("m", file) == wrf.predictions("m", file, "--url", client.base_url)
    assert wrf.predictions("m", file) == expected
    text = wrf.ok("predict", "m", file)
    assert text == wrf.ok("predict", "m", file, "--url", client.base_url)
    assert pl.read_csv(io.StringIO(text))["P(>9)"].null_count() == 0
    run = wrf("predict", "m", wrf.write("fewer.csv", rows.drop("base")))
    assert "lacks 'base'" in run.err
    assert run.out.splitlines()[1] == text.splitlines()[1]


def test_new_data_without_the_feature_and_from_a_new_site_are_assessed(wrf):
    new = cohort(800, 1).drop("base").with_columns(pl.col("site").replace("d", "e"))
    report = wrf.json("evaluate", "m", wrf.write("assessed.csv", new))
    (interval,) = [each for each in report["distribution"]["intervals"] if each["level"] == 0.8]
    assert 0.75 < interval["coverage"]["value"] < 0.85
    assert "lacks 'base'" in json.dumps(report["findings"])
    assert "have a level of 'site' that training did not see" in json.dumps(report["findings"])


def test_an_unknown_feature_is_explained_and_varied(client):
    body = {"features": {"age": 1, "site": "e"}}
    (_, event) = client.post("/v1/models/m/explain", json=body).json()["probabilities"]
    added = sum(part["contribution"] for part in event["contributions"])
    assert added == pytest.approx(event["patient"] - event["reference"])
    points = client.post("/v1/models/m/what-if", json=body | {"feature": "age"}).json()["points"]
    assert len(points) > 10


@pytest.mark.parametrize("has_counts", [True, False])
def test_a_version_stored_without_a_copula_gets_the_mixture_too(wrf, has_counts):
    table = cohort(1000).with_columns(pl.col("base").shift(20).is_null().alias("gap"))
    table = table.with_columns(base=pl.when(~pl.col("gap")).then("base")).drop("gap")
    wrf.train(SPEC.replace('"m"', '"old"').replace(", optional = true", ""), table, "--promote")
    with wrf.registry() as registry:
        artifact = registry.load(registry.resolve("old"))
    arrays = {name: a for name, a in artifact.arrays.items() if not name.startswith("copula.")}
    details = artifact.details | ({} if has_counts else {"feature_counts": None})
    model = Model("old", 1, artifact._replace(arrays=arrays, details=details))
    (answer,) = model.predict_each([ORDINARY | {"base": None}], model.question())
    assert width(answer) == pytest.approx(2 * 1.2816 * 5**0.5, rel=0.1)


def test_a_small_cohort_is_warned_of_in_training_in_answers_and_in_reports(wrf):
    run = wrf.train(SPEC.replace('"m"', '"small"'), cohort(60), "--promote")
    assert "only 60 patients" in run.out + run.err
    (answer,) = wrf.predictions("small", wrf.write("one.csv", pl.DataFrame([ORDINARY])))
    assert subjects(answer) == [("few_patients", None)]
    report = wrf.json("evaluate", "small", wrf.write("later.csv", cohort(200, 1)))
    assert json.dumps(report["findings"]).count("only 60 patients") == 1
