"""Internal-external validation."""

import numpy as np
import polars as pl
import pytest
from statsmodels.stats.meta_analysis import combine_effects

from benchmarks.accuracy.groups import sites
from engine.assessment import pool
from tests import visits

pytestmark = pytest.mark.system

SPEC = """name = "m"
outcome = {{ column = "y", thresholds = ["<=0"] }}
forest = {{ n_estimators = 20, max_features = 1, min_samples_leaf = 10 }}
[features]
x = "numeric"
{}"""
TABLE = sites(4, 60, np.random.default_rng(0))


@pytest.mark.parametrize("feature", ["", 'site = "categorical"'])
def test_each_site_has_the_figures_of_training_and_evaluating_separately(wrf, feature):
    wrf.train(SPEC.format(feature), TABLE)
    report = wrf.json("evaluate", "m", wrf.write("all.csv", TABLE), "--leave-out", "site")
    assert (report["method"]["kind"], report["rows"]) == ("leave_out", 240)
    assert "At a new site or level, expect" in report["findings"][0]["text"]
    optional = feature.replace('"categorical"', '{ type = "categorical", optional = true }')
    for site in report["left_out"]["sites"]:
        is_held = pl.col("site") == int(site["level"])
        wrf.train(SPEC.format(optional), TABLE.filter(~is_held))
        alone = wrf.json("evaluate", "m", wrf.write("held.csv", TABLE.filter(is_held)))
        assert site["crps_skill"] == alone["distribution"]["crps_skill"]
        assert site["shift"] == alone["checks"]["distribution"]["shift"]["estimate"]
        assert site["thresholds"][0]["auroc"] == alone["thresholds"][0]["auroc"]
    means = [site["crps_mean"]["value"] for site in report["left_out"]["sites"]]
    assert report["distribution"]["crps_mean"]["value"] == pytest.approx(np.mean(means))


def test_features_that_identify_sites_lead_to_the_command(wrf):
    table = sites(6, 40, np.random.default_rng(0)).with_columns(
        altitude=(pl.col("site") * 7919 % 1000) * 1.7, grade=pl.int_range(240) % 5
    )
    assert "--leave-out altitude" in wrf.train(SPEC.format('altitude = "numeric"'), table).out
    assert "--leave-out" not in wrf.train(SPEC.format('grade = "numeric"'), table).out


def test_small_levels_are_withheld_and_a_useless_column_is_refused(wrf):
    table = TABLE.with_columns(pl.when(pl.int_range(240) > 4).then("site").alias("site"), one=1)
    wrf.train(SPEC.format('site = "numeric"'), table)
    data = wrf.write("all.csv", table)
    left_out = wrf.json("evaluate", "m", data, "--leave-out", "site")["left_out"]
    assert (len(left_out["sites"]), left_out["withheld"]) == (4, 1)
    for column, words in [("one", "has 1"), ("y", "2 to 100 levels"), ("town", "no such column")]:
        assert words in wrf.refused("evaluate", "m", data, "--leave-out", column)


def test_a_patients_history_is_left_out_whole(wrf):
    visits.train(wrf, "death", n=80)
    files = wrf.folder / "labs.csv", "--join", wrf.folder / "patients.csv"
    report = wrf.json("evaluate", "death", *files, "--leave-out", "sex")
    assert sum(site["patients"] for site in report["left_out"]["sites"]) == 80
    assert "cut their rows apart" in wrf.refused("evaluate", "death", *files, "--leave-out", "test")


def test_heterogeneity_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    errors = np.full(15, 0.2)  # With equal errors, REML and the method of moments coincide.
    values = rng.normal(1, 0.5, 15)
    ours, theirs = pool(values, errors), combine_effects(values, errors**2, method_re="dl")
    assert (ours.mean.value, ours.tau**2, ours.i_squared) == pytest.approx(
        (theirs.mean_effect_re, theirs.tau2, theirs.i2), rel=0.01
    )


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_the_interval_for_a_new_site_covers_it(tau):
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        errors = rng.uniform(0.1, 0.3, 10)
        low, high = pool(rng.normal(0, np.hypot(tau, errors)), errors).new_site
        covered.append(np.mean((low < (new := rng.normal(0, tau, 200))) & (new < high)))
    assert 0.93 < np.mean(covered) < 0.995


def test_a_site_without_any_event_is_named_and_not_pooled_away(wrf):
    table = sites(4, 150, np.random.default_rng(0))
    wrf.train(
        SPEC.format(""),
        table.with_columns(y=((pl.col("y") > 0.8) & (pl.col("site") != 3)).cast(int)),
    )
    report = wrf.json("evaluate", "m", wrf.folder / "data.csv", "--leave-out", "site")
    assert "at 3, the distributions run too high" in str(report["findings"])
    assert "The pooled figures leave out '3'" in str(report["findings"])
