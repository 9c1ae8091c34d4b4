"""Training raises data-quality warnings, and each stops once the spec addresses it."""

import re

import numpy as np
import polars as pl
import pytest

from tests.product import clinic, messages, spec_text

RNG = np.random.default_rng(5)
N = 120
AGE = RNG.integers(18, 80, N)
VL = np.exp(RNG.normal(8, 2, N)).round().astype(int) + 50
CT = RNG.normal(36, 5, N).round(1)
LOW = np.sort(VL)[30] > VL
ROUND = np.arange(N)


def some(values, *texts, every=10):
    return [
        texts[at // every % len(texts)] if at % every == 0 else v for at, v in enumerate(values)
    ]


def numeric(keys):
    return f'{{ type = "numeric", {keys} }}'


CASES = {
    "pile at a stated limit": (
        {"y": np.minimum(CT, 40), "outcome": "upper_limit = 40"},
        "equal the limit, 40.*at_limit",
        {"outcome": 'upper_limit = 40\nat_limit = "beyond"'},
    ),
    "stand-in for a limit": (
        {"y": np.where(LOW, 19.5, VL)},
        "25% of the results equal the lowest, 19.5.*lower_limit",
        {"outcome": "lower_limit = 40"},
    ),
    "a row of totals": (
        {"y": np.append(CT[:-1], CT[:-1].sum().round())},
        "is the sum of all the others",
        {"y": CT},
    ),
    "negative limits": (
        {"y": some(VL, -1, -40, -400), "outcome": "lower_limit = 50"},
        "-400, -40, -1.*negative_limits",
        {"outcome": "lower_limit = 50\nnegative_limits = true"},
    ),
    "codes in the outcome": (
        {"y": some(CT, 888, 999)},
        r"888, 999.*outcome\.missing",
        {"outcome": "missing = [888, 999]"},
    ),
    "codes in a feature": (
        {"x": some(AGE, -9, 999.9)},
        r"-9, 999\.9.*features\.x\.missing",
        {"x_spec": numeric("missing = [-9, 999.9]")},
    ),
    "a far value that is real": (
        {"x": some(AGE, 5000)},
        "5000.*`max`",
        {"x_spec": numeric("max = 5000")},
    ),
    "a copy on another scale": ({"x": np.log10(VL).round(1)}, "nearly copies", {"x": AGE}),
    "a grade of the outcome": (
        {"x": np.where(LOW, "low", "high"), "x_spec": '"categorical"'},
        "nearly copies the outcome, or flags it",
        {"x": ROUND % 2},
    ),
    "a flag under two limits": (
        {"y": some(VL, "<50", "<9000"), "x": ROUND % 10 == 0, "x_spec": '"categorical"'},
        "flags it",
        {"x": ROUND % 2},
    ),
    "a flag that is not read": (
        {
            "y": np.where(LOW, 20 + ROUND % 4, VL),
            "operator": np.where(LOW, "<", "="),
            "outcome": 'at_limit = "exact"',
        },
        r'flag 30 results.*censoring = { column = "operator", below = \["<"\] }',
        {"outcome": 'censoring = { column = "operator", below = ["<"] }'},
    ),
    "an id that is not declared": (
        {"subject_id": ROUND // 3},
        '40 values in 120 rows.*id_column = "subject_id"',
        {"top": 'id_column = "subject_id"'},
    ),
    "a row number as the id": (
        {"id": ROUND, "MRN": ROUND // 2, "top": 'id_column = "id"'},
        'id_column = "MRN"',
        {"top": 'id_column = "MRN"'},
    ),
    "mixed units": (
        {"Units": some(["copies/mL"] * N, "IU/mL")},
        "'copies/mL', 'IU/mL'.*unit_column",
        {"top": 'where = { Units = "copies/mL" }'},
    ),
    "logs among copies": (
        {"y": some(VL, "3.1 log", "4.2 log"), "outcome": 'unit = "log"'},
        r"mixed units.*outcome\.unit",
        {"y": VL},
    ),
    "several tests": (
        {"PARAMCD": some(["ALT"] * N, "AST")},
        r"several tests.*\[where\]",
        {"top": 'where = { PARAMCD = "ALT" }'},
    ),
    "non-detects that are blank": (
        {"y": np.where(LOW, "", VL.astype(str)), "Detected": np.where(LOW, "N", "Y")},
        r'flag 30 results.*below = \["N"\]',
        {"outcome": 'censoring = { column = "Detected", below = ["N"] }\nlower_limit = 20'},
    ),
    "limits that only the text has": (
        {"y": np.where(LOW, "", VL.astype(str)), "LBSTRESC": np.where(LOW, "<20", VL.astype(str))},
        'outcome.column = "LBSTRESC"',
        {"y": np.where(LOW, "<20", VL.astype(str))},
    ),
    "a feature in mixed units": (
        {"x_unit": some(["kg"] * N, "lb")},
        "'x' is in mixed units",
        {"top": 'where = { x_unit = "kg" }'},
    ),
    "a placeholder for a date": (
        {
            "x": some([f"2020-01-{age % 28 + 1:02}" for age in AGE], "1900-01-01"),
            "x_spec": '"date"',
        },
        "1900-01-01",
        {"x_spec": '{ type = "date", missing = [1900-01-01] }'},
    ),
    "a baseline from a later row": (
        {
            "id": ROUND // 2,
            "visit": ROUND % 2,
            "x": np.where(ROUND % 2, AGE.astype(str), ""),
            "x_spec": numeric("baseline = true"),
            "top": 'id_column = "id"\nwhere = { visit = 0 }',
        },
        "carried from later rows",
        {"x_spec": numeric("baseline = { visit = 1 }")},
    ),
    "or equal": (
        {"y": some(4 + AGE % 7, "<=3")},
        "'<=3'.*whole_numbers",
        {"outcome": "whole_numbers = true"},
    ),
    "low results as missing": (
        {"y": some(VL, "NEGATIVE"), "outcome": 'missing = ["negative"]'},
        r"12 rows.*outcome\.below",
        {"outcome": 'below = ["negative"]\nlower_limit = 20'},
    ),
    "a feature with two lower limits": (
        {"x": np.where((ROUND % 2) & (AGE < 40), "<40", AGE.astype(str))},
        "Write every result beyond that limit as <40",
        {"x": np.where(AGE < 40, "<40", AGE.astype(str))},
    ),
    "a feature with two upper limits": (
        {"x": np.where((ROUND % 2) & (AGE > 40), ">40", AGE.astype(str))},
        "Write every result beyond that limit as >40",
        {"x": np.where(AGE > 40, ">40", AGE.astype(str))},
    ),
    "a value only at baseline": (
        {
            "id": ROUND // 3,
            "x": np.where(ROUND % 3, "", AGE.astype(str)),
            "top": 'id_column = "id"',
        },
        r"features\.x\.baseline",
        {"x_spec": numeric("baseline = true")},
    ),
}


@pytest.mark.parametrize(("given", "warning", "settled"), CASES.values(), ids=CASES)
def test_a_warning_names_the_key_that_settles_it(read, given, warning, settled):
    given = {"x": AGE, "y": VL} | given
    (caution,) = messages(read(**given).stored_warnings)
    assert re.search(warning, caution)
    assert messages(read(**given | settled).stored_warnings) == []


@pytest.mark.parametrize("seed", range(20))
def test_clean_columns_raise_no_warning(read, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([30, 100, 1000]))
    z = rng.normal(size=n)
    columns = [
        z.round(2),
        (6 * z).round(),
        np.exp(5 + 2 * z).round(),
        rng.poisson(np.exp(z)),
        rng.geometric(0.4, n),
        np.where(z < 0, 0, np.exp(3 * z)).round(1),
        rng.integers(60, 100, n),
        rng.integers(1, 6, n),
    ]
    for at, y in enumerate(columns):
        x = rng.permutation(columns[at - 1]) if seed % 2 else y + rng.normal(size=n) * y.std() / 2
        assert (
            messages(
                read(
                    x=x, y=y, site_id=rng.integers(1, 9, n), unit=rng.choice(["ICU", "ward"], n)
                ).stored_warnings
            )
            == []
        )


def test_two_features_that_add_up_to_the_outcome_are_named(read):
    (caution,) = messages(
        read(
            x_spec='"numeric"\nchange = "numeric"', x=AGE, change=(CT - AGE).round(1), y=CT
        ).stored_warnings
    )
    assert "follows exactly from 'x' and 'change'" in caution


def test_a_warning_stays_with_the_version_and_its_report(wrf):
    table = clinic().with_columns(pl.col("cd4").clip(0, 500))
    assert (
        f"Warning: {(table['cd4'] == 500).mean():.0%} of the results"
        in wrf.train(spec_text(), table).err
    )
    assert "equal the highest" in wrf.json("report", "cd4")["findings"][0]["text"]
    assert "equal the highest" in wrf.json("models", "show", "cd4")["cautions"][0]
