"""Drafts of synthetic exports in the shapes of real ones, and of the shared cases."""

import re
import tomllib

import numpy as np
import polars as pl
import pytest

from app.datasets.dataset import read_dataset
from app.datasets.drafting.draft import draft_spec
from app.errors import InputError
from app.specs.spec_file import parse_spec, read_spec
from app.tables.files import DataFile
from tests.product import messages
from tests.shared import shared

RNG = np.random.default_rng(2)
N = 60
AGE, ROW = RNG.integers(18, 80, N), np.arange(N)
VALUE = np.exp(RNG.normal(size=N)).round(2) + 0.5
LOW = ROW % 5 == 0


@pytest.fixture
def draft(tmp_path):
    def draft(outcome, **columns):
        pl.DataFrame(columns).write_csv(tmp_path / "data.csv")
        text = draft_spec(DataFile(tmp_path / "data.csv"), outcome)
        return tomllib.loads(text) | {"text": text}

    return draft


def test_omop(draft):
    spec = draft(
        "value_as_number",
        measurement_id=ROW + 500,
        person_id=ROW // 15,
        provider_id=ROW % 7,
        measurement_concept_id=np.full(N, 3010747),
        operator_concept_id=np.where(LOW, 4171756, np.where(ROW == 1, 4172704, 4172703)),
        value_as_number=VALUE,
        unit_concept_id=np.full(N, 8799),
        value_source_value=[f"{v} mg" for v in VALUE],
        note=[f"seen by the nurse on day {at % 40}" for at in ROW],
    )
    assert (spec["id_column"], spec["features"]) == ("person_id", {"provider_id": "categorical"})
    assert spec["outcome"]["censoring"] == {
        "column": "operator_concept_id",
        "below": ["4171756"],
        "above": ["4172704"],
    }
    assert spec["outcome"]["unit_column"] == "unit_concept_id"


def test_nhanes_gives_each_result_its_own_comment_code(draft):
    other = ROW % 3 == 0
    spec = draft(
        "URXUAS",
        SEQN=ROW + 93703,
        URXUBA=np.where(other, 0.04, VALUE[::-1]),
        URDUBALC=other * 1,
        URXUAS=np.where(LOW, 0.16, VALUE),
        URDUASLC=LOW * 1,
    )
    assert spec["outcome"]["censoring"] == {"column": "URDUASLC", "below": ["1"]}
    assert spec["id_column"] == "SEQN"


def test_sdtm_finds_copies_within_one_test(draft):
    is_alt = ROW % 2 == 0
    spec = draft(
        "LBORRES",
        USUBJID=[f"01-{at // 4}" for at in ROW],
        SUBJID=ROW // 4 % 5,
        LBSEQ=ROW % 4 + 1,
        LBTESTCD=np.where(is_alt, "ALT", "GLUC"),
        LBORRES=VALUE,
        LBORRESU=np.where(is_alt, "U/L", "mg/dL"),
        LBSTRESN=VALUE * np.where(is_alt, 17, 0.055),
        LBSTRESU=np.where(is_alt, "nkat/L", "mmol/L"),
        AGE=AGE,
    )
    assert (spec["id_column"], spec["features"]) == ("USUBJID", {"AGE": "numeric"})
    assert spec["outcome"]["unit_column"] == "LBORRESU"
    assert '\n[where]\nLBTESTCD = "ALT"' in spec["text"]


def test_adam_keeps_its_unique_id_and_loses_what_is_derived(draft):
    base = VALUE[::-1]
    spec = draft(
        "AVAL",
        SUBJID=ROW % 20,
        USUBJID=ROW + 100,
        surgeon_id=ROW % 5,
        AVAL=VALUE,
        BASE=base,
        CHG=VALUE - base,
    )
    assert (spec["id_column"], list(spec["features"])) == ("USUBJID", ["surgeon_id", "BASE"])


def test_a_stray_unit_is_not_the_columns(draft):
    assert "unit" not in draft("y", x=AGE, y=["1.2 M", *map(str, VALUE[1:])])["outcome"]
    assert draft("y", x=AGE, y=["7", *(f"{v} mM" for v in VALUE[1:])])["outcome"]["unit"] == "mM"


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_unreadable_results_do_not_make_a_scale(draft, share):
    y = [f"see note {at % 7}" if at < 3000 * share else str(at) for at in range(3000)]
    text = draft("y", x=np.arange(3000) % 9, y=y)["text"]
    assert "levels =" not in text
    assert '# below = ["see note 0"' in text


def test_many_limits_are_summarised(draft, wrf):
    y = [f"<{at + 1}" if at % 2 else str(at) for at in ROW]
    assert "30 from <2 to <60 (30)" in (text := draft("y", x=AGE, y=y)["text"])
    assert "30 limits from <2 to <60: 30 (50.0%)." in wrf.train(text, wrf.folder / "data.csv").err


@pytest.mark.parametrize(
    ("name", "outcome", "keys", "expected"),
    [
        ("header-name-in-a-cell.csv", "cd4", "", "24 rows, 0 below"),
        ("many-tests.csv", "LBORRES", "", "^8 rows"),
        ("many-tests.csv", "ALT", "", "a value of the column 'LBTESTCD'"),
        ("two-units.csv", "LBORRES", "", "cannot be used.*'mg/dL'.*'mmol/L'"),
        ("log-among-copies.csv", "vl", "", r"(row [2-5], .*){4}this one\.$"),
        ("row-number-and-patient.csv", "vl", "", r"12 patients, \['age'\]"),
        ("pile-at-the-limit.csv", "vl", "upper_limit = 45", "75% of the results equal the limit"),
        ("pile-at-the-limit.csv", "vl", 'upper_limit = 45\nat_limit = "beyond"', "18 above.*]$"),
        ("negative-limits.csv", "vl", "lower_limit = 50", "negative_limits = true"),
        ("negative-limits.csv", "vl", "lower_limit = 50\nnegative_limits = true", "6 below.*]$"),
        ("missing-codes.csv", "vl", "", r"-99.*9999999.*outcome\.missing.*-99, 999"),
        ("comment-code.csv", "LBXBCD", "", r"24 rows, 6 below.*12 patients, \['age'\]$"),
        ("operator-concept.csv", "value_as_number", "", r"24 rows, 6 below.*\['age'\]$"),
        ("limit-in-another-column.csv", "Result_Measure", "", r"24 rows, 6 below.*\['age'\]$"),
        ("blq.csv", "vl", "lower_limit = 20", "24 rows, 8 below"),
        ("negative-as-a-word.csv", "vl", "", r"outcome\.below.*outcome\.missing"),
        (
            "negative-as-a-word.csv",
            "vl",
            'lower_limit = 20\nbelow = ["negative"]',
            "24 rows, 8 below",
        ),
        ("baseline-row.csv", "vl", "", "12 rows.*'age'"),
        ("dates.csv", "vl", "", r"\['age', 'sasdate', 'd2', 'd3'\] 3 dates$"),
        ("spaces.txt", "vl", "", r"24 rows.*24 patients, \['age'\]$"),
        ("titres-as-times.xlsx", "vl", "", "Excel turns titres"),
        ("comment-line.jsonl", "age", "", "Row 1 .* is a comment"),
    ],
)
def test_each_shared_case_gets_its_right_reading(name, outcome, keys, expected):
    file = DataFile(shared(f"cases/files/{name}"))
    try:
        text = draft_spec(file, outcome).replace("[features]", f"{keys}\n[features]")
        dataset = read_dataset(parse_spec(text, "draft"), file)
    except InputError as error:
        found = str(error)
    else:
        read, names = dataset.summary, [feature.name for feature in dataset.features]
        n_dates = sum(feature.type == "date" for feature in dataset.features)
        counts = f"{read.rows_used} rows, {read.rows_below} below, {read.rows_above} above"
        found = " ".join(
            [f"{counts}, {read.patients} patients, {names}", *messages(dataset.stored_warnings)]
        )
        found += f" {n_dates} dates" * bool(n_dates)
    assert re.search(expected, found, re.DOTALL), found


def test_a_no_break_space_in_a_spec_is_named(wrf):
    with pytest.raises(InputError, match=r"line 2, column 5.*no-break space"):
        read_spec(wrf.write("spec.toml", '# a spec\nname\xa0= "x"'))
