"""A tuned, guided model, through the spec, the registry, the routes and the reports."""

import numpy as np
import polars as pl
import pytest

from app.specs.spec_file import parse_spec
from engine import WilcoxonForest
from tests.app.training.test_methods import TABLE, X, with_forest
from tests.product import OUTCOMES, PATIENT, Wrf, clinic, predict, spec_text

pytestmark = pytest.mark.system


def untouched(name="cd4"):
    return spec_text(name).partition("[forest]")[0]


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("tuned"))
    for name in OUTCOMES:
        assert wrf.train(untouched(name), TABLE, "--promote").status == 0
    with wrf.served() as wrf.client:
        yield wrf


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"n_estimators": 50}, {"guide", "criterion"}),
        ({"max_features": 2, "min_samples_leaf": [5, 9]}, {"guide", "criterion"}),
        ({"criterion": "wilcoxon"}, {"guide"}),
        ({"guide": "none", "honest": True}, {"criterion"}),
        ({"max_features": 2, "min_samples_leaf": 5}, set()),
        ({"single_tree": True}, set()),
        ({"leaf_model": "cpm"}, set()),
        ({"criterion": "pinball"}, set()),
    ],
)
def test_what_a_spec_leaves_to_tuning(settings, expected):
    search_space = parse_spec(with_forest(**settings), "spec").forest.search_space()
    assert {key for key in ("guide", "criterion") if getattr(search_space, key)} == expected


def test_the_service_answers_as_python_does_with_the_versions_parameters(tuned):
    parameters = tuned.json("models", "show", "cd4")["parameters"]
    assert (parameters.pop("ccp_lambda"), parameters["guide"]) == (None, "additive")
    forest = WilcoxonForest(**parameters).fit(X, TABLE["cd4"], categorical=[2, 3])
    answer = predict(tuned.client).json()
    assert answer["probabilities"][1]["probability"] == 1 - forest.predict_cdf(
        [[40, 300, 2, 1]], [350]
    )
    masses = np.diff(answer["cdf"]["probabilities"], prepend=0)
    assert answer["mean"] == pytest.approx(masses @ answer["cdf"]["values"])


def test_the_report_says_what_each_approach_scored_and_gives_the_guides_effects(tuned):
    report = tuned.json("report", "cd4")
    scores, effect = report["tuning_summary"], report["guide"]["effects"][0]
    assert max(scores["chosen"], scores["guide_alone"]) < scores["forest_alone"]
    assert "the guide alone" in tuned.ok("report", "cd4")
    assert effect["feature"] == report["importance"][0]["feature"] == "baseline"
    assert np.corrcoef(effect["values"], effect["effects"])[0, 1] > 0.98  # The truth is a line.
    assert abs(effect["if_missing"]) < 0.2 * np.ptp(effect["effects"])


def test_a_spec_can_pin_a_blend(wrf):
    settings = {"guide": "additive", "max_features": 2, "min_samples_leaf": 40, "n_estimators": 50}
    blend = "\nblend = { share = 0.25, min_samples_leaf = 3 }"
    wrf.train(with_forest(**settings) + blend, TABLE, "--promote")
    forest = WilcoxonForest(**settings, blend={"share": 0.25, "min_samples_leaf": 3})
    (answer,) = wrf.predictions("cd4", wrf.write("one.csv", pl.DataFrame([PATIENT])))
    assert answer["mean"] == forest.fit(X, TABLE["cd4"], categorical=[2, 3]).predict(
        [[40, 300, 2, 1]]
    )
    assert "fix both" in wrf.train(with_forest(guide="additive") + blend, TABLE).err


def test_the_effect_of_a_small_level_is_withheld(wrf):
    table = TABLE.with_columns(site=pl.Series(["Hut"] * 3 + TABLE["site"][3:].to_list()))
    wrf.train(with_forest(guide="additive", max_features=2, min_samples_leaf=40), table)
    (site,) = (e for e in wrf.json("report", "cd4")["guide"]["effects"] if e["feature"] == "site")
    assert site["values"] == ["Brazil", "Chile", "Perú"]


@pytest.mark.parametrize(("name", "threshold"), [("vl", "<50"), ("assays", "<10")])
def test_under_the_lowest_limit_the_answer_is_a_bound(tuned, name, threshold):
    assert tuned.json("models", "show", name)["parameters"]["guide"] == "additive"
    answer = predict(tuned.client, name, thresholds=[threshold]).json()
    assert answer["probabilities"][0]["probability"] is None
    assert answer["probabilities"][0]["bounds"] == [0, answer["cdf"]["below"]["probability"]]


def test_what_if_follows_the_trend_of_an_ordinal_outcome(tuned):
    body = {"features": PATIENT, "feature": "baseline", "values": [150, 300, 450, 600]}
    points = tuned.client.post("/v1/models/stage/what-if", json=body).json()["points"]
    truth = [0.159, 0.5, 0.841, 0.977]  # Phi(baseline / 150 - 2)
    assert [p["probabilities"][0]["probability"] for p in points] == pytest.approx(truth, abs=0.1)


def test_it_is_exported_imported_and_compared_with_the_papers_forest(tuned, wrf):
    tuned.ok("models", "export", "cd4", 1, wrf.folder / "cd4.zip")
    wrf.ok("models", "import", wrf.folder / "cd4.zip")
    wrf.train(spec_text(), TABLE)
    new = wrf.write("new.csv", clinic(1000, seed=5))
    assert wrf.predictions("cd4", new, "--version", 1) == tuned.predictions("cd4", new)
    assert wrf.json("models", "compare", "cd4", 1, 2, new)["paired"]["crps_difference"]["low"] > 0


def test_a_dropped_guide_is_reported_wherever_the_version_is_described(wrf):
    run = wrf.train(untouched(), TABLE.head(9))
    reason = "The guide cannot be fitted: it needs at least 10 patients."
    assert reason in " ".join(run.out.split())
    assert reason in wrf.json("models", "show", "cd4")["cautions"][0]
    assert reason in " ".join(wrf.train(with_forest(guide="additive"), TABLE.head(9)).err.split())


def test_intervals_that_may_be_too_narrow_say_so_in_the_answer(wrf):
    settings = {"honest": True, "n_estimators": 200, "max_features": 2, "min_samples_leaf": 20}
    wrf.train(with_forest("stage", **settings, guide="additive"), TABLE, "--promote")
    wrf.train(with_forest("cd4", **settings), TABLE, "--promote")
    with wrf.served() as client:
        guided, plain = (predict(client, name, confidence=0.95).json() for name in ("stage", "cd4"))
        assert predict(client).json()["warnings"] == []
    assert (guided["warnings"], guided["confidence_warning"]) == ([], None)
    (warning,) = plain["warnings"]
    assert (warning["code"], warning["message"]) == (
        "intervals_too_narrow",
        plain["confidence_warning"],
    )
