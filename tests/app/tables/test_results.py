import csv
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.tables.names import level_key
from app.tables.results import (
    AmbiguousError,
    Kind,
    Reading,
    UnreadableError,
    format_number,
    read_result,
)
from tests.shared import shared

UNIT = "copies/mL"
finite = st.floats(allow_nan=False, allow_infinity=False)
comparators = st.sampled_from(
    [
        ("", Kind.EXACT),
        ("<", Kind.BELOW),
        ("≤", Kind.BELOW),
        ("Less Than ", Kind.BELOW),
        (">", Kind.ABOVE),
    ]
)
spaces = st.sampled_from(["", " ", "  ", "\N{NO-BREAK SPACE}", "\t"])
units = st.sampled_from(["", "cp/ml", "COPIES / ML", "c/mL", "copies per mL", "copias/ml"])


def reading_of(text):
    try:
        kind, value = read_result(text, UNIT)
    except UnreadableError:
        return "error", None
    return kind.name.lower(), None if math.isnan(value) else value


def test_every_laboratory_form_is_read_as_listed():
    with shared("cases/lab-results.csv").open(encoding="utf-8") as file:
        cases = list(csv.DictReader(file))
    expected = {c["text"]: (c["reading"], float(c["value"]) if c["value"] else None) for c in cases}
    assert {text: reading_of(text) for text in expected} == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("<=20", ("below", 20)),
        ("≥ 10 000 000", ("above", 1e7)),
        ("1'250'000", ("exact", 1_250_000)),
        ("1.250.000", ("exact", 1_250_000)),
        ("1,250.5", ("exact", 1250.5)),
        ("1.250,5", ("exact", 1250.5)),
        ("<0,018", ("below", 0.018)),
        ("1,250E+3", ("exact", 1250)),
        ("1.2 x 10^3", ("exact", 1200)),
        (".5", ("exact", 0.5)),
        ("\N{MINUS SIGN}3", ("exact", -3)),
        ("Detected, <20", ("below", 20)),
        ("<20 detected", ("below", 20)),
        ("Not detected (<40 cp/mL)", ("below", 40)),
        ("<40 TND", ("below", 40)),
        ("Indetectável", ("not_detected", None)),
        ("below detection limit", ("not_detected", None)),
        ("<LLOQ", ("not_detected", None)),
        (" n/a ", ("missing", None)),
    ],
)
def test_variants_of_the_laboratory_forms_are_read(text, expected):
    assert reading_of(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        *["ND", "negative", "suppressed", "<", "<<20", "20-40", "20 40", "1,25,0", "1.2.3", "10³"],
        *[
            "(20)",
            "150 (200)",
            "<40 (100)",
            "1e999",
            "inf",
            "0x10",
            "1_000",
            "٢٠",
            "20k",
            "5%",
            "2024-01-31",
            "12:30",
            "1/2",
        ],
        *["TND 500", "not detected >20", "TND IU/mL", "not detected in error", "~20", "20?", "=20"],
        "9" * 5000,
    ],
    ids=lambda text: text[:20],
)
def test_other_text_is_refused(text):
    assert reading_of(text) == ("error", None)


def test_a_comma_before_three_digits_needs_the_decimal_mark():
    with pytest.raises(AmbiguousError, match=r"1250 or 1\.25"):
        read_result("1,250")
    assert read_result("1,250", decimal=".").value == 1250
    assert read_result("1,250", decimal=",").value == 1.25
    assert read_result("1.250", decimal=",").value == 1250


def test_a_unit_needs_the_specs_unit():
    with pytest.raises(UnreadableError, match="gives no `unit`"):
        read_result("22 cp/ml")
    assert read_result("350 cells/mm³", "cells/µL").value == 350
    with pytest.raises(UnreadableError, match="unit, mg/L"):
        read_result("3 µg/L", "mg/L")


@given(finite, comparators, spaces, units)
def test_any_number_round_trips_with_any_comparator_spacing_and_unit(
    value, comparator, space, unit
):
    text = space.join(["", comparator[0], format_number(value), unit, ""])
    assert read_result(text, UNIT) == Reading(comparator[1], value)


@given(st.integers(0, 10**12), st.integers(0, 99), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_digits_read_as_their_number(whole, cents, marks):
    text = f"{whole:,}".replace(",", marks[0]) + f"{marks[1]}{cents:02}"
    assert read_result(text).value == read_result(text, decimal=marks[1]).value
    assert read_result(text).value == float(f"{whole}.{cents:02}")


@given(st.text() | st.text("0123456789.,<>= eE+-xTND"))
def test_any_text_is_refused_or_read_as_a_finite_number_that_it_states(text):
    kind, value = reading_of(text)
    if kind in ("exact", "below", "above"):
        assert math.isfinite(value)
        assert any(digit in text for digit in "0123456789")
    else:
        assert value is None


@given(st.integers(0, 10**6), st.from_regex(r"[a-z]{1,12}", fullmatch=True))
def test_a_word_beside_a_number_is_never_dropped(number, word):
    if word != "detected":
        assert reading_of(f"{number} {word}") == ("error", None)


@pytest.mark.parametrize(
    "spellings",
    [
        [1, 1.0, "1", " 1.0", "1,0", "1e0"],
        ["Perú", " PERÚ", "Peru\u0301"],
        [0, "-0.0"],
        [True, "TRUE"],
    ],
)
def test_spellings_of_a_level_are_one(spellings):
    assert len({level_key(spelling) for spelling in spellings}) == 1


def test_different_levels_stay_apart():
    levels = [
        "Peru",
        "Perú",
        "1",
        "10",
        "100",
        "0.1",
        "9" * 30,
        "9" * 29 + "8",
        "1,000",
        "a b",
        "ab",
    ]
    assert len({level_key(level) for level in levels}) == len(levels)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("CMV not detected", Kind.NOT_DETECTED),
        ("SARS-CoV-2: Not Detected", Kind.NOT_DETECTED),
        ("Hepatitis C virus undetectable", Kind.NOT_DETECTED),
        ("HIV 1 detected, <20", Kind.BELOW),
        ("EBV above the upper limit of quantification", Kind.OVER_RANGE),
        ("Internal control not detected", None),
        ("not below the detection limit", None),
        ("previously undetectable", None),
        ("CMV detected", None),
        ("CMV 500", None),
    ],
)
def test_an_analyte_may_stand_before_a_known_phrase(text, kind):
    if kind is None:
        with pytest.raises(UnreadableError):
            read_result(text)
    else:
        assert read_result(text).kind is kind
