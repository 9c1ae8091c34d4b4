"""Registries, artifacts, exports and reports of every released format keep opening."""

import copy
import json
import shutil
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from app.datasets.bins import Layout
from app.models.model import Model
from models_store.artifact import FORMAT_VERSION
from models_store.feature_counts import read_counts
from tests.formats.postgres import copy_into
from tests.formats.record import FORESTS, OPTIONS
from tests.product import bearing, clinic, features_of, predict_batch

RECORDED = [path.parent for path in Path(__file__).parent.glob("*/answers.json")]


def assert_kept(recorded, found):
    """An answer may gain keys, warnings and bounds, and differ in wording and in rounding."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            if key == "warnings":
                before, now = ([(w["code"], w["feature"]) for w in x] for x in (value, found[key]))
                assert [warning for warning in now if warning in before] == before
            elif key == "confidence_warning":
                assert bool(found[key]) == bool(value)
            elif key != "bounds" or value or found["probability"] is None:
                assert_kept(value, found[key])
    elif isinstance(recorded, list):
        for value, other in zip(recorded, found, strict=True):
            assert_kept(value, other)
    else:
        assert found == (pytest.approx(recorded, rel=1e-9) if type(recorded) is float else recorded)


def assert_predictions_kept(folder, name, recorded, found):
    """Formats 1 and 2 were recorded with two faults, whose corrections change some answers."""
    recorded, found = copy.deepcopy(recorded), copy.deepcopy(found)
    if folder.name in "12" and name in ("cd4", "vl", "guided", "blend", "recalibrated"):
        # The second patient lacks `baseline`, as did too few training rows to learn from.
        before, after = recorded.pop(1), found.pop(1)
        assert after["quantiles"] != before["quantiles"]
        assert_kept({key: before[key] for key in ("model", "version", "unit", "warnings")}, after)
    if folder.name == "2" and name == "times":
        # Only two patients were followed beyond day 566, and their events took all the risk left.
        for prediction in recorded:
            for quantile in prediction["quantiles"]:
                if quantile["value"] > 566:
                    quantile.update(value=566.0, comparator=">", text="not reached by 566")
            if cdf := prediction["cdf"]:
                kept = sum(value <= 566 for value in cdf["values"])
                cdf.update(values=cdf["values"][:kept], probabilities=cdf["probabilities"][:kept])
                left = 1 - cdf["probabilities"][-1]
                cdf["above"] = {"limit": 566.0, "probability": left}
    assert_kept(recorded, found)


def test_every_format_is_recorded():
    assert sorted(int(folder.name) for folder in RECORDED) == [*range(1, FORMAT_VERSION + 1)]


@pytest.mark.parametrize("folder", RECORDED, ids=lambda folder: folder.name)
def test_a_recorded_registry_opens_whole_and_gives_its_predictions(wrf, folder):
    shutil.copytree(folder / "registry", wrf.home)
    answers, patients = json.loads((folder / "answers.json").read_text()), folder / "patients.csv"
    for name, recorded in answers.items():
        found = wrf.predictions(name, patients, *OPTIONS.get(name, []))
        assert_predictions_kept(folder, name, recorded["predictions"], found)
        assert_kept(
            recorded["findings"],
            wrf.json("report", name, "--html", wrf.folder / "page")["findings"],
        )
        assert "promote" in wrf.ok("models", "show", name)
    assert [key["label"] for key in wrf.json("keys", "list")["keys"]] == ["recorded"]

    if "recalibrated" in answers:
        with wrf.registry() as registry:
            (counts,) = read_counts(registry.database, "recalibrated", 2, date.min)
            features = Model.load(registry, registry.resolve("recalibrated")).details.features
        assert [bins.sum() for bins in Layout(features).split(counts.by_bin)] == [30] * 4

    wrf.ok("models", "import", folder / "assays.zip")
    imported = wrf.predictions("assays", patients, "--version", 2)
    assert_kept(answers["assays"]["predictions"], [{**answer, "version": 1} for answer in imported])


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
@pytest.mark.system
def test_a_format_1_registry_migrates_and_is_explained_watched_and_recalibrated(
    wrf, database, request
):
    folder = Path(__file__).with_name("1")
    shutil.copytree(folder / "registry", wrf.home)
    if database == "postgresql":
        url = wrf.settings["WRF_DATABASE_URL"] = request.getfixturevalue("postgres").new_database()
        copy_into(url, wrf.home / "registry.db")
        assert "wrf db upgrade" in wrf.refused("models", "list")
        wrf.ok("db", "upgrade")
    recorded = json.loads((folder / "answers.json").read_text())["assays"]["predictions"]
    assert_kept(recorded, wrf.predictions("assays", folder / "patients.csv"))

    new = clinic(540, 1).with_columns(
        pl.col("baseline") / 4, site="site " + (pl.col("id").cast(int) % 90).cast(str).str.zfill(3)
    )
    key = wrf.ok("keys", "create", "backend")
    with wrf.served() as client:
        client.headers.update(bearing(key))
        for name in FORESTS:
            predict_batch(client, features_of(new), name)
            body = {"features": features_of(new)[0]}
            event = client.post(f"/v1/models/{name}/explain", json=body).json()["probabilities"][0]
            added = sum(part["contribution"] for part in event["contributions"])
            assert added == pytest.approx(event["patient"] - event["reference"])
    for name in FORESTS:
        found = json.loads(wrf("drift", name, "--json").out)
        assert [each["feature"] for each in found["features"] if each["drifted"]] == ["baseline"]
    local = wrf.write("local.csv", new.with_columns(pl.col("baseline") * 4))
    for name in ("cd4", "vl", "assays"):
        assert wrf.json("recalibrate", name, local)["version"] == 2
    # That single tree has learnt its 90 sites by heart, and gives most levels no chance at all.
    assert "recalibration cannot correct" in wrf.refused("recalibrate", "stage", local)
