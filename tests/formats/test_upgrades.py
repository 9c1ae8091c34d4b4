"""An upgrade from a released registry, and the way back, with the released program itself."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sqlalchemy as sa

from models_store import StoredReport, Version
from tests.formats.postgres import copy_into
from tests.product import PATIENT, WRF, answers, bearing, clinic, predict, spec_text, steady_load
from tests.services import SmallDisk
from tests.shared import ROOT

RELEASE = "dd6a707"
KNOWN = PATIENT | {"site": "site 001"}


def recorded(number):
    return Path(__file__).with_name(str(number)) / "registry"


def rows_of(file):
    engine, tables = sa.create_engine(f"sqlite:///{file}"), sa.MetaData()
    tables.reflect(engine)
    with engine.connect() as connection:
        rows = {name: connection.execute(t.select()).all() for name, t in tables.tables.items()}
    engine.dispose()
    return rows


def run(wrf, command, *arguments):
    environment = os.environ | wrf.environment
    return subprocess.run(
        [command, *arguments], env=environment, capture_output=True, text=True, check=True
    )


@pytest.fixture(scope="module")
def released_wrf(tmp_path_factory):
    """The command of the last release, from this repository's history."""
    folder = tmp_path_factory.mktemp(RELEASE)
    if subprocess.call(["git", "archive", "-o", folder / "source.tar", RELEASE], cwd=ROOT):
        pytest.skip(f"this checkout does not have the commit {RELEASE}")
    subprocess.run(["tar", "-xf", "source.tar"], cwd=folder, check=True)
    program = (
        f"import sys\nsys.path.insert(0, {str(folder)!r})\nfrom app.cli.main import main\nmain()"
    )
    (folder / "wrf").write_text(f"#!{sys.executable}\n{program}\n")
    (folder / "wrf").chmod(0o755)
    return str(folder / "wrf")


@pytest.mark.parametrize("number", [1, 2])
def test_sqlite_is_backed_up_once_before_it_is_migrated_and_the_command_says_so(wrf, number):
    shutil.copytree(recorded(number), wrf.home)
    before = rows_of(wrf.home / "registry.db")
    (wrf.home / "registry.db").chmod(0o600)
    said = run(wrf, WRF, "keys", "list").stderr
    wrf.ok("db", "upgrade")
    (backup,) = wrf.home.glob("*.backup")
    assert f"Its backup is {backup}." in said
    assert (rows_of(backup), backup.stat().st_mode & 0o777) == (before, 0o600)


def test_a_new_registry_needs_no_backup(wrf, caplog):
    wrf.ok("models", "list")
    assert (list(wrf.home.glob("*.backup")), caplog.text) == ([], "")


def test_nothing_is_migrated_without_room_for_the_backup(wrf):
    with SmallDisk(wrf.home) as disk:
        shutil.copy(recorded(2) / "registry.db", wrf.home)
        with disk.full():
            assert "backup cannot be written" in wrf.refused("keys", "list")
        assert [file.name for file in wrf.home.iterdir()] == ["registry.db"]
        assert (wrf.home / "registry.db").read_bytes() == (recorded(2) / "registry.db").read_bytes()


def test_what_a_later_release_stored_spoils_nothing_else(writable_examples, caplog):
    wrf = writable_examples
    wrf.train(spec_text(), clinic(seed=1))
    with wrf.registry() as registry, registry.database.transaction() as session:
        version = session.get(Version, ("cd4", 2))
        version.details = {**version.details, "spec": {**version.details["spec"], "later": 1}}
        session.add(StoredReport(id="0" * 32, model="cd4", number=1, content={"kind": "later"}))
    assert "cannot read cd4 version 2" in wrf.refused("models", "show", "cd4", "--version", 2)
    with wrf.served() as client:
        assert client.get("/v1/models").json()["models"][1]["versions"] == [1, 2]
        assert len(client.get("/v1/models/cd4/versions").json()["versions"]) == 1
        assert len(client.get("/v1/models/cd4/reports").json()["reports"]) == 1
        for path in ("/v1/models/cd4?version=2", f"/v1/reports/{'0' * 32}"):
            assert "upgrade wilcoxon-forest" in client.get(path).json()["detail"]
    assert "It is left out of this list." in caplog.text
    wrf.ok("models", "delete", "cd4", 2)


@pytest.mark.system
@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_the_last_release_serves_through_an_upgrade_and_after_the_way_back(
    wrf, released_wrf, kind, request
):
    shutil.copytree(recorded(2), wrf.home)
    if kind == "postgres":
        postgres = request.getfixturevalue("postgres")
        url = wrf.settings["WRF_DATABASE_URL"] = postgres.new_database()
        copy_into(url, wrf.home / "registry.db")
    key = bearing(run(wrf, released_wrf, "keys", "create", "backend").stdout)
    listed = run(wrf, released_wrf, "models", "list", "--json").stdout

    with wrf.process("serve", command=released_wrf) as old:
        old.headers.update(key)
        expected = predict(old, features=KNOWN).raise_for_status().json()
        with steady_load(old, KNOWN):
            if kind == "postgres":
                postgres.run("pg_dump", "--format=custom", "--table=wrf_*", "--file=old.dump", url)
            assert "now at revision" in wrf.ok("db", "upgrade")
            with wrf.process("serve") as new:
                new.headers.update(key)
                assert predict(new, features=KNOWN).json()["quantiles"] == expected["quantiles"]
            assert answers(old, "/v1/models")
    # Until something is trained, the way back is only to start the earlier release.
    run(wrf, released_wrf, "db", "upgrade")
    assert run(wrf, released_wrf, "models", "list", "--json").stdout == listed

    assert wrf.train(spec_text(), clinic(seed=1), "--promote").status == 0
    if kind == "postgres":
        restored = wrf.settings["WRF_DATABASE_URL"] = postgres.new_database()
        postgres.run("pg_restore", "--exit-on-error", f"--dbname={restored}", "old.dump")
    else:
        (backup,) = wrf.home.glob("*.backup")
        shutil.copy(backup, wrf.home / "registry.db")
    assert run(wrf, released_wrf, "models", "list", "--json").stdout == listed
    with wrf.process("serve", command=released_wrf) as old:
        old.headers.update(key)
        assert predict(old, features=KNOWN).json() == expected

    wrf.ok("db", "upgrade")
    assert wrf.json("models", "list") == json.loads(listed)
    assert json.loads(wrf.train(spec_text(), clinic(), "--json").out)["version"] == 3
