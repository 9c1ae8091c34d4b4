"""A version knows the data of all its ancestors."""

import json

import polars as pl
import pytest

from app.models.catalog import details_of
from tests.app.training.test_times import TIMES, follow_up
from tests.product import Wrf, clinic, spec_text


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """Version 1 is trained on 0.csv, and each later one is recalibrated on the next file."""
    wrf = Wrf(tmp_path_factory.mktemp("lineage"))
    files = [wrf.write(f"{seed}.csv", clinic(120, seed)) for seed in range(4)]
    wrf.train(spec_text(), files[0])
    for file in files[1:]:
        wrf.ok("recalibrate", "cd4", file)
    return wrf


@pytest.fixture
def wrf(chain, tmp_path):
    return chain.copy_to(tmp_path / "copy")


def assert_knows_every_file(wrf, version):
    for file in sorted(wrf.folder.glob("[0-3].csv")):
        assert "too optimistic" in wrf.refused("recalibrate", "cd4", file, "--version", version)
        assert "too optimistic" in wrf.ok("evaluate", "cd4", file, "--version", version)


def test_no_ancestors_file_can_be_used_again_even_after_export(wrf):
    assert_knows_every_file(wrf, 4)
    wrf.ok("models", "export", "cd4", 4, wrf.folder / "version.zip")
    wrf.settings["WRF_HOME"] = str(wrf.folder / "elsewhere")
    wrf.ok("models", "import", wrf.folder / "version.zip")
    assert_knows_every_file(wrf, 1)


def test_a_version_that_recorded_only_its_last_file_learns_the_others_from_the_registry(wrf):
    with wrf.registry() as registry, registry.database.engine.begin() as connection:
        for version in registry.versions("cd4")[1:]:
            details = json.loads(details_of(version).model_dump_json())
            del details["recalibration"]["earlier_data"]
            connection.exec_driver_sql(
                "UPDATE wrf_versions SET details = ? WHERE number = ?",
                (json.dumps(details), version.number),
            )
    assert wrf.json("models", "show", "cd4")["lineage"]["recalibration"]["earlier_data"] == []
    assert_knows_every_file(wrf, 4)


def test_advice_on_cross_validation_names_a_version_that_accepts_it(wrf):
    arguments = ("evaluate", "cd4", wrf.folder / "3.csv", "--cv", 2, "--version")
    assert "on version 1," in wrf.refused(*arguments, 4)
    wrf.ok(*arguments, 1)
    wrf.ok("models", "delete", "cd4", 1)
    assert "on a version that `wrf train` made" in wrf.refused(*arguments, 4)


def test_recalibrating_gives_and_keeps_the_warnings_of_its_data(wrf):
    local = clinic(200, 9).with_columns(
        age=pl.col("cd4") / 20, cd4=pl.when(pl.col("id") >= "040").then("cd4")
    )
    run = wrf("recalibrate", "cd4", wrf.write("local.csv", local), "--version", 1, "--json")
    made = json.loads(run.out)
    for words in ("nearly copies the outcome", "20% of the rows have no result"):
        assert words in run.err
        assert words in str(made["report"]["findings"])
        assert [text for text in made["cautions"] if words in text and "local.csv" in text]


def test_a_file_without_censored_times_is_warned_of_as_posted_results_are(wrf):
    wrf.train(TIMES, follow_up(400))
    events = wrf.write("events.csv", follow_up(400, 1).filter(pl.col("status") == 1))
    assert "No time in events.csv is censored" in wrf.ok("evaluate", "m", events)
