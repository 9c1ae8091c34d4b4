import numpy as np
import polars as pl
import pytest

from tests.product import OUTCOMES, clinic, spec_text

TUNED = spec_text().replace("max_features = 2\n", "").replace("leaf = 8", "leaf = [5, 100]")


@pytest.mark.parametrize("name", OUTCOMES)
def test_each_version_has_an_out_of_bag_report_that_the_api_serves(examples, client, name):
    report = examples.json("report", name)
    (listed,) = client.get(f"/v1/models/{name}/reports").json()["reports"]
    assert client.get(f"/v1/reports/{listed['id']}").json() == report
    assert (report["schema_version"], report["method"]["kind"], report["rows"]) == (
        1,
        "out_of_bag",
        400,
    )
    assert report["data"] == client.get(f"/v1/models/{name}").json()["lineage"]["data"]
    assert report["importance"][0]["feature"] == "baseline"
    assert report["findings"][0]["text"] in examples.ok("report", name)
    # On 5,000 new rows, the 80% intervals of the CD4 example cover 89%.
    expected = "miscalibrated" if name == "cd4" else "inconclusive"
    assert report["findings"][0]["verdict"] == expected


def test_a_report_on_new_data_scores_the_predictions_that_are_served(writable_examples):
    table = clinic(300, seed=9)
    data = writable_examples.write("new.csv", table)
    report = writable_examples.json("evaluate", "cd4", data)
    served = pl.read_csv(writable_examples.ok("predict", "cd4", data).encode())
    _, above = report["thresholds"]
    assert (report["method"]["kind"], report["data"]["file"]) == ("new_data", "new.csv")
    assert above["events"] == (table["cd4"] > 350).sum()
    assert above["brier"]["value"] == pytest.approx(
        ((served["P(>350)"] - (table["cd4"] > 350)) ** 2).mean()
    )
    covered = table["cd4"].is_between(served["q0.1"], served["q0.9"]).mean()
    assert report["distribution"]["intervals"][1]["coverage_with_ties"] == pytest.approx(covered)
    assert writable_examples.json("report", "cd4") == report


def test_a_population_that_has_shifted_is_reported(writable_examples):
    data = writable_examples.write("new.csv", clinic(1000, seed=9).with_columns(pl.col("cd4") - 60))
    assert "[Not calibrated] The predicted distributions run too high" in writable_examples.ok(
        "evaluate", "cd4", data
    )


def test_evaluating_on_the_training_file_is_flagged(writable_examples):
    assert "trained on" in writable_examples.ok(
        "evaluate", "cd4", writable_examples.folder / "clinic.csv"
    )


def test_new_data_with_an_unknown_level_stores_no_report(writable_examples):
    data = writable_examples.write("new.csv", clinic(50).write_csv().replace("Chile", "Mars", 1))
    assert "'Mars' is not one of the known levels" in writable_examples.refused(
        "evaluate", "cd4", data
    )
    assert writable_examples.json("report", "cd4")["method"]["kind"] == "out_of_bag"


def test_a_threshold_below_a_common_limit_cannot_be_assessed(wrf):
    run = wrf.train(spec_text("vl").replace('"<80"', '"<50"'), clinic())
    assert "P(<50) cannot be assessed" in run.out


def test_several_limits_do_not_bias_a_thresholds_metrics(wrf):
    table = clinic(5000)
    wrf.train(spec_text("assays").replace("leaf = 8", "leaf = 60"), table)
    (threshold,) = wrf.json("report", "assays")["thresholds"]
    assert threshold["undecided"] == (table["vl_text"] == "<400").sum()
    assert threshold["observed_rate"]["value"] == pytest.approx((table["vl"] < 80).mean(), abs=0.02)
    assert threshold["calibration_intercept"]["value"] == pytest.approx(0, abs=0.1)


@pytest.mark.system
def test_cross_validation_keeps_a_patients_rows_together(wrf):
    noise = clinic(150).with_columns(cd4=np.random.default_rng(1).normal(size=150))
    data = wrf.write("repeats.csv", pl.concat([noise] * 5))
    wrf.train(TUNED, data)
    for report in (wrf.json("report", "cd4"), wrf.json("evaluate", "cd4", data, "--cv", 3)):
        assert (report["rows"], report["patients"]) == (750, 150)
        assert report["distribution"]["crps_skill"]["value"] < 0.02
    assert report["method"] == {"kind": "cross_validation", "folds": 3}


def test_tuning_stores_its_candidates_and_grows_the_best(wrf):
    info = wrf.json("train", wrf.write("spec.toml", TUNED), wrf.write("d.csv", clinic()))
    table = info["report"]["tuning"]
    keys = ["guide", "criterion", "max_features", "min_samples_leaf"]
    assert [[c[key] for key in keys] for c in table] == [
        [guide, criterion, m, n]
        for guide, counts in [("additive", (2, 3, 5)), ("none", (2, 3, 4))]
        for criterion in ("lepage", "wilcoxon")
        for m in counts
        for n in (5, 100)
    ]
    best = min(table, key=lambda candidate: candidate["score"])
    assert [c for c in table if c["chosen"]] == [best]
    assert [info["parameters"][key] for key in keys] == [best[key] for key in keys]


def test_a_report_lists_nothing_by_row(wrf):
    def longest(node):
        children = (
            node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
        )
        return max([len(children), *map(longest, children)])

    wrf.train(spec_text() + '[report]\nsubgroups = ["site", "age"]', clinic(1000))
    assert longest(wrf.json("report", "cd4")) < 30


def test_the_terminal_shows_each_subgroup(wrf):
    wrf.train(spec_text() + '[report]\nsubgroups = ["site"]', clinic(600))
    lines = [line.split()[:3] for line in wrf("report", "cd4").out.splitlines()]
    (by_site,) = wrf.json("report", "cd4")["subgroups"]
    assert len(by_site["groups"]) == 3
    for group in by_site["groups"]:
        skill = f"{group['crps_skill']['value']:.0%}"
        assert [group["level"], str(group["patients"]), skill] in lines


def test_compare_gives_the_paired_difference_in_crps(writable_examples):
    wrf, data = writable_examples, writable_examples.write("new.csv", clinic(300, seed=9))
    wrf.train(spec_text() + "max_depth = 0", clinic())
    scores = [
        wrf.json("evaluate", "cd4", data, "--version", v)["distribution"]["crps_mean"]
        for v in (1, 2)
    ]
    paired = wrf.json("models", "compare", "cd4", "production", 2, data)["paired"]
    assert paired["crps"] == scores
    assert paired["crps_difference"]["value"] == pytest.approx(
        scores[1]["value"] - scores[0]["value"]
    )
    assert "Version 1 is better" in wrf.ok("models", "compare", "cd4", 1, 2, data)
    assert "max_depth" in wrf.ok("models", "compare", "cd4", 1, 2)
    assert (
        wrf.json("models", "compare", "cd4", 1, 1, data)["paired"]["crps_difference"]["high"] == 0
    )


def test_versions_with_different_outcomes_are_not_scored_against_each_other(writable_examples):
    writable_examples.train(spec_text().replace('column = "cd4"', 'column = "vl"'), clinic())
    data = writable_examples.folder / "clinic.csv"
    assert "differ in outcome.column" in writable_examples.refused(
        "models", "compare", "cd4", 1, 2, data
    )


def test_enormous_results_give_a_report_without_infinities(wrf):
    run = wrf.train(spec_text(), clinic().with_columns((pl.col("cd4") - 500) * 1e305))
    assert run.status == 0, run.err
    assert wrf.json("report", "cd4")["distribution"]["intervals"][1]["coverage"]["value"] > 0.7
