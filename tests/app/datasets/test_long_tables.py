"""Repeated patients, several tests and tables of visits, as the draft and training find them."""

import re

import numpy as np
import polars as pl
import pytest

from app.datasets.dataset import read_dataset
from app.datasets.drafting.draft import draft_spec
from app.specs.spec_file import parse_spec, read_spec
from app.tables.files import DataFile
from tests import visits
from tests.product import messages
from tests.shared import shared


@pytest.fixture
def file(tmp_path):
    def file(*tables):
        paths = [tmp_path / f"{at}.csv" for at in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            table.write_csv(path)
        return DataFile(paths[0], joins=(*paths[1:],))

    return file


def drafted(file, outcome):
    return read_dataset(parse_spec(draft_spec(file, outcome), "draft"), file)


def warned(file, features):
    spec = f'name = "m"\n[outcome]\ncolumn = "y"\n[features]\n{features}'
    return " ".join(messages(read_dataset(parse_spec(spec, "spec"), file).warnings))


def repeated(seed, n_visits=4, n=400):
    """Patients who differ by much more than their features say, with no visit's number."""
    rng = np.random.default_rng(seed)
    n_patients = n // n_visits
    patients = np.repeat(np.arange(n_patients), n_visits)
    columns = {
        "age": rng.integers(20, 80, n_patients),
        "bmi": rng.normal(25, 4, n_patients).round(1),
        "sex": rng.choice(["F", "M"], n_patients),
        "key": rng.choice(10**6, n_patients, replace=False),
        "y": rng.normal(size=n_patients),
    }
    table = pl.DataFrame(columns)[patients]
    return table.with_columns(y=(pl.col("y") + pl.col("age") / 20 + rng.normal(0, 0.5, n)).round(2))


FEATURES = 'age = "numeric"\nbmi = "numeric"\nsex = "categorical"'


@pytest.mark.parametrize("header", ["ptno", "RID", "folio", "hospital_no", "zz"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_repeated_patients_are_found_whatever_the_header(file, header, is_shuffled):
    table = repeated(0).rename({"key": header}).sample(fraction=1, shuffle=is_shuffled, seed=0)
    dataset = drafted(file(table), "y")
    assert (dataset.spec.id_column, list(dataset.spec.features)) == (header, ["age", "bmi", "sex"])
    assert f'id_column = "{header}"' in warned(file(table), FEATURES)


@pytest.mark.parametrize("seed", range(6))
def test_repeats_without_any_id_are_warned_of_and_single_visits_are_not(file, seed):
    table = repeated(seed).drop("key").sample(fraction=1, shuffle=seed % 2 == 1, seed=0)
    assert re.search("repeated visits.*id_column", warned(file(table), FEATURES))
    single = repeated(seed, n_visits=1).drop("key").sort(["age", "sex"][seed % 2])
    assert warned(file(single), FEATURES) == ""
    assert drafted(file(single), "y").spec.id_column is None


def test_a_site_is_not_taken_for_the_patient(file):
    table = repeated(0, n_visits=10).select("y", site="key", number=pl.int_range(400) % 10)
    assert drafted(file(table), "y").spec.id_column is None


def test_two_unedited_tables_are_drafted_as_a_forecast(file):
    labs, patients = visits.tables(60)
    labs = labs.filter(pl.col("test") != "stage").rename({"test": "what"})
    labs = labs.with_columns(uom=pl.col("what").replace({"CD4": "cells/uL", "VL": "copies/mL"}))
    spec = drafted(file(labs, patients.select("patient", "sex")), "value").spec
    assert (spec.where, spec.history.time_column) == ({"what": ["CD4"]}, "date")
    assert (spec.history_features(), list(spec.features)) == (["cd4", "vl"], ["cd4", "vl", "sex"])
    assert 50 <= spec.history.horizon[0] < 80 < 170 < spec.history.horizon[1] <= 200


def test_a_joined_date_of_death_is_drafted_as_an_event_from_each_visit(file):
    labs, patients = visits.tables(60)
    patients = patients.select("patient", "sex", "died", end_date="end")
    dataset = drafted(file(labs.filter(pl.col("test") != "stage"), patients), "end_date")
    assert dataset.spec.history_features() == ["cd4", "vl"]
    assert dataset.observations.count_events() == patients["died"].sum()


@pytest.mark.parametrize(
    ("odd", "kind"),
    [
        ("10A", "categorical"),
        ("not detected", "numeric"),
        ("CMV above range", "numeric"),
        ("see note", None),
    ],
)
def test_a_draft_trains_whatever_stands_among_a_features_numbers(file, odd, kind):
    table = repeated(0, n_visits=1).select("y", "bmi", code=pl.col("age").cast(str))
    table = table.with_columns(
        code=pl.when(pl.int_range(400) % 9 == 0).then(pl.lit(odd)).otherwise("code")
    )
    found = drafted(file(table), "y").spec.features.get("code")
    assert (found and found.type) == kind


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("several-tests", r"several tests, by 'DESCRIPTION'.*mixed units"),
        ("codes-7-9", r"values 7, 9.*outcome\.missing"),
        ("id-on-first-row", r'60 values in 240 rows.*id_column = "PATIENT_ID"'),
        ("not-duplicates", "^300 rows $"),
        ("shifted-dates", "^120 rows $"),
        ("two-digit-years", "^120 rows $"),
    ],
)
def test_each_shared_spec_gets_its_right_reading(name, expected):
    spec, data = (shared(f"cases/cohorts/{name}.{end}") for end in ("toml", "csv"))
    dataset = read_dataset(read_spec(spec), DataFile(data))
    assert re.search(expected, f"{len(dataset.X)} rows {' '.join(messages(dataset.warnings))}")


@pytest.mark.parametrize(
    ("name", "outcome", "n_rows", "n_patients"),
    [
        ("cases/cohorts/several-tests", "VALUE", 30, 30),
        ("cases/cohorts/id-on-first-row", "crp", 240, 60),
        ("cases/edges/unnamed-patient", "y", 500, 100),
    ],
)
def test_each_shared_draft_gets_its_right_reading(name, outcome, n_rows, n_patients):
    summary = drafted(DataFile(shared(f"{name}.csv")), outcome).summary
    assert (summary.rows_used, summary.patients) == (n_rows, n_patients)


def test_a_messy_laboratory_table_is_drafted_by_its_values(file):
    labs = visits.tables(60)[0].filter(pl.col("test") != "stage").sort("patient", "date")
    is_odd = pl.int_range(pl.len()) % 7 == 0
    labs = labs.select(
        "date",
        "value",
        RID=pl.col("patient").cast(int) * 37 % 1009,
        test=pl.when(is_odd).then(pl.col("test").str.to_lowercase()).otherwise("test"),
        visit=pl.format("visit {}", pl.col("date").rank("dense").over("patient")),
        flag=pl.when(pl.col("value").cast(float, strict=False) < 300).then(pl.lit("abnormal")),
    )
    dataset = drafted(file(labs), "value")
    assert (dataset.spec.id_column, list(dataset.spec.features)) == ("RID", ["cd4", "vl"])
    assert messages(dataset.warnings) == []
