"""Versions that fail to load, and the bound on memory."""

import numpy as np
import pytest

from models_store import Artifact
from tests.product import clinic, predict, spec_text, wait_until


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
def test_a_damaged_version_is_refused_by_name_and_the_old_one_keeps_serving(
    own_examples, register_damaged
):
    with own_examples.registry() as registry, own_examples.served() as client:
        before = predict(client).json()
        register_damaged(own_examples, registry, *registry.load(registry.resolve("cd4")))
        assert "cd4 version 2 is refused" in own_examples.refused("models", "promote", "cd4", 2)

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

        own_examples.ok("models", "rollback", "cd4")
        wait_until(lambda: predict(client).json() == before)


def test_loaded_versions_stay_within_the_bound_and_production_stays_loaded(wrf):
    for seed in range(4):
        wrf.train(spec_text(), clinic(seed=seed), *["--promote"][seed:])
    size = sum(path.stat().st_size for path in wrf.home.glob("artifacts/*/*.npy")) // 4
    with wrf.served(max_model_bytes=int(2.5 * size)) as client:
        for number in (2, 3, 4, 2):
            assert predict(client, params={"version": number}).json()["version"] == number
            assert client.service.models.loaded.keys() == {("cd4", 1), ("cd4", number)}
    with wrf.served(max_model_bytes=size // 2) as client:
        assert "WRF_MAX_MODEL_BYTES" in predict(client).text
        assert client.get("/readyz").status_code == 503


def test_a_deleted_version_is_no_longer_served(own_examples):
    own_examples.train(spec_text(), clinic(seed=1))
    with own_examples.served() as client:
        assert predict(client, params={"version": 2}).is_success
        assert "held by the alias production" in own_examples.refused("models", "delete", "cd4", 1)
        own_examples.ok("models", "delete", "cd4", 2)
        wait_until(lambda: predict(client, params={"version": 2}).status_code == 404)
