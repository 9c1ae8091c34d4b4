"""Columns of text, read as results or as levels."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.tables.files import Table
from app.tables.names import Levels, is_numeral, level_key, level_order, tidy
from app.tables.results import (
    ABSENT,
    MISSING_TEXTS,
    AmbiguousError,
    DecimalMark,
    Kind,
    Reading,
    Readings,
    UnreadableError,
    count_units,
    possible_marks,
)
from app.tables.source import COULD_BE_THOUSANDS
from app.tables.vocabulary import Vocabulary

_INTEGER = r"^[+-]?[0-9]{1,30}$"
_PLAIN = r"^[+-]?[0-9]{1,30}(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?$"
_ENOUGH_COMMAS = 5
_SAY_WHICH = " Say which with --decimal point or --decimal comma."


class Notation(NamedTuple):
    """How one column writes its numbers."""

    decimal: DecimalMark | None  # None where nothing shows it
    has_typed_numbers: bool
    point_is_in_doubt: bool  # whether `1.250` needs evidence, as `1,250` always does


def find_notation(
    table: Table, chunks: Iterable[pl.DataFrame], columns: Sequence[str]
) -> dict[str, Notation]:
    """Settle each column's decimal mark: by the user, its own numbers, or the other columns'."""
    is_typed = table.source.has_typed_numbers
    evidence: dict[str, Counter[DecimalMark]] = {column: Counter() for column in columns}
    for chunk in chunks:
        for column in columns:
            evidence[column] += _count_marks(chunk[column], is_typed)
    by_column = {name: marks.most_common(1)[0][0] for name, marks in evidence.items() if marks}
    in_file = set(by_column.values())
    shared = next(iter(in_file)) if len(in_file) == 1 else None
    # One slip such as `72,5` must not turn every `1,250` of a decimal-point file into 1.25.
    n_commas = sum(marks[","] for marks in evidence.values())
    if shared == "," and n_commas < _ENOUGH_COMMAS and not table.source.is_semicolon_separated:
        shared = None
    in_doubt = table.source.is_semicolon_separated or "," in in_file
    usual = Notation(table.file.decimal or shared, is_typed, in_doubt)
    with_point = usual._replace(decimal=table.file.decimal or ".")
    return {name: with_point if by_column.get(name) == "." else usual for name in columns}


def read_results(cells: pl.Series, notation: Notation, vocabulary: Vocabulary) -> Readings:
    """Read plain numbers all at once, and each other distinct text by itself."""
    is_point = notation.decimal == "." if notation.decimal else not notation.point_is_in_doubt
    is_plain = cells.str.contains(_PLAIN if is_point or notation.has_typed_numbers else _INTEGER)
    if not is_point:
        is_plain &= ~cells.str.contains(COULD_BE_THOUSANDS)
    values = cells.cast(pl.Float64, strict=False).to_numpy(writable=True)
    kinds = np.zeros(len(cells), np.int8)
    codes = [float(key) for key in vocabulary.listed if is_numeral(key)]
    is_other = ~is_plain.to_numpy() | np.isin(values, codes)
    if vocabulary.has_negative_limits:
        is_other |= values < 0
    if vocabulary.has_whole_numbers:
        is_other |= values != np.round(values)
    others = np.flatnonzero(is_other)
    texts, text_of_cell = distinct(cells.gather(others))
    readings, refused = [], {}
    for text in texts:
        try:
            readings.append(read_cell(text, notation, vocabulary))
        except UnreadableError as error:
            readings.append(Reading(Kind.MISSING))
            refused[text] = error.with_traceback(None)
    values[others] = np.array([reading.value for reading in readings])[text_of_cell]
    kinds[others] = np.array([reading.kind.value for reading in readings])[text_of_cell]
    return Readings(values, kinds, refused)


def read_levels(cells: pl.Series, missing: Sequence[str] = ()) -> Levels:
    """Merge the spellings of each level, and label it with the commonest."""
    texts, text_of_cell = distinct(cells)
    keys = [level_key(text) for text in texts]
    absent = MISSING_TEXTS | set(map(level_key, missing))
    spellings: dict[str, Counter[str]] = {}
    for text, key, count in zip(texts, keys, np.bincount(text_of_cell), strict=True):
        if key not in absent:
            spellings.setdefault(key, Counter())[tidy(text)] += count
    ordered = sorted(spellings, key=level_order)
    code_of_key = {key: code for code, key in enumerate(ordered)}
    codes = np.array([code_of_key.get(key, np.nan) for key in keys], dtype=np.float64)
    labels = [key if is_numeral(key) else spellings[key].most_common(1)[0][0] for key in ordered]
    return Levels(codes[text_of_cell], labels)


def is_among(cells: pl.Series, levels: Iterable[str]) -> NDArray[np.bool_]:
    """Which cells spell one of some levels."""
    keys, (texts, text_of_cell) = set(map(level_key, levels)), distinct(cells)
    return np.array([level_key(text) in keys for text in texts], dtype=bool)[text_of_cell]


def spelt_units(cells: pl.Series) -> dict[str, int]:
    """How many cells give each unit, under its commonest spelling; the commonest unit first."""
    return count_units(Counter(cells.to_list()))


def is_missing(cells: pl.Series) -> pl.Series:
    """Which cells are empty, or say `NA` or the like."""
    return cells.str.to_lowercase().is_in(sorted(MISSING_TEXTS))


def distinct(cells: pl.Series) -> tuple[list[str], NDArray[np.int64]]:
    """A column's different texts, and which of them each cell holds."""
    texts = cells.unique().sort()
    return texts.to_list(), texts.search_sorted(cells).to_numpy().astype(np.int64)


def _count_marks(cells: pl.Series, is_typed: bool) -> Counter[DecimalMark]:
    """Count the cells that can be read under only one decimal mark."""
    marked = cells.filter(cells.str.contains("[.,]"))
    is_plain = marked.str.contains(_PLAIN)
    marks: Counter[DecimalMark] = Counter()
    if not is_typed:
        marks["."] = int((is_plain & ~marked.str.contains(COULD_BE_THOUSANDS)).sum())
    for text, count in marked.filter(~is_plain).alias("text").value_counts().iter_rows():
        if len(possible := possible_marks(text)) == 1:
            marks[possible[0]] += count
    return +marks


def read_cell(text: str, notation: Notation, vocabulary: Vocabulary) -> Reading:
    """Read one cell by its column's notation, or raise `UnreadableError`."""
    if text == ABSENT:
        raise UnreadableError("this key is absent. Give it, with null for a missing value.")
    try:
        reading = vocabulary.read(text, notation.decimal)
    except AmbiguousError as error:
        raise UnreadableError(f"{error}{_SAY_WHICH}") from None
    marks = [] if math.isnan(reading.value) else possible_marks(text)
    if len(marks) == 2 and notation.decimal is None and notation.point_is_in_doubt:
        other = vocabulary.read(text, ",").value
        if other != reading.value:
            raise UnreadableError(f"{text!r} could be {reading.value:g} or {other:g}.{_SAY_WHICH}")
    # A spreadsheet rewrites the decimal mark of numbers but not of texts such as `<0.5`.
    is_at_odds = marks and notation.decimal and notation.decimal not in marks
    if is_at_odds and reading.kind is Kind.EXACT:
        name = "point" if notation.decimal == "." else "comma"
        raise UnreadableError(f"{text!r} does not fit the decimal {name} of this column.")
    return reading
