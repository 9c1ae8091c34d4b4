import hashlib
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing

import polars as pl
import pytest

from tests.product import clinic, spec_text


def test_a_new_version_is_served_only_once_promoted(writable_examples):
    wrf, data = writable_examples, writable_examples.folder / "clinic.csv"
    assert "wrf models promote cd4 2" in wrf.train(spec_text(), clinic(seed=1)).out
    assert wrf.predictions("cd4", data)[0]["version"] == 1
    assert wrf.predictions("cd4", data, "--version", 2)[0]["version"] == 2
    wrf.ok("models", "promote", "cd4", 2)
    assert wrf.predictions("cd4", data)[0]["version"] == 2
    wrf.ok("models", "rollback", "cd4")
    assert wrf.predictions("cd4", data)[0]["version"] == 1
    assert "rollback" in wrf.ok("models", "show", "cd4")


def test_a_version_records_its_lineage(wrf):
    data = wrf.write("clinic.csv", clinic())
    info = wrf.json("train", wrf.write("spec.toml", spec_text()), data)
    assert info["lineage"]["data"]["sha256"] == hashlib.sha256(data.read_bytes()).hexdigest()
    assert info["lineage"]["data"]["rows_used"] == 400
    assert info["lineage"]["seed"] == 0
    assert info["lineage"]["spec"]["forest"]["n_estimators"] == 60
    assert info == {**wrf.json("models", "show", "cd4"), "report": wrf.json("report", "cd4")}


def test_training_says_what_it_read(wrf):
    table = "x,y\n1,<20\n1,<20\nNA,<50\n2,70\n3,\n"
    spec = 'name = "m"\n[outcome]\ncolumn = "y"\n[features]\nx = "numeric"'
    run = wrf.train(spec, table)
    assert "Read 5 rows of data.csv: 4 used; 1 left out" in run.err
    assert "Missing values: x 1 (25.0%)" in run.err
    assert "<20: 2 (50.0%); <50: 1 (25.0%)" in run.err
    assert "Warning: 1 duplicated rows" in run.err
    assert "Registered m version 1." in run.out


@pytest.mark.parametrize(
    ("spec", "table", "message"),
    [
        (spec_text() + "colour = 1", clinic(), "forest.colour: there is no such key"),
        (spec_text(), clinic().drop("site"), "column 'site': there is no such column"),
        (spec_text(), "", "data.csv is empty"),
        (
            spec_text(),
            clinic().with_columns(age=pl.lit("old")),
            "row 2, column 'age': 'old' is not",
        ),
        (spec_text(), clinic().with_columns(cd4=5), "Every result in 'cd4' is the same"),
        (spec_text(), clinic(2), "at least 3 patients"),
        (spec_text().replace("max_features = 2", "max_features = 9"), clinic(), "only 4 features"),
    ],
    ids=range(7),
)
def test_bad_input_is_named_and_leaves_nothing_behind(wrf, spec, table, message):
    run = wrf.train(spec, table, "--promote")
    assert (run.status, run.out) == (1, "")
    assert message in run.err
    assert wrf.json("models", "list") == {"models": []}
    assert not list(wrf.home.glob("artifacts/*"))


def test_nothing_stored_holds_a_patients_id_or_features(wrf):
    table = clinic().with_columns(id="patient-" + pl.col("id"), age=pl.col("age").sqrt())
    assert wrf.train(spec_text(), table).status == 0
    stored = b"".join(path.read_bytes() for path in wrf.home.rglob("*") if path.is_file())
    ages = table["age"].sort()[1:-1]  # The range is kept, to warn of values outside it.
    assert b"patient-" not in stored
    assert not any(
        age.tobytes() in stored or repr(float(age)).encode() in stored for age in ages.to_numpy()
    )


def test_a_draft_spec_has_the_types_the_id_and_the_limits_and_trains(wrf):
    data = wrf.write(
        "clinic.csv", clinic().drop("cd4", "vl").with_columns(day=pl.lit("2024-01-31"))
    )
    draft = wrf.ok("init", data, "--outcome", "VL_TEXT")
    spec = tomllib.loads(draft)
    assert spec["id_column"] == "id"
    assert spec["features"] == {
        "age": "numeric",
        "baseline": "numeric",
        "site": "categorical",
        "smoker": "categorical",
        "stage": "categorical",
    }
    assert "<20 (" in draft
    assert "<400 (" in draft
    assert wrf.train(draft.replace("= 1000", "= 20"), data).status == 0


def test_a_draft_is_valid_toml_whatever_the_headers(wrf):
    data = wrf.write("a b.csv", 'y,"say ""hi""",a.b,µ\\\n1,1,2,x\n2,5,3,y\n3,2,9,x\n')
    assert list(tomllib.loads(wrf.ok("init", data, "--outcome", "y"))["features"]) == [
        'say "hi"',
        "a.b",
        "µ\\",
    ]


def test_a_draft_for_a_missing_outcome_says_which_columns_exist(wrf):
    assert "Did you mean 'cd4'" in wrf.refused(
        "init", wrf.write("d.csv", clinic()), "--outcome", "cd44"
    )


def test_a_bad_setting_is_named(wrf):
    wrf.settings["WRF_THREADS"] = "many"
    assert "WRF_THREADS" in wrf.refused("models", "list")


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from app.cli.main import wrf; wrf(['--help'], standalone_mode=False);"
        "sys.exit(str({'numba', 'numpy', 'polars', 'sqlalchemy', 'fastapi'} & set(sys.modules)))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert "train" in run.stdout
    assert run.stderr.strip() == "set()"


def test_what_would_stop_the_registration_is_found_before_the_data_are_read(writable_examples):
    wrf, absent = writable_examples, writable_examples.folder / "absent.csv"
    assert "letter case" in wrf.train(spec_text().replace('"cd4"', '"CD4"', 1), absent).err
    wrf.settings = {"WRF_ARTIFACT_URL": str(wrf.write("a-file", "") / "artifacts")}
    assert "Cannot write to" in wrf.train(spec_text(), absent).err
    with closing(sqlite3.connect(wrf.home / "registry.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        wrf.settings = {"WRF_REGISTRY_TIMEOUT_SECONDS": "1"}
        assert "database is locked" in wrf.train(spec_text(), absent).err
