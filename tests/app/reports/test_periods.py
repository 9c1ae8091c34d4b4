"""`wrf evaluate --by`."""

import numpy as np
import polars as pl
import pytest

from tests.app.training.test_times import TIMES, follow_up
from tests.product import Wrf, clinic, spec_text

pytestmark = pytest.mark.system

SLIP = pl.col("seen") >= pl.date(2024, 9, 1)


@pytest.fixture(scope="module")
def wrf(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("periods"))
    for name in ("cd4", "vl"):
        wrf.train(
            spec_text(name).replace("leaf = 8", 'leaf = 80\nguide = "additive"'), clinic(6000)
        )
    return wrf


def dated(n=1800, seed=1, n_days=366):
    days = np.random.default_rng(seed).integers(0, n_days, n)
    return clinic(n, seed).with_columns(seen=pl.Series(np.datetime64("2024-01-01") + days))


def changed(table, when, column, value):
    return table.with_columns(pl.when(when).then(value).otherwise(column).alias(column))


def evaluate(wrf, table, name="cd4"):
    report = wrf.json("evaluate", name, wrf.write("new.csv", table), "--by", "seen")
    return report["by_period"], [
        f for f in report["findings"] if f["subject"] in ("periods", "data")
    ]


def test_each_period_has_the_metrics_of_its_rows_alone(wrf):
    table = dated()
    found, (finding,) = evaluate(wrf, table)
    assert [period["level"] for period in found["periods"]] == [
        f"2024-{m:02}" for m in range(1, 13)
    ]
    assert (found["slipped_in"], finding["verdict"]) == (None, None)
    february = found["periods"][1]
    alone = wrf.json(
        "evaluate", "cd4", wrf.write("2.csv", table.filter(pl.col("seen").dt.month() == 2))
    )
    assert (february["last_day"], february["rows"]) == ("2024-02-29", alone["rows"])
    for key in ("crps_mean", "crps_skill"):
        assert february[key] == pytest.approx(alone["distribution"][key])
    assert "2024-12" in wrf.ok("evaluate", "cd4", wrf.write("new.csv", table), "--by", "SEEN")


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("cd4", pl.col("cd4") + 40, "the distributions run too low"),
        ("vl", pl.col("vl") * 6, "P(<80) runs too high"),
        ("cd4", pl.col("cd4").shuffle(seed=0), "the CRPS skill is -"),
    ],
)
def test_a_change_point_is_dated_and_described(wrf, name, value, words):
    found, (finding,) = evaluate(wrf, changed(dated(), SLIP, name, value), name)
    assert (found["slipped_in"], finding["verdict"]) == ("2024-09", "miscalibrated")
    assert words in finding["text"]
    assert found["recovered_in"] is None


def test_a_change_point_too_small_for_any_one_period_is_found_in_all_of_them_together(wrf):
    table = dated(4000, n_days=1096)
    found, _ = evaluate(
        wrf, changed(table, pl.col("seen").dt.year() > 2025, "cd4", pl.col("cd4") + 11)
    )
    assert "2025-09" <= found["slipped_in"] <= "2026-04"
    assert sum(bool(period["faults"]) for period in found["periods"]) < 4


def test_a_fault_that_was_always_there_or_that_passed_is_no_lasting_change_point(wrf):
    found, (finding,) = evaluate(wrf, dated().with_columns(pl.col("cd4") + 40))
    assert (found["slipped_in"], finding["verdict"]) == (None, "miscalibrated")
    for month in (2, 11):
        is_in = pl.col("seen").dt.month() == month
        found, (finding,) = evaluate(wrf, changed(dated(), is_in, "cd4", pl.col("cd4") + 120))
        span = (f"2024-{month:02}", f"2024-{month + 1:02}")
        assert (found["slipped_in"], found["recovered_in"]) in [(None, None), span]
        assert span[0] in finding["text"]
        assert "From then on" not in finding["text"]


@pytest.mark.parametrize(("rate", "slipped_in"), [(1, None), (2, "2026")])
def test_administrative_censoring_is_no_change_point_and_hides_none(wrf, rate, slipped_in):
    wrf.train(TIMES.replace("leaf = 20", 'leaf = 300\nguide = "additive"'), follow_up(8000))
    rng = np.random.default_rng(1)
    x, day = rng.normal(size=3000), rng.integers(0, 1096, 3000)
    time = rng.exponential(1000 * np.exp(-x) / np.where(day > 730, rate, 1))
    table = pl.DataFrame(
        {
            "x": x,
            "days": np.minimum(time, 1100 - day),
            "status": 1 * (time <= 1100 - day),
            "seen": np.datetime64("2024-01-01") + day,
        }
    )
    found, _ = evaluate(wrf, table, "m")
    assert (found["slipped_in"] and found["slipped_in"][:4]) == slipped_in
    assert found["periods"][-1]["thresholds"][0]["observed_rate"] is None
    assert rate > 1 or not any(period["faults"] for period in found["periods"])


def test_an_assay_whose_limit_rises_is_no_change_point(wrf):
    table = changed(dated(3000), SLIP & (pl.col("vl") < 400), "vl", pl.lit("<400"))
    found, (finding,) = evaluate(wrf, table, "vl")
    assert (found["slipped_in"], finding["verdict"]) == (None, None)


def test_false_alarms_do_not_add_up_over_thirty_six_periods(wrf):
    reports = [evaluate(wrf, dated(4000, seed, 1096))[1] for seed in range(1, 31)]
    assert sum(any(f["verdict"] for f in findings) for findings in reports) <= 3


@pytest.mark.parametrize(
    ("n", "n_days", "form", "first", "n_periods"),
    [
        (600, 366, "%d/%m/%Y", "2024-Q1", 4),
        (600, 366, "%Y-%m", "2024-Q1", 4),
        (600, 366, "%b %Y", "2024-Q1", 4),
        (600, 366, "%m/%Y", "2024-Q1", 4),
        (3000, 366, "%Y-Q%q", "2024-Q1", 4),
        (600, 1096, "%d%b%Y", "2024", 3),
        (3000, 731, "%Y", "2024", 2),
        (50, 90, "%Y-%m-%d", "2024-01 to 2024-03", 1),
    ],
)
def test_periods_are_as_short_as_the_dates_and_patients_allow(
    wrf, n, n_days, form, first, n_periods
):
    found, _ = evaluate(wrf, dated(n, 1, n_days).with_columns(pl.col("seen").dt.strftime(form)))
    assert (found["periods"][0]["level"], len(found["periods"])) == (first, n_periods)
    assert sum(period["rows"] for period in found["periods"]) == n


def test_missing_results_and_dates_are_reported(wrf):
    is_late = (pl.col("seen").dt.month() == 12) & (pl.col("smoker") == 1)
    table = changed(changed(dated(), is_late, "cd4", None), pl.col("id") == "003", "seen", None)
    found, findings = evaluate(wrf, table)
    assert found["periods"][-1]["rows_without_outcome"] == table["cd4"].null_count()
    assert findings[1]["text"].startswith("Many results are missing in 2024-12 (")
    assert findings[2]["text"].startswith("1 rows have no date")


@pytest.mark.parametrize(
    ("cell", "column", "words"),
    [("03/04/2024", "seen", "which is the day"), ("x", "seen", "not a date"), ("", "sen", "seen")],
)
def test_dates_that_cannot_be_read_are_refused(wrf, cell, column, words):
    file = wrf.write("new.csv", clinic(50).with_columns(seen=pl.lit(cell)))
    assert words in wrf.refused("evaluate", "cd4", file, "--by", column)


def test_a_month_whose_results_are_all_pending_is_named_and_the_order_of_dates_can_be_given(
    writable_examples,
):
    wrf, month = writable_examples, pl.int_range(450) % 3 + 1
    table = clinic(450, 1).with_columns(
        day=pl.format("05/0{}/2024", month), cd4=pl.when(month < 3).then("cd4")
    )
    arguments = "evaluate", "cd4", wrf.write("new.csv", table), "--by", "day"
    assert "--date-order" in wrf.refused(*arguments)
    report = wrf.json(*arguments, "--date-order", "dmy")
    assert report["by_period"]["pending"] == {"2024-03": 150}
    assert "No result has come in for 2024-03 (150 rows)" in str(report["findings"])
