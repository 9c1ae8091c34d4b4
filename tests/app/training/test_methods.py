"""The paper's other methods, through the same spec, registry, routes and reports."""

import csv
import io
import re

import numpy as np
import polars as pl
import pytest

from engine import WilcoxonForest, WilcoxonTree
from tests.product import PATIENT, clinic, predict, spec_text

pytestmark = pytest.mark.system

TABLE = clinic()
SITES = np.searchsorted(["Brazil", "Chile", "Perú"], TABLE["site"].to_list())
X = np.column_stack([TABLE["age"], TABLE["baseline"], SITES, TABLE["smoker"]])


def with_forest(name="cd4", **settings):
    keys = pl.DataFrame([settings]).write_ndjson().strip("{}\n")
    lines = re.sub(r',?"(\w+)":', r"\n\1 = ", keys)
    return spec_text(name).partition("[forest]")[0] + f"[forest]{lines}"


FOREST = {"n_estimators": 40, "max_features": 2, "min_samples_leaf": 25}


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({**FOREST, "criterion": "squared_error", "bootstrap": True}, "out_of_bag"),
        ({**FOREST, "criterion": "pinball", "pinball_levels": [0.25, 0.75]}, "out_of_bag"),
        ({**FOREST, "honest": True}, "out_of_bag"),
        ({**FOREST, "leaf_model": "cpm", "link": "logit"}, "cross_validation"),
        ({"single_tree": True, "ccp_lambda": "cv"}, "cross_validation"),
        (
            {"single_tree": True, "max_depth": 2, "min_samples_leaf": 9, "leaf_model": "cpm"},
            "cross_validation",
        ),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_a_spec_serves_what_the_python_class_predicts(wrf, settings, method):
    run = wrf.train(with_forest(**settings), TABLE, "--promote")
    assert run.status == 0, run.err
    arguments = {key: value for key, value in settings.items() if key != "single_tree"}
    estimator = (WilcoxonTree if "single_tree" in settings else WilcoxonForest)(**arguments)
    expected = (
        estimator.fit(X, TABLE["cd4"], categorical=[2, 3])
        .predict_cdf([[40, 300, 2, 1]], [200])
        .item()
    )
    with wrf.served() as client:
        assert predict(client).json()["probabilities"][0]["probability"] == expected
    report = wrf.json("report", "cd4")
    assert report["method"]["kind"] == method
    assert report["distribution"]["crps_skill"]["low"] > 0.15
    assert bool(report["importance"]) == ("single_tree" not in settings)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("stage", {"criterion": "squared_error"}, "ordinal levels have none"),
        ("vl", {"criterion": "pinball"}, "a result beyond a limit has none"),
        ("assays", {"criterion": "squared_error"}, "a result beyond a limit has none"),
        ("assays", {**FOREST, "leaf_model": "cpm"}, "one common limit"),
        ("cd4", {"single_tree": True, "n_estimators": 5}, "`n_estimators` does not apply"),
        ("cd4", {"ccp_lambda": 5}, "without `single_tree = true`"),
    ],
)
def test_what_is_not_defined_is_refused_with_the_reason(wrf, name, settings, message):
    run = wrf.train(with_forest(name, **settings), TABLE)
    assert run.status == 1
    assert message in run.err


def test_a_single_trees_leaf_size_is_tuned_by_cross_validation(wrf):
    wrf.train(with_forest(single_tree=True), TABLE.with_columns(cd4=TABLE["cd4"].shuffle(0)))
    assert wrf.json("models", "show", "cd4")["parameters"]["min_samples_leaf"] == 40


def test_a_tree_is_shown_as_rules(wrf):
    spec = 'name = "t"\n[outcome]\ncolumn = "y"\nlower_limit = 2\n[features]\nx = "numeric"\n'
    spec += 'k = "categorical"'
    rows = "1,a,1\n" * 6 + "NA,a,1\n" * 2 + "2,a,5\n" * 4 + "2,b,9\n" * 4
    wrf.train(spec + "\n[forest]\nsingle_tree = true\nmin_samples_leaf = 2", "x,k,y\n" + rows)
    assert (
        "all: 16 rows, z = -3.65\n"
        "  x <= 1.5 or missing: 8 rows, median <2\n"
        "  x > 1.5: 8 rows, z = -2.65\n"
        "    k in {a}: 4 rows, median 5\n"
        "    k in {b}: 4 rows, median 9\n"
    ) in wrf.ok("models", "show", "t")


def test_separation_is_reported_wherever_the_version_is_described(wrf):
    run = wrf.train(with_forest("vl", **FOREST | {"min_samples_leaf": 5}, leaf_model="cpm"), TABLE)
    assert "Separation in" in run.out
    assert "Separation in" in wrf.json("models", "show", "vl")["cautions"][0]


def test_an_honest_model_gives_confidence_intervals_on_request(wrf):
    for name in ("vl", "stage"):
        wrf.train(
            with_forest(name, **FOREST | {"n_estimators": 200}, honest=True), TABLE, "--promote"
        )
    options = {"confidence": 0.9, "quantiles": [0.1, 0.85], "thresholds": ["<80", ">=80", "<50"]}
    with wrf.served() as client:
        answer = predict(client, "vl", **options).json()
        assert "confidence_interval" not in predict(client, "vl").text
        (ordinal,) = predict(client, "stage", confidence=0.9, quantiles=[0.99]).json()["quantiles"]
    below, above, hidden = (event["confidence_interval"] for event in answer["probabilities"])
    tied, upper = (quantile["confidence_interval"] for quantile in answer["quantiles"])
    assert below["lower"] < answer["probabilities"][0]["probability"] < below["upper"]
    assert above == {"confidence": 0.9, "lower": 1 - below["upper"], "upper": 1 - below["lower"]}
    assert hidden is None
    assert (tied["lower"], tied["upper"]) == (None, 80)
    assert upper["lower"] < answer["quantiles"][1]["value"] < upper["upper"]
    assert ordinal["confidence_interval"]["upper"] == "IV"

    file = wrf.write("one.csv", pl.DataFrame([PATIENT]))
    (row,) = csv.DictReader(io.StringIO(wrf.ok("predict", "vl", file, "--confidence", 0.9)))
    assert float(row["P(<80) confidence lower"]) == below["lower"]


def test_a_model_that_is_not_honest_refuses_confidence(client):
    (error,) = predict(client, confidence=0.95).json()["errors"]
    assert error["field"] == "confidence"
    assert "honest = true" in error["message"]
