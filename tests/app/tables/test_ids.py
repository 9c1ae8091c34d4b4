"""Joined tables, and ids in merged cells."""

import polars as pl
import pytest

from app.errors import InputError
from app.tables.files import DataFile, open_table


@pytest.fixture
def read(tmp_path):
    def read(columns, *texts, id_column="id"):
        paths = [tmp_path / f"{name}.csv" for name in ("visits", "patients", "sites")[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text("\n".join(text.split()))
        file = DataFile(paths[0], joins=(*paths[1:],))
        with open_table(file, columns, id_column, fills_ids=True) as table:
            return (
                table.read(columns).select(columns).rows(),
                dict(table.source.cautions),
                table.sha256(),
            )

    return read


@pytest.mark.parametrize("id_column", ["id", None])
def test_each_row_gets_the_columns_of_its_id(read, id_column):
    texts = "y,id 1,a 2,007 3,A 4,7", "ID,sex 7,F a,M 007,X unused,F ,M ,F", "site,id p,7 q,a r,007"
    rows, cautions, _ = read(["site", "y", "sex"], *texts, id_column=id_column)
    assert rows == [("q", "1", "M"), ("r", "2", "X"), ("q", "3", "M"), ("p", "4", "F")]
    assert cautions == {}


def test_rows_without_a_match_are_counted_and_their_columns_are_missing(read):
    rows, cautions, _ = read(["y", "sex"], "id,y a,1 b,2 b,3 c,4", "id,sex a,F")
    assert rows == [("1", "F"), ("2", ""), ("3", ""), ("4", "")]
    assert "3 of 4 rows of visits.csv, with 2 ids" in cautions["unmatched_rows"]


def test_the_checksum_covers_the_joined_table(read):
    assert read(["y"], "id,y a,1", "id,sex a,F")[2] != read(["y"], "id,y a,1", "id,sex a,M")[2]


@pytest.mark.parametrize(
    ("patients", "words"),
    [
        ("id,sex 7,F 12,M", "'007' in visits.csv and '7' in patients.csv"),
        ("id,sex 007,F 12.0,M", "'12' in visits.csv and '12.0' in patients.csv"),
        ("id,sex 007,F 12,M 12,M", "such as '12' in rows 3 and 4"),
        ("id,sex,Y 007,F,1", "has 'Y' too"),
        ("number,sex 007,F", "patients.csv needs one column 'id'"),
        ("id,sex P1,F", "No id of visits.csv"),
        ("id,sex", "no rows"),
    ],
)
def test_a_join_that_could_mismatch_patients_is_refused(read, patients, words):
    with pytest.raises(InputError, match=words):
        read(["y", "sex"], "id,y 007,1 12,2", patients)


def test_ids_in_merged_cells_are_filled_down_and_a_few_blank_ones_are_not(read):
    rows, cautions, _ = read(["id", "sex"], "id,y a,1 ,2 b,3 ,4 ,5", "id,sex a,F b,M")
    assert (rows, list(cautions)) == ([("a", "F")] * 2 + [("b", "M")] * 3, ["filled_ids"])
    for text in ("id,y a,1 ,2 b,3 c,4 d,5", "id,y a,1 ,2 a,3 ,4"):
        assert read(["id"], text)[0][1] == ("",)


def test_every_command_that_reads_data_takes_a_join(writable_examples):
    wrf = writable_examples
    table = pl.read_csv(wrf.folder / "clinic.csv", infer_schema=False).head(300)
    whole = [wrf.write("whole.csv", table)]
    parts = [
        wrf.write("results.csv", table.drop("age", "site")),
        "--join",
        wrf.write("people.csv", table.select("site", "id", "age").reverse()),
    ]
    assert wrf.ok("predict", "cd4", *parts) == wrf.ok("predict", "cd4", *whole)
    assert (
        wrf.json("evaluate", "cd4", *parts)["distribution"]
        == wrf.json("evaluate", "cd4", *whole)["distribution"]
    )
    assert '\nsite = "categorical"' in wrf.ok("init", *parts, "--outcome", "cd4")
    for command in ("train", "recalibrate", "compare"):
        assert "--join" in wrf.ok(*["models"] * (command == "compare"), command, "--help")
