import uuid

import httpx
import pytest

from models_store import (
    ArtifactError,
    Database,
    DiskError,
    Registry,
    RegistryError,
    UnavailableError,
    open_storage,
)
from tests.models_store.samples import artifact, register
from tests.services import Relay, SmallDisk, running_s3

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def s3():
    with running_s3() as client:
        yield client


@pytest.fixture
def prefix():
    return uuid.uuid4().hex


@pytest.fixture
def replicas(s3, prefix, tmp_path):
    """Two registries that share a database and a bucket, but no local copies."""
    database, url = Database(tmp_path / "registry.db"), f"s3://models/{prefix}"
    yield [Registry(database, open_storage(url, tmp_path / name)) for name in "ab"]
    database.close()


def objects(s3, prefix):
    return [
        item["Key"]
        for item in s3.list_objects_v2(Bucket="models", Prefix=prefix).get("Contents", [])
    ]


def test_another_replica_fetches_a_copy_and_then_needs_no_store(s3, prefix, replicas):
    (version,) = register(replicas[0])
    assert replicas[1].load(version).arrays["second.part"].trace() == 3
    for key in objects(s3, prefix):
        s3.delete_object(Bucket="models", Key=key)
    assert replicas[1].load(version).details == {"mark": 0}


def test_a_damaged_copy_is_fetched_again(replicas):
    (version,) = register(replicas[0])
    (replicas[0].storage.root / version.artifact_id / "first.npy").write_bytes(b"rot")
    assert replicas[0].load(version).arrays["first"].shape == (1000,)


def test_a_damaged_object_is_refused(s3, prefix, replicas):
    (version,) = register(replicas[0])
    s3.put_object(Bucket="models", Key=f"{prefix}/{version.artifact_id}/first.npy", Body=b"rot")
    with pytest.raises(ArtifactError, match=r"first\.npy does not match its checksum"):
        replicas[1].load(version)


def test_deleting_and_cleaning_reach_the_store(s3, prefix, replicas):
    _, kept = register(replicas[0], 2)
    orphan, _ = replicas[0].storage.put(artifact())
    replicas[1].delete("m", 1)
    assert replicas[1].remove_orphans(3600) == []
    assert replicas[1].remove_orphans(0) == [orphan]
    assert {key.split("/")[1] for key in objects(s3, prefix)} == {kept.artifact_id, "numbers"}


def test_a_missing_bucket_registers_nothing(s3, tmp_path):
    with Registry(
        Database(tmp_path / "db"), open_storage("s3://absent/x", tmp_path / "c")
    ) as registry:
        with pytest.raises(UnavailableError, match="s3://absent/x"):
            register(registry)
        assert registry.holdings() == {}


def test_an_unknown_kind_of_store_is_refused(tmp_path):
    with pytest.raises(RegistryError, match="not at ftp://"):
        open_storage("ftp://127.0.0.1/models", tmp_path)


def test_a_new_database_goes_on_from_the_numbers_in_the_store(replicas, tmp_path):
    register(replicas[0], 2)
    with Registry(Database(tmp_path / "new.db"), replicas[1].storage) as restored:
        assert register(restored)[0].number == 3


def test_the_probe_tells_a_deleted_version_from_a_store_that_is_gone(replicas, tmp_path):
    register(replicas[0])
    replicas[1].storage.probe("0" * 32)
    for url in ("s3://models/mistyped", "s3://absent/x"):
        with pytest.raises(UnavailableError, match=url):
            open_storage(url, tmp_path).probe("0" * 32)


def test_a_deletion_that_cannot_reach_the_store_says_what_was_done(
    s3, prefix, replicas, tmp_path, monkeypatch, caplog
):
    deleted, _ = register(replicas[0], 2)
    with Relay(httpx.URL(s3.meta.endpoint_url).port) as relay, relay.hung():
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{relay.port}")
        storage = open_storage(f"s3://models/{prefix}", tmp_path / "a", timeout=1)
        assert Registry(replicas[0].database, storage).delete("m", 1).number == 1
    monkeypatch.undo()
    assert "m version 1 is deleted, but its artifact is still stored" in caplog.text
    assert deleted.artifact_id not in storage.copies()
    assert replicas[1].remove_orphans(0) == [deleted.artifact_id]


def test_a_full_disk_under_the_copies_is_not_blamed_on_the_store(replicas):
    (version,) = register(replicas[0])
    with SmallDisk(replicas[1].storage.root) as disk:
        with disk.full():
            for use in (lambda: replicas[1].load(version), lambda: register(replicas[1])):
                with pytest.raises(DiskError, match=f"Cannot write to {disk.folder}.*No space"):
                    use()
            assert replicas[1].storage.copies() == []
        assert replicas[1].load(version).details == {"mark": 0}
