"""Files as people save them give the data of the clean file, or a refusal that says why."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from app.datasets.dataset import read_dataset
from app.errors import InputError
from app.specs.spec_file import parse_spec
from app.tables import sizes
from app.tables.files import DataFile, open_table
from tests.product import clinic, messages, spec_text

TABLE = clinic(60).with_columns(pl.col("baseline") * 7, pl.col("age") / 7)
CLEAN = TABLE.write_csv()
HEADER, *LINES = CLEAN.splitlines()
XY = 'name = "m"\n[outcome]\ncolumn = "y"\n[features]\nx = "numeric"'


@pytest.fixture
def read(tmp_path):
    def read(content, spec=None, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(
            parse_spec(spec or spec_text("assays"), "spec"), DataFile(path, **options)
        )

    return read


def workbook(**sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return content.getvalue()


def parquet(table):
    content = io.BytesIO()
    table.write_parquet(content)
    return content.getvalue()


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo("data.csv"), content)
    return packed.getvalue()


def grouped(separator):
    def group(value):
        return f"{value:,.0f}".replace(",", separator)

    return TABLE.with_columns(pl.col("baseline").map_elements(group, pl.String))


def numbered(header, quote):
    return "\n".join([header, *(f"{quote}{i + 1}{quote},{line}" for i, line in enumerate(LINES))])


MIXED_CASE = TABLE.with_columns(
    site=pl.when(pl.col("smoker") == 1)
    .then(" " + pl.col("site").str.to_uppercase())
    .otherwise("site"),
    smoker=pl.col("smoker").cast(pl.Float64),
)
SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": TABLE.write_csv(separator="\t"),
    "decimal commas": TABLE.write_csv(separator=";", decimal_comma=True),
    "thousands commas": grouped(",").write_csv(),
    "thousands points": grouped(".").write_csv(separator=";", decimal_comma=True),
    "thousands spaces": grouped("\N{NARROW NO-BREAK SPACE}").write_csv(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,,,,\n"),
    "title": 'Export of "clinic", site; age\n\n' + CLEAN,
    "separator line": "sep=;\n" + TABLE.write_csv(separator=";"),
    "R's write.csv": numbered('"",' + HEADER, '"'),
    "R's write.table": numbered(HEADER, '"'),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "padded quotes": TABLE.write_csv(quote_style="always").replace('","', '" , "'),
    "headers and levels in other cases": MIXED_CASE.rename(
        lambda name: f" {name.upper()} "
    ).write_csv(),
    "wide letters and digits": CLEAN.replace("Chile", "\uff23hile").replace(".5", ".\uff15"),
    "Parquet": parquet(TABLE),
    "JSON Lines": TABLE.write_ndjson(),
}


def assert_same(found, expected, decimals=None):
    assert_array_equal(
        *(d.X if decimals is None else d.X.round(decimals) for d in (found, expected))
    )
    assert_array_equal(found.observations.sort_keys, expected.observations.sort_keys)
    assert_array_equal(found.observations.patients, expected.observations.patients)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_gives_the_data_of_the_clean_file(read, form):
    assert_same(read(SAVED_AS[form]), read(CLEAN))


def test_the_clean_file_gives_the_numbers_that_were_written(read):
    assert_array_equal(read(CLEAN).X[:, :2], TABLE.select("age", "baseline").to_numpy())


def test_a_workbook_with_a_title_and_notes_keeps_its_digits(read):
    book = workbook(Notes=[["Read me"]], Data=[["Export"], [], TABLE.columns, *TABLE.rows(), []])
    assert_same(read(book), read(CLEAN), decimals=12)
    assert read(workbook(S=[["x", "y"], [1.25e-12, 1], [1.125, "<0,5"]]), XY).X.tolist() == [
        [1.25e-12],
        [1.125],
    ]


def test_a_workbook_with_two_fitting_sheets_asks_which(read):
    book = workbook(Old=[["x", "y"], [1, 1]], New=[["x", "y"], [2, 2]])
    with pytest.raises(InputError, match=r"'Old', 'New'\. Use --sheet"):
        read(book, XY)
    assert read(book, XY, sheet="New").X.tolist() == [[2]]


def test_a_fault_in_a_workbook_has_the_sheets_row_number(read):
    with pytest.raises(InputError, match="row 5, column 'x': 'high'"):
        read(workbook(S=[[], ["x", "y"], [1, 1], [], ["high", 2]]), XY)


def test_float32_in_parquet_is_the_number_that_csv_would_hold(read):
    table = pl.DataFrame({"x": np.array([0.1, 1.125], np.float32), "y": [1, 2]})
    assert read(parquet(table), XY).X.tolist() == [[0.1], [1.125]]


def test_windows_1252_is_said_to_be_a_guess_that_can_be_overridden(read):
    assert read(CLEAN.encode("cp1252")).features[2].levels == ["Brazil", "Chile", "Perú"]
    assert "--encoding" in messages(read(CLEAN.encode("cp1252")).warnings)[0]
    assert read(CLEAN.encode("cp850"), encoding="cp850").features[2].levels[2] == "Perú"


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [('x,y\n"1,250",1\n7,2', 1250, 1.25), ("x;y\n1.250;1\n7;2", 1.25, 1250)],
)
def test_a_truly_ambiguous_column_is_refused_until_told(read, content, as_point, as_comma):
    with pytest.raises(InputError, match=r"row 2, column 'x'.*--decimal"):
        read(content, XY)
    assert read(content, XY, decimal=".").X[0] == as_point
    assert read(content, XY, decimal=",").X[0] == as_comma


def test_one_typo_does_not_change_the_decimal_mark(read):
    with pytest.raises(InputError, match="'1,250' could be"):
        read('x,y\n"1,250",1.5\n"12,50",2.5', XY)
    with pytest.raises(InputError, match="'12,50' does not fit the decimal point"):
        read('x,y\n1.5,1\n2.5,1\n"12,50",2', XY)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        ("x,y\n", "a header but no rows"),
        ("x,yy\n1,2", "column 'y': there is no such column. Did you mean 'yy'"),
        ("x,y,x\n1,2,3", "column 'x': 2 columns have this name"),
        ("x,y\n1,2\n1,5,2\n3", "row 3: it has 3 fields.*\n.*row 4: it has 1 fields"),
        ("x,y\n1,5,2\n2,5,3", "row 2: it has 3 fields"),
        ('x,y\n1,2\n"3,4\n5,6', "row 3: its quotation marks"),
        ("x,y\n1,NA", "No row of data has a result"),
        ('{"x": 1, "y": 2}\n{"x": ', "Row 2 of data is not one whole JSON object"),
        ('{"x": 1, "y": 2}\n{"y": 3}', "row 2, column 'x': this key is absent"),
        (b"x,y,z\n1,2,Per\xc3\xba\n3,4,Per\xfa", "UTF-8 in part, but not on line 3"),
        ("x,y,note\n1,2,a\n1,250,350,", "row 3: it has 4 fields"),
        ('x,y\n"72,5","45,000"\n80,900', "'45,000' could be"),
        (gzip.compress(b"x,y\n1,2", mtime=0)[:-9], "compressed, but damaged or cut short"),
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "cannot be read as an R file"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "cannot be read as an R file"),
        (bz2.compress(b"x,y\n1,2")[:-9], "damaged or cut short"),
        (lzma.compress(b"x,y\n1,2")[:-9], "damaged or cut short"),
        (gzip.compress(bz2.compress(b"x,y\n1,2"), mtime=0), "compressed twice"),
        (zipped(b"x,y\n1,2"), "a zip archive.* Unpack"),
        (pickle.dumps([1]), "a Python pickle"),
        ("<html><table>", "a web page"),
        (b"$FL2@(#) SPSS" + bytes(300), "cannot be read as SPSS"),
        (b"<stata_dta><header>", "cannot be read as Stata"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(999), "cannot be read as SAS"),
        ('// exported\n{"x": 1, "y": 2}', "Row 1 .* is a comment"),
        ('{"x":\xa01, "y": 2}', "character 6.* no-break space"),
        ('[\n{"x": 1, "y": 2}\n]', "no list around them"),
        ("x y\n1 2\n3 4 5\n6\n", "row 3"),
        ("id,test,x\n1,y,5\n2,z,7", "It is a value of the column 'test'"),
        ("a,b\nx,u\ny,u\nx,v", "column 'x': there is no such column"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not CSV"),
        (b"PK\x03\x04 not a workbook", "cannot be read as a workbook"),
        (parquet(TABLE)[:200], "cannot be read as Parquet"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_file_that_cannot_be_used_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, XY)


def test_all_of_a_files_faults_are_reported_together_up_to_a_limit(read):
    content = "x,y\n" + "".join(f"bad{i},1\n" for i in range(100)) + "1,Invalid\n"
    with pytest.raises(InputError) as refusal:
        read(content, XY)
    assert "row 2, column 'x': 'bad0'" in str(refusal.value)
    assert "row 102, column 'y': 'Invalid'" in str(refusal.value)
    assert str(refusal.value).endswith("and 81 more.")


@pytest.mark.parametrize(
    ("limit", "things"),
    [("MAX_FILE_BYTES", "bytes"), ("MAX_ROWS", "rows"), ("MAX_COLUMNS", "columns")],
)
@pytest.mark.parametrize(
    "content",
    [CLEAN, parquet(TABLE), gzip.compress(CLEAN.encode())],
    ids=["csv", "parquet", "gzip"],
)
def test_a_file_past_a_limit_is_refused(read, monkeypatch, content, limit, things):
    monkeypatch.setattr(sizes, limit, 5)
    with pytest.raises(InputError, match=f"more than 5 {things}"):
        read(content)


def test_an_option_that_does_not_apply_is_refused(read):
    with pytest.raises(InputError, match="--sheet applies to workbooks"):
        read(CLEAN, sheet="Data")


@pytest.mark.parametrize(
    "content",
    [
        workbook(S=[["x", "y"], [1.125, "250.000"], [2, "1.250.000"]]),
        parquet(pl.DataFrame({"x": [1.125, 2], "y": ["250.000", "1.250.000"]})),
        '{"x": 1.125, "y": "250.000"}\n{"x": 2, "y": "1.250.000"}',
    ],
    ids=["xlsx", "parquet", "jsonl"],
)
def test_texts_in_a_typed_file_follow_the_decimal_mark_and_its_numbers_do_not(read, content):
    with pytest.raises(InputError, match=r"'250\.000' could be"):
        read(content, XY)
    dataset = read(content, XY, decimal=",")
    assert dataset.X.ravel().tolist() == [1.125, 2]
    assert dataset.observations.values.tolist() == [250_000, 1_250_000]


def test_an_absent_json_key_is_refused_and_not_read_as_a_level(read):
    with pytest.raises(InputError, match="row 2, column 'x': this key is absent"):
        read('{"x": "a", "y": 2}\n{"y": 3}', XY.replace("numeric", "categorical"))


def test_the_limit_on_bytes_holds_for_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(sizes, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="more than 10,000 bytes"):
        read(gzip.compress(b"x,y\n" + b"1,2\n" * 10_000), XY)


@pytest.mark.parametrize(
    "content",
    [
        '"","panel","y"\n"1","x",1\n"2","y",2\n"3","x",3',
        ",panel,y\na,x,low\nb,y,high\nc,y,low",
        "y\n\n,panel,y\n1,y,1\n2,y,2\n3,y,3",
    ],
)
def test_a_cell_that_spells_a_columns_name_is_not_the_header(tmp_path, content):
    (tmp_path / "data").write_text(content)
    with open_table(DataFile(tmp_path / "data"), ["y"]) as table:
        assert (table.headers, table.read(["y"]).height) == (["", "panel", "y"], 3)


def test_a_blank_cell_and_a_value_of_two_words_do_not_cancel_out(read):
    dataset = read("site     x  y\nSite 2      1\nLima     5  2\n", XY + '\nsite = "categorical"')
    assert_array_equal(dataset.X, [[np.nan, 1], [5, 0]])


def test_aligned_columns_keep_their_blanks_and_their_words(read):
    content = (
        "site          x       y\n--------  -----  ------\nSan Jose      1    < 20\nLima          "
        "   100000\n              3       7\n"
    )
    dataset = read(content, XY + '\nsite = "categorical"')
    assert_array_equal(dataset.X, [[1, 1], [np.nan, 0], [3, np.nan]])
    assert_array_equal(dataset.observations.sort_keys, [20 - 1j, 100_000, 7])


def test_rows_keep_their_numbers_when_quotation_marks_begin_late_in_a_file(read):
    plain = "x,y\r\n" + "1,2\r\n" * 30_000
    assert read(plain + '"3",4\r\n5,6', XY).X[-3:].tolist() == [[1], [3], [5]]
    with pytest.raises(InputError, match="row 30003: it has 1 fields"):
        read(plain + '"3",4\r\n5', XY)
