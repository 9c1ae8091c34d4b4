"""Registration under races, kills and a full disk, in real processes."""

import subprocess
import sys

import pytest

from tests.models_store.samples import register
from tests.shared import ROOT

pytestmark = pytest.mark.system


def registrar(url, folder, *arguments):
    command = [sys.executable, "-m", "tests.models_store.registrar", url, folder, *arguments]
    return subprocess.check_output(list(map(str, command)), cwd=ROOT, text=True)


def whole_versions(registry):
    """The mark of each version, having checked that its row, arrays and report agree."""
    versions = registry.versions("m")
    assert [version.number for version in versions] == list(range(1, len(versions) + 1))
    assert registry.resolve("m").number == len(versions) == len(registry.history("m"))
    for version in versions:
        (report,) = registry.reports("m", version.number)
        assert report.content == version.details
        assert set(registry.load(version).arrays["first"]) == {version.details["mark"]}
    return [version.details["mark"] for version in versions]


def test_16_processes_at_once_get_16_distinct_whole_versions(registry, url):
    assert registrar(url, registry.storage.root, "race", 16).split() == ["0"] * 16
    assert sorted(whole_versions(registry)) == list(range(16))


def test_processes_can_race_to_set_up_a_new_sqlite_registry(tmp_path):
    assert registrar(f"sqlite:///{tmp_path}/new.db", tmp_path, "race", 6).split() == ["0"] * 6


def test_a_kill_at_any_step_leaves_no_partial_version(registry, url):
    status, n_killed = map(int, registrar(url, registry.storage.root, "kill").split())
    survivors = whole_versions(registry)
    assert status == 0
    assert n_killed > 15
    # Only a kill after the commit leaves a version: at check-in, or at three steps of its mark.
    assert survivors == list(range(n_killed - 4, n_killed + 1))
    assert len(registry.remove_orphans(0)) > 10
    assert whole_versions(registry) == survivors


@pytest.mark.parametrize("most_bytes", [0, 4000, 9000])
def test_a_full_disk_is_reported_and_leaves_a_registry_that_works(registry, url, most_bytes):
    """The artifact's largest file has 8,128 bytes, so the last case fails in SQLite's own."""
    if most_bytes > 8128 and not registry.database.is_sqlite:
        pytest.skip("PostgreSQL writes in another process")
    message = registrar(url, registry.storage.root, "full", most_bytes)
    assert ("The database" if most_bytes > 8128 else "Cannot write to") in message
    assert registry.holdings() == {}
    assert len(registry.storage.ages()) == (most_bytes > 8128)
    assert registry.load(register(registry)[0]).details == {"mark": 0}
