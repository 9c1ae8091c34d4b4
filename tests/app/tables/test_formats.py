"""One table gives one model, whatever it is saved as."""

import gzip
import re
import tomllib
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from tests.app.tables.test_files import workbook

SPEC = """
name = "m"
id_column = "patid"
outcome = { column = "y" }
features = { x = "numeric", site = "categorical", arm = "categorical", seen = "date" }
forest = { n_estimators = 10, max_features = 2, min_samples_leaf = 3 }
"""


def random_table(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(30, 60))
    x = (rng.normal(size=n) * 10.0 ** rng.integers(-2, 4)).round(int(rng.integers(3, 6)))
    return pl.DataFrame(
        {
            "patid": np.sort(rng.integers(9000, 9020, n)),
            "x": pl.Series(np.where(rng.random(n) < 0.1, np.nan, x)).fill_nan(None),
            "site": rng.choice(["Lima", "São Paulo", "y"], n),
            "arm": rng.integers(1, 4, n),
            "seen": [date(2019, 1, 13) + timedelta(int(d)) for d in rng.integers(0, 900, n)],
            "y": [f"<{v}" if v < 30 else f"{v}" for v in rng.integers(10, 99, n)],
        }
    )


def aligned(table):
    rows = [table.columns, *table.cast(pl.String).fill_null("").rows()]
    return "".join("".join(cell.rjust(14) for cell in row) + "\n" for row in rows)


def layouts(table):
    """A function that writes the table in each format and layout, by file name."""
    iso = table.with_columns(pl.col("seen").cast(pl.String))

    def spelt(form):
        return table.with_columns(pl.col("seen").dt.strftime(form))

    def text(content):
        return lambda path: path.write_bytes(
            content.encode() if isinstance(content, str) else content
        )

    def stata_gz(path):
        pyreadstat.write_dta(table, path)
        path.write_bytes(gzip.compress(path.read_bytes()))

    return {
        "plain.csv": text(table.write_csv()),
        "european.csv": text(spelt("%d.%m.%Y").write_csv(separator=";", decimal_comma=True)),
        "american.tsv": text(
            "Export\n" + spelt("%m/%d/%Y %%").write_csv(separator="\t").replace("%", "9:30")
        ),
        "sas.csv.gz": text(gzip.compress(spelt("%d%b%Y").write_csv().encode("utf-16"))),
        "write.table": text(
            iso.write_csv(separator=" ", quote_style="non_numeric", null_value="NA")
        ),
        "aligned.dat": text(aligned(table)),
        "book.xlsx": text(workbook(S=[["Title"], iso.columns, *iso.rows()])),
        "t.parquet": table.write_parquet,
        "t.jsonl": table.write_ndjson,
        "t.dta": lambda path: pyreadstat.write_dta(table, path),
        "t.dta.gz": stata_gz,
        "old.dta": lambda path: pyreadstat.write_dta(
            table.with_columns(pl.col("site").str.replace("ã", "a")), path, version=10
        ),
        "t.sav": lambda path: pyreadstat.write_sav(table, path),
        "t.zsav": lambda path: pyreadstat.write_sav(table, path, compress=True),
        "v5.xpt": lambda path: pyreadstat.write_xport(table, path, file_format_version=5),
        "v8.xpt": lambda path: pyreadstat.write_xport(table, path),
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.system
def test_every_format_and_layout_gives_one_model_and_the_same_predictions(wrf, seed):
    forests, answers = {}, {}
    for name, write in layouts(random_table(seed)).items():
        write(wrf.folder / name)
        run = wrf.train(SPEC, wrf.folder / name, "--promote")
        assert run.status == 0, (name, run.err)
        with wrf.registry() as registry:
            arrays = registry.load(registry.resolve("m")).arrays
        forests[name] = {key: array.tobytes() for key, array in arrays.items()}
        entries = wrf.predictions("m", wrf.folder / name, "--keep", "arm")
        answers[name] = [entry | {"version": 0} for entry in entries]
    assert [name for name in forests if forests[name] != forests["plain.csv"]] == []
    assert [name for name in answers if answers[name] != answers["plain.csv"]] == []


def labelled(wrf, kind):
    """Sex is coded, and so are two kinds of absent result."""
    absent = {"dta": ["a", "b"], "sav": [997.0, 999.0]}[kind]
    table = pd.DataFrame(
        {
            "sex": [1.0, 2.0] * 15,
            "y": [*map(float, range(30, 54)), *[absent[0]] * 4, *[absent[1]] * 2],
        }
    )
    options = {
        "column_labels": {"sex": "Sex at birth"},
        "variable_value_labels": {
            "sex": {1: "Male", 2: "Female"},
            "y": dict(zip(absent, ["Below detection", "Refused"], strict=True)),
        },
        {"dta": "missing_user_values", "sav": "missing_ranges"}[kind]: {"y": absent},
    }
    getattr(pyreadstat, f"write_{kind}")(table, wrf.folder / "data", **options)
    return wrf.folder / "data"


@pytest.mark.parametrize(("kind", "code"), [("dta", ".a"), ("sav", "997")])
def test_labels_and_special_missing_values_are_read(wrf, kind, code):
    data = labelled(wrf, kind)
    assert tomllib.loads(wrf.ok("init", data, "--outcome", "y"))["features"]["sex"] == {
        "type": "categorical",
        "labels": {"1": "Male", "2": "Female"},
        "label": "Sex at birth",
    }
    spec = """name = "m"
    features = { sex = "categorical" }
    forest = { n_estimators = 10, max_features = 1, min_samples_leaf = 3 }
    [outcome]
    column = "y"
    """
    run = wrf.train(spec, data)
    assert "24 used" in run.err
    assert f"4 rows with the result '{code}' (Below detection) are left out" in run.err
    assert "Refused" not in run.err
    for text in (code, "below detection"):
        assert "<20: 4 " in wrf.train(f'{spec}below = ["{text}"]\nlower_limit = 20', data).err
    assert wrf.json("models", "show", "m")["features"][0]["level_labels"] == ["Male", "Female"]
    assert "12 used" in wrf.train(f'{spec}[where]\nsex = "female"', data).err


def test_a_sas7bdat_file_gives_the_model_that_its_csv_gives(wrf):
    """pyreadstat cannot write the format, so R's haven wrote these synthetic rows."""
    i = np.arange(1, 41)
    table = pl.DataFrame(
        {
            "patid": (i + 1) // 2,
            "x": np.where(i % 10 == 0, np.nan, i / 8),
            "site": np.array(["Lima", "Rio"])[i % 2],
            "arm": i % 3,
            "seen": [date(2020, 1, 1) + timedelta(int(days)) for days in 9 * i],
            "y": i * 7 % 23,
        }
    ).fill_nan(None)
    csv, answers = wrf.write("t.csv", table), []
    for number, data in enumerate([csv, Path(__file__).with_name("synthetic.sas7bdat")], 1):
        assert "40 used" in wrf.train(SPEC, data).err
        for patients in (csv, data):
            output = wrf.ok("predict", "m", patients, "--version", number)
            answers.append(output.replace(f",m,{number},", ",m,"))
    assert len(set(answers)) == 1


def test_a_float_of_stata_is_the_number_that_csv_would_hold(wrf):
    table = pd.DataFrame({"x": np.float32([0.1, 1.125, 2.7]), "y": [1, 2, 3]})
    table.to_stata(wrf.folder / "data.dta", write_index=False)
    wrf.train('name = "m"\noutcome.column = "y"\nfeatures.x = "numeric"', wrf.folder / "data.dta")
    assert wrf.json("models", "show", "m")["features"][0]["training_range"] == [0.1, 2.7]


@pytest.mark.parametrize("name", ["t.dta", "t.sav", "t.zsav", "v5.xpt", "t.dta.gz"])
def test_a_file_that_is_cut_short_is_refused(wrf, name):
    layouts(random_table(0))[name](path := wrf.folder / name)
    path.write_bytes(path.read_bytes()[:-333])
    assert re.search("cut short|cannot be read", wrf.train(SPEC, path).err)


def test_a_transport_file_of_two_data_sets_is_refused(wrf):
    layouts(random_table(0))["v5.xpt"](path := wrf.folder / "two.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    assert "several SAS data sets" in wrf.train(SPEC, path).err


def test_a_declared_missing_value_is_missing_and_a_labelled_number_gets_a_warning(wrf):
    table = pd.DataFrame({"x": [999.0, 98, *range(20, 48)], "y": range(30)}).sample(
        frac=1, random_state=0
    )
    table["y"] = range(30)
    pyreadstat.write_sav(
        table,
        wrf.folder / "s",
        missing_ranges={"x": [999]},
        variable_value_labels={"x": {98: "Don't know"}},
    )
    run = wrf.train(
        'name = "m"\noutcome.column = "y"\nfeatures.x = "numeric"', wrf.folder / "s", "--promote"
    )
    assert "'x' has 98, labelled" in run.err
    assert wrf.predictions("m", wrf.write("s.csv", table.to_csv())) == wrf.predictions(
        "m", wrf.folder / "s"
    )
