from functools import partial

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from engine import ForestError, WilcoxonForest
from engine.assessment import fit_map
from engine.base import fitted
from engine.data.observations import observe
from engine.model.stored_forest import CdfMap, StoredForest
from tests.app.training.test_times import TIMES, follow_up
from tests.product import PATIENT, Wrf, clinic, features_of, predict, predict_batch, spec_text

pytestmark = pytest.mark.system

LEVELS = np.array([0.05, 0.2, 0.5, 0.8, 0.95])


def shifted(n, seed):
    """By half the outcome's standard deviation."""
    return clinic(n, seed).with_columns(pl.col("cd4") + 87, pl.col("vl") * 3)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("recalibrating"))
    for name in ("cd4", "vl"):
        wrf.train(spec_text(name).replace("leaf = 8", "leaf = 20"), clinic(3000), "--promote")
    return wrf


@pytest.fixture
def wrf(trained, tmp_path):
    return trained.copy_to(tmp_path / "own")


def recalibrate(wrf, table, name="cd4", *options):
    return wrf.json("recalibrate", name, wrf.write("local.csv", table), *options)


def crps(wrf, table, version):
    report = wrf.json("evaluate", "cd4", wrf.write("test.csv", table), "--version", version)
    return report["distribution"]["crps_mean"]["value"]


def stored_map(wrf, name, number):
    with wrf.registry() as registry:
        arrays = registry.load(registry.resolve(name, number)).arrays
    return np.array(arrays["cdf_map.before"]), np.array(arrays["cdf_map.after"])


@pytest.mark.parametrize("hidden", ["nothing", "below a limit", "by censoring", "by ties"])
def test_the_map_of_a_known_shift_and_spread_is_found(hidden):
    rng = np.random.default_rng(0)
    u = special.ndtr(0.5 + 1.3 * rng.normal(size=20_000))
    cut = rng.uniform(0.1, 0.7, len(u))
    pit = {
        "nothing": [u, u],
        "below a limit": [np.where(u < cut, 0, u), np.maximum(u, cut)],
        "by censoring": [np.minimum(u, cut + 0.29), np.where(u > cut + 0.29, 1, u)],
        "by ties": [np.floor(u * 8) / 8, np.ceil(u * 8) / 8],
    }[hidden]
    found = fit_map(np.column_stack(pit), observe(u))
    truth = stats.norm(0.5, 1.3).cdf(special.ndtri(LEVELS))
    assert_allclose(np.interp(LEVELS, *found), truth, atol=0.012)
    assert (np.diff(found.after) > 0).all()


def test_the_map_bends_to_a_skew_and_a_patient_with_many_rows_counts_once():
    rng = np.random.default_rng(0)
    truth = stats.skewnorm(5, -1, 1.5)
    u = special.ndtr(truth.rvs(5000, random_state=rng))
    u, patients = np.append(u, np.full(5000, 0.5)), np.minimum(np.arange(10_000), 5000)
    found = fit_map(np.column_stack([u, u]), observe(u, groups=patients))
    assert_allclose(np.interp(LEVELS, *found), truth.cdf(special.ndtri(LEVELS)), atol=0.02)


def test_three_hundred_patients_recover_most_of_what_a_shift_lost(wrf):
    made = recalibrate(wrf, shifted(300, 1))
    before, after = crps(wrf, clinic(3000, 2), 1), [crps(wrf, shifted(3000, 2), v) for v in (1, 2)]
    assert (after[0] - after[1]) / (after[0] - before) > 0.8
    report = made["report"]
    assert (made["version"], made["aliases"]) == (2, [])
    assert made["lineage"]["recalibration"]["parent"] == report["gain"]["parent"] == 1
    assert report["method"] == {"kind": "cross_validation", "folds": 10}
    gain = report["gain"]["crps_reduction"]
    assert gain["low"] < 1 - after[1] / after[0] < gain["high"]
    assert "lowers the CRPS of version 1" in report["findings"][0]["text"]
    assert "version 1, recalibrated on 300 rows" in wrf.ok("models", "show", "cd4", "--version", 2)


def test_it_says_when_nothing_was_gained_and_its_report_is_not_optimistic(wrf):
    file = wrf.write("local.csv", clinic(60, 1))
    said = wrf.ok("recalibrate", "cd4", file)
    assert "Nothing was gained" in said
    assert "promote" not in said
    held_out = wrf.json("report", "cd4")["distribution"]["crps_mean"]["value"]
    again = wrf.json("evaluate", "cd4", file, "--version", 2)
    assert again["distribution"]["crps_mean"]["value"] < held_out
    assert "too optimistic" in again["findings"][0]["text"]


@pytest.mark.parametrize("name", ["cd4", "vl", "assays", "stage"])
def test_every_answer_is_the_parents_cdf_passed_through_the_map(writable_examples, name):
    wrf, local = (
        writable_examples,
        shifted(200, 1).with_columns(pl.col("stage").replace("II", "III")),
    )
    recalibrate(wrf, local, name)
    wrf.ok("models", "export", name, 2, wrf.folder / "bundle.zip")
    wrf.ok("models", "import", wrf.folder / "bundle.zip")
    wrf.ok("models", "promote", name, 3)
    with wrf.served() as client:
        old, new = (predict(client, name, params={"version": v}).json() for v in (1, 3))
        batch = predict_batch(client, [*features_of(local), PATIENT], name, cdf=True).json()
        explained = client.post(f"/v1/models/{name}/explain", json={"features": PATIENT}).json()
    assert batch["predictions"][-1] == {"id": None, **new}
    assert explained["probabilities"][0]["patient"] == new["probabilities"][0]["probability"]
    cdf, cdf_map = new["cdf"], stored_map(wrf, name, 2)
    assert cdf["values"] == old["cdf"]["values"]
    assert_allclose(cdf["probabilities"], np.interp(old["cdf"]["probabilities"], *cdf_map))
    assert cdf["probabilities"][-1] == 1
    assert (
        new["quantiles"][-2]["value"] == cdf["values"][np.searchsorted(cdf["probabilities"], 0.9)]
    )
    if name == "cd4":
        assert new["mean"] == pytest.approx(
            np.diff(cdf["probabilities"], prepend=0) @ cdf["values"]
        )
    if name == "vl":
        below = np.interp(old["cdf"]["below"]["probability"], *cdf_map)
        assert cdf["below"] == {"limit": 80, "probability": pytest.approx(below)}


def test_with_results_below_a_limit_and_censored_times_it_corrects_the_rates(wrf):
    wrf.train(TIMES, follow_up(2000), "--promote")
    for name, local in [("vl", shifted), ("m", partial(follow_up, rate=2))]:
        assert recalibrate(wrf, local(800, 1), name)["report"]["gain"]["is_clear"]
        file = wrf.write("test.csv", local(3000, 2))
        rates = [wrf.json("evaluate", name, file, "--version", v)["thresholds"][0] for v in (1, 2)]
        before, after = (abs(t["predicted_rate"] - t["observed_rate"]["value"]) for t in rates)
        assert after < 0.04 < 0.1 < before


def test_short_follow_up_is_warned_of_and_too_few_events_are_refused(wrf):
    wrf.train(TIMES, follow_up(2000), "--promote")

    def until(day, n):
        is_seen = (pl.col("days") < day).cast(int)
        return follow_up(n, 1).with_columns(
            pl.col("status") * is_seen, pl.col("days").clip(None, day)
        )

    assert "15 patients with the event" in wrf.refused(
        "recalibrate", "m", wrf.write("x.csv", until(30, 60))
    )
    assert (
        "little information above 90"
        in recalibrate(wrf, until(90, 400), "m")["report"]["findings"][1]["text"]
    )


def test_recalibrating_twice_passes_through_both_maps(wrf):
    recalibrate(wrf, shifted(600, 1))
    made = recalibrate(wrf, clinic(600, 2), "cd4", "--version", 2)
    assert made["lineage"]["recalibration"]["parent"] == 2
    assert np.interp(0.5, *stored_map(wrf, "cd4", 2)) < 0.25
    assert np.interp(0.5, *stored_map(wrf, "cd4", 3)) == pytest.approx(0.5, abs=0.06)


def test_drift_is_then_judged_against_the_local_patients(wrf):
    def older(n, seed):
        return shifted(n, seed).with_columns(pl.col("age") / 4 + 60)

    recalibrate(wrf, older(300, 1))
    wrf.ok("models", "promote", "cd4", 2)
    with wrf.served() as client:
        predict_batch(client, features_of(older(900, 2)))
    assert "when recalibrated" in wrf.ok("drift", "cd4")


def test_results_that_no_map_can_reach_are_warned_of(wrf):
    made = recalibrate(
        wrf, clinic(100, 1).with_columns(pl.col("cd4") * (1 + 999 * (pl.col("age") < 30)))
    )
    assert "Check their unit" in made["report"]["findings"][1]["text"]


def test_what_would_mislead_is_refused(wrf):
    for table, words in [
        (clinic(3000), "are too optimistic"),
        (clinic(99, 1).with_columns(pl.col("cd4") * 1000), "Check their unit"),
        (clinic(29, 1), "at least 30 patients"),
        (clinic(50, 1).with_columns(cd4=5), "Every result is the same"),
    ]:
        assert words in wrf.refused("recalibrate", "cd4", wrf.write("local.csv", table))
    wrf.train(spec_text().replace("= 60", "= 200\nhonest = true"), clinic())
    made, file = recalibrate(wrf, shifted(100, 1), "cd4", "--version", 2), wrf.folder / "local.csv"
    assert made["version"] == 3
    assert "error of the recalibration" in wrf.refused(
        "predict", "cd4", file, "--version", 3, "--confidence", 0.9
    )
    assert "version 2" in wrf.refused("evaluate", "cd4", file, "--version", 3, "--cv", 3)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([0, 1], [0, 0.9]),
        ([0, 0, 1], [0, 0.5, 1]),
        ([0, 0.5, 1], [0, np.nan, 1]),
        ([0, 1], [0]),
        ([], []),
    ],
)
def test_a_stored_map_that_would_break_a_cdf_is_refused(before, after):
    forest = fitted(
        WilcoxonForest(2).fit(np.arange(20.0)[:, None], np.arange(20.0))
    ).predictor.forest
    damaged = forest._replace(cdf_map=CdfMap(np.array(before, float), np.array(after, float)))
    with pytest.raises(ForestError, match="cdf_map"):
        StoredForest.from_arrays(damaged.to_arrays())


def test_a_file_of_patients_picked_by_their_event_is_refused_or_warned_of(wrf):
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    times, end = rng.exponential(100 * np.exp(-x)), rng.uniform(0, 80, 3000)
    table = pl.DataFrame({"x": x, "y": np.minimum(times, end), "status": 1 * (times <= end)})
    spec = 'name = "t"\noutcome = { column = "y", event = "status" }\nfeatures = { x = "numeric" }'
    forest = "\nforest = { n_estimators = 20, max_features = 1, min_samples_leaf = 40 }"
    wrf.train(spec + forest, table.head(1000), "--promote")
    local, is_event = table.tail(2000), pl.col("status") == 1
    events = wrf.write("events.csv", local.filter(is_event))
    assert "Every row of events.csv had the event" in wrf.refused("recalibrate", "t", events)
    mostly = local.filter(is_event | (pl.int_range(2000) % 20 == 0))
    assert "picked by their outcome" in wrf("recalibrate", "t", wrf.write("mostly.csv", mostly)).err
    fair = wrf("recalibrate", "t", wrf.write("all.csv", local))
    assert (fair.status, "picked by" in fair.err) == (0, False)


@pytest.mark.parametrize("levels", ["", ', levels = ["0", "1"]'])
def test_a_binary_outcome_needs_fifteen_events_and_a_plausible_share_of_them(wrf, levels):
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    table = pl.DataFrame({"x": x, "y": 1 * (x + rng.normal(size=3000) > 1.8)})
    spec = f'name = "b"\noutcome = {{ column = "y"{levels} }}\nfeatures = {{ x = "numeric" }}'
    forest = "\nforest = { n_estimators = 20, max_features = 1, min_samples_leaf = 100 }"
    wrf.train(spec + forest, table.head(1000), "--promote")
    controls, cases = table.tail(2000).sort("y").partition_by("y")
    few = wrf.write("few.csv", pl.concat([cases.head(14), controls.head(130)]))
    assert "There are 14." in wrf.refused("recalibrate", "b", few)
    matched = wrf.write("matched.csv", pl.concat([cases.head(100), controls.head(100)]))
    assert (
        "50% of the rows of matched.csv have the result 1" in wrf("recalibrate", "b", matched).err
    )
