"""Versions that fail to load, and the bound on memory."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from models_store import Artifact
from tests.product import Wrf, bearing, clinic, metric, predict, spec_text, wait_until


def largest_array(wrf, version):
    return wrf.home / "artifacts" / version.artifact_id / "trees.leaf_rows.npy"


def truncated(wrf, registry, arrays, details):
    path = largest_array(wrf, registry.register("cd4", Artifact(arrays, details)))
    path.write_bytes(path.read_bytes()[:1000])


def bit_flipped(wrf, registry, arrays, details):
    path = largest_array(wrf, registry.register("cd4", Artifact(arrays, details)))
    raw = bytearray(path.read_bytes())
    raw[-1] ^= 1
    path.write_bytes(raw)


def index_tampered(_wrf, registry, arrays, details):
    rows = np.array(arrays["trees.leaf_rows"])
    rows[-1, -1] = 60_000  # Its checksums are then made afresh, so they match.
    registry.register("cd4", Artifact({**arrays, "trees.leaf_rows": rows}, details))


@pytest.mark.parametrize("register_damaged", [truncated, bit_flipped, index_tampered])
@pytest.mark.system
def test_a_damaged_version_is_refused_by_name_and_the_old_one_keeps_serving(
    writable_examples, register_damaged
):
    with writable_examples.registry() as registry, writable_examples.served() as client:
        before = predict(client).json()
        register_damaged(writable_examples, registry, *registry.load(registry.resolve("cd4")))
        assert "cd4 version 2 is refused" in writable_examples.refused(
            "models", "promote", "cd4", 2
        )

        admin = bearing(writable_examples.ok("keys", "create", "release", "--scope", "admin"))
        client.headers.update(admin)
        over_http = client.put("/v1/models/cd4/aliases/production", json={"version": 2})
        assert (over_http.status_code, "version 2 is refused" in over_http.text) == (422, True)

        registry.promote("cd4", 2, actor="someone who did not check")
        (warning,) = wait_until(lambda: predict(client).json()["warnings"])
        pinned = predict(client, params={"version": 2})
        assert warning["code"] == "stale_version"
        assert predict(client).json() == before | {"warnings": [warning]}
        assert pinned.status_code == 503
        assert "cd4 version 2 is refused" in pinned.text
        assert "trees.leaf_rows" in pinned.text
        assert client.get("/readyz").json()["status"] == "degraded"
        assert 'wrf_load_failures_total{model="cd4",version="2"}' in client.get("/metrics").text

        writable_examples.ok("models", "rollback", "cd4")
        wait_until(lambda: predict(client).json() == before)


def test_loaded_versions_stay_within_the_bound_and_production_stays_loaded(wrf):
    for seed in range(4):
        wrf.train(spec_text(), clinic(seed=seed), *["--promote"][seed:])
    size = sum(path.stat().st_size for path in wrf.home.glob("artifacts/*/*.npy")) // 4
    with wrf.served(max_model_bytes=int(2.5 * size)) as client:
        for number in (2, 3, 4, 2):
            assert predict(client, params={"version": number}).json()["version"] == number
            assert {v.number for v in client.service.models.versions.cached} == {1, number}
    with wrf.served(max_model_bytes=size // 2) as client:
        assert "WRF_MAX_MODEL_BYTES" in predict(client).text
        assert client.get("/readyz").status_code == 503


@pytest.mark.system
def test_a_deleted_version_is_no_longer_served(writable_examples):
    writable_examples.train(spec_text(), clinic(seed=1))
    with writable_examples.served() as client:
        assert predict(client, params={"version": 2}).is_success
        assert "held by the alias production" in writable_examples.refused(
            "models", "delete", "cd4", 1
        )
        writable_examples.ok("models", "delete", "cd4", 2)
        wait_until(lambda: predict(client, params={"version": 2}).status_code == 404)


def test_a_rollback_to_a_damaged_version_is_refused(writable_examples):
    writable_examples.train(spec_text(), clinic(seed=1), "--promote")
    with writable_examples.registry() as registry:
        largest_array(writable_examples, registry.resolve("cd4", 1)).write_bytes(b"rot")
    assert "cd4 version 1 is refused" in writable_examples.refused("models", "rollback", "cd4")


def test_a_retired_model_is_withdrawn_keeps_its_history_and_can_come_back(writable_examples):
    wrf = writable_examples
    wrf.ok("models", "promote", "cd4", 1, "--alias", "staging")
    with wrf.served() as client:
        wrf.ok("models", "retire", "cd4")
        wait_until(lambda: predict(client).status_code == 404, 5)
        for version in ("production", "staging", 1):
            assert "cd4 is retired" in predict(client, params={"version": version}).text
        assert "cd4" not in [model["name"] for model in client.get("/v1/models").json()["models"]]
        assert metric(client, 'wrf_served_version.*"cd4"') == [0, 0]
        history = client.get("/v1/models/cd4/versions").json()["history"]
        assert [move["action"] for move in history] == ["promote", "promote", "retire", "retire"]
        assert wrf.json("report", "cd4")["version"] == 1
        assert "(retired)" in wrf.ok("models", "list")
        assert "already" in wrf.ok("models", "retire", "cd4")
        assert "is retired" in wrf.refused("predict", "cd4", wrf.folder / "clinic.csv")

        wrf.ok("models", "promote", "cd4", 1)
        wait_until(lambda: predict(client).is_success, 5)
        assert predict(client, params={"version": "staging"}).status_code == 404
        assert "no version before" in wrf.refused("models", "rollback", "cd4")


def test_the_last_version_of_a_retired_model_can_be_deleted(writable_examples):
    writable_examples.ok("models", "retire", "cd4")
    writable_examples.ok("models", "delete", "cd4", 1)
    with writable_examples.served() as client:
        assert "cd4 is retired" in predict(client).text


def test_a_server_follows_a_restore_that_gives_a_number_to_another_artifact(wrf, tmp_path):
    (tmp_path / "other").mkdir()
    other = Wrf(tmp_path / "other")
    for seed, registry in enumerate((wrf, other)):
        registry.train(spec_text(), clinic(seed=seed), "--promote")
    with other.served() as client:
        expected = predict(client).json()
    with wrf.served() as client:
        assert predict(client).json() != expected
        shutil.copytree(other.home / "artifacts", wrf.home / "artifacts", dirs_exist_ok=True)
        with (
            closing(sqlite3.connect(other.home / "registry.db")) as backup,
            closing(sqlite3.connect(wrf.home / "registry.db")) as database,
        ):
            backup.backup(database)
        wait_until(lambda: predict(client).json() == expected, 5)


@pytest.mark.system
def test_loaded_versions_hold_no_file_descriptors(writable_examples):
    with writable_examples.registry() as registry:
        artifact = registry.load(registry.resolve("cd4"))
        numbers = [registry.register("cd4", artifact).number for _ in range(100)]
    with writable_examples.process("serve", limits=["--nofile=64:64"]) as client:
        assert [
            predict(client, params={"version": n}).json()["version"] for n in numbers
        ] == numbers


@pytest.mark.system
def test_emptied_tables_are_ignored_until_the_grace_period_for_a_restore_ends(
    writable_examples, monkeypatch
):
    monkeypatch.setattr("app.api.registry_cache.served.RESTORE_SECONDS", 4)
    writable_examples.train(spec_text(), clinic(seed=1))
    with writable_examples.served() as client:
        assert predict(client, params={"version": 2}).is_success
        with closing(sqlite3.connect(writable_examples.home / "registry.db")) as database:
            database.executescript("DELETE FROM wrf_aliases; DELETE FROM wrf_versions")
        wait_until(lambda: client.get("/readyz").json()["status"] == "degraded", 3)
        assert [
            predict(client, params={"version": v}).status_code for v in ("production", 2, 3)
        ] == [200, 200, 503]
        wait_until(lambda: predict(client).status_code == 404, 10)
