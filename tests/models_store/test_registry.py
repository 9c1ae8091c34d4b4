from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import sqlalchemy as sa

from models_store import ArtifactError, NewReport, NotFoundError, RegistryError
from models_store.keys import create_key, hash_key, list_keys, revoke_key
from tests.models_store.samples import artifact, register


def test_versions_count_up_for_each_model_and_load_as_stored(registry):
    assert [version.number for version in register(registry, 3)] == [1, 2, 3]
    assert register(registry, model="other")[0].number == 1
    version = registry.resolve("m", 3)
    arrays, details = registry.load(version)
    assert details == version.details == {"mark": 2}
    assert isinstance(arrays["first"], np.memmap)
    assert not arrays["first"].flags.writeable
    assert arrays["first"].tolist() == [2] * 1000
    assert abs(datetime.now(UTC) - version.created_at) < timedelta(minutes=5)


def test_a_rollback_undoes_promotions_one_by_one(registry):
    register(registry, 3)
    for number in (1, 3, 3, 2):
        registry.promote("m", number, actor="ana")
    registry.promote("m", 1, alias="staging", actor="ana")
    assert [registry.rollback("m", actor="ben").number for _ in range(2)] == [3, 1]
    with pytest.raises(RegistryError, match="no version before m version 1"):
        registry.rollback("m", actor="ben")
    assert [
        (m.action, m.previous, m.number, m.actor)
        for m in registry.history("m")
        if m.alias == "production"
    ] == [
        ("promote", None, 1, "ana"),
        ("promote", 1, 3, "ana"),
        ("promote", 3, 2, "ana"),
        ("rollback", 2, 3, "ben"),
        ("rollback", 3, 1, "ben"),
    ]
    assert registry.holdings() == {"m": ([1, 2, 3], {"production": 1, "staging": 1})}


@pytest.mark.parametrize(
    ("model", "reference"),
    [("n", 1), ("m", 2), ("m", "staging"), ("m", "9" * 30), ("m\0", 1), ("m", "'; --\0")],
)
def test_what_is_not_there_is_not_found(registry, model, reference):
    register(registry)
    with pytest.raises(NotFoundError):
        registry.resolve(model, reference)
    with pytest.raises(NotFoundError):
        registry.promote(model, reference, actor="ana")


def test_an_alias_cannot_look_like_a_number_nor_a_model_like_a_path(registry):
    register(registry)
    with pytest.raises(RegistryError, match="cannot name an alias"):
        registry.promote("m", 1, alias="2", actor="ana")
    with pytest.raises(RegistryError, match="cannot name a model"):
        register(registry, model="../m")


def test_delete_spares_a_version_that_an_alias_holds_and_never_reuses_a_number(registry):
    register(registry)
    second = registry.register("m", artifact(), [NewReport({})], promoted_by="ana")
    with pytest.raises(RegistryError, match="held by the alias production"):
        registry.delete("m", 2)
    registry.promote("m", 1, actor="ana")
    registry.delete("m", 2)
    assert registry.reports("m") == []
    assert second.artifact_id not in registry.storage.ages()
    assert register(registry)[0].number == 3
    with pytest.raises(RegistryError, match="version 2, which was deleted"):
        registry.rollback("m", actor="ana")


def test_reports_are_listed_newest_first(registry):
    first = registry.register("m", artifact(), [NewReport({"n": 1})])
    registry.register("m", artifact(), [NewReport({"n": 2})])
    added = registry.add_report(first, NewReport({"n": 3}))
    assert [report.content["n"] for report in registry.reports("m")] == [3, 2, 1]
    assert [report.content["n"] for report in registry.reports("m", 1)] == [3, 1]
    assert registry.report(added.id).content == {"n": 3}


def test_a_report_that_cannot_be_stored_rolls_its_version_back(registry):
    with pytest.raises(Exception, match="not JSON serializable"):
        registry.register("m", artifact(), [NewReport({"bad": object()})], promoted_by="ana")
    assert registry.holdings() == {}
    assert register(registry)[0].number == 1


def test_only_old_artifacts_without_a_version_are_cleaned_up(registry):
    orphan, _ = registry.storage.put(artifact())
    with pytest.raises(RegistryError, match="may belong to another"):
        registry.remove_orphans(0)
    (version,) = register(registry)
    assert registry.remove_orphans(3600) == []
    assert registry.remove_orphans(0) == [orphan]
    assert list(registry.storage.ages()) == [version.artifact_id]


@pytest.mark.parametrize("name", ["first.npy", "manifest.json"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"1", b"0")),
        lambda path: path.unlink(),
    ],
    ids=["truncated", "bit-flipped", "absent"],
)
def test_a_damaged_artifact_is_refused_by_name(registry, name, damage):
    (version,) = register(registry)
    damage(registry.storage.root / version.artifact_id / name)
    with pytest.raises(ArtifactError, match=f"m version 1 is refused: {name}"):
        registry.load(version)


def test_a_key_is_stored_only_as_its_hash_and_can_be_revoked(registry):
    secret = create_key(registry.database, "dashboard", "predict")
    (key,) = list_keys(registry.database)
    assert key.sha256 == hash_key(secret)
    assert secret[4:12] not in repr(vars(key))
    revoke_key(registry.database, "dashboard")
    assert list_keys(registry.database)[0].revoked_at is not None
    with pytest.raises(RegistryError, match="used before"):
        create_key(registry.database, "again", "admin", secret)
    with pytest.raises(RegistryError, match="32 to 200"):
        create_key(registry.database, "weak", "admin", "password")


def test_names_that_differ_only_in_case_are_refused(registry):
    register(registry)
    registry.promote("m", 1, alias="Staging", actor="a")
    for alias in ("Production", "staging"):
        with pytest.raises(RegistryError, match="only in letter case"):
            registry.promote("m", 1, alias=alias, actor="a")
    with pytest.raises(RegistryError, match="only in letter case"):
        registry.register("M", artifact())
    assert registry.holdings() == {"m": ([1], {"Staging": 1})}


def test_restoring_an_older_database_reuses_no_number(registry):
    register(registry, 3)
    with registry.database.transaction() as session:
        session.execute(sa.text("DELETE FROM wrf_versions WHERE number > 1"))
        session.execute(sa.text("UPDATE wrf_models SET last_number = 1"))
    registry.remove_orphans(0)
    assert [version.number for version in register(registry, 2)] == [4, 5]
