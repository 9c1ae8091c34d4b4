"""Type inference for a file's columns, before there is a spec."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from app.datasets.roles import are_titres
from app.specs.outcome_spec import MAX_LEVELS
from app.tables import columns
from app.tables.files import Table
from app.tables.names import level_key
from app.tables.results import Kind, Readings, format_number, is_titre, same_unit, stated_unit
from app.tables.vocabulary import Vocabulary
from engine.kernels import Floats

_SAMPLE = 2000
_MOSTLY = 0.8
_ONE_LETTER_UNITS = "%CFLUdghlmsy"
_MAX_LIMITS_LISTED = 6


class Guess(NamedTuple):
    """What a column appears to hold, when it is read as laboratory results."""

    results: Readings  # of a sample only, unless it is numeric
    unit: str | None  # what most of its numbers state
    is_numeric: bool
    present: pl.Series  # the cells that are not missing
    n_distinct: int  # among those; the spellings of one level count once

    def unstated_limits(self) -> dict[str, float]:
        """The spec's keys for results such as "not detected", set to the ends of the others."""
        values, kinds, _ = self.results
        ends = {
            "not_detected_limit": (Kind.NOT_DETECTED, np.min),
            "upper_limit": (Kind.OVER_RANGE, np.max),
        }
        stated = values[~np.isnan(values)]
        return {
            key: float(end(stated))
            for key, (kind, end) in ends.items()
            if kind.value in kinds and len(stated)
        }

    def has_lettered_codes(self) -> bool:
        """Whether some values are like 10A or A10, and the others are whole numbers."""
        is_lettered = self.present.str.contains(r"^(?:\d+[A-Za-z]{1,2}|[A-Za-z]{1,2}\d+)$")
        is_whole = self.present.str.contains(r"^\d+$")
        return (
            not self.unit
            and is_lettered.sum() > 0.02 * len(is_whole)
            and (is_lettered | is_whole).all()
        )

    def limits(self) -> str:
        """Summarise the limits that its texts state."""
        parts = []
        for sign, limits in self.results.limits():
            counts = sorted(limits.items())
            if len(counts) > _MAX_LIMITS_LISTED:
                low, high = (format_number(counts[at][0]) for at in (0, -1))
                n_rows = sum(count for _, count in counts)
                parts.append(f"{len(counts):,} from {sign}{low} to {sign}{high} ({n_rows:,})")
            else:
                parts += [f"{sign}{format_number(limit)} ({count:,})" for limit, count in counts]
        return ", ".join(parts)


class Survey:
    """Some rows of a file, with its outcome and its id."""

    def __init__(
        self, table: Table, frame: pl.DataFrame, outcome: str, id_column: str | None
    ) -> None:
        self.table, self.frame, self.outcome, self.id_column = table, frame, outcome, id_column
        self._notation = columns.find_notation(table, [frame], frame.columns[:-1])

    def of_rows(self, is_kept: pl.Series) -> "Survey":
        """The survey of some of the rows."""
        kept = self.frame.filter(is_kept)
        return self if is_kept.all() else Survey(self.table, kept, self.outcome, self.id_column)

    @cached_property
    def has_result(self) -> pl.Series:
        """Which rows have something in the outcome's column."""
        return ~columns.is_missing(self.frame[self.outcome])

    @cached_property
    def outcome_guess(self) -> Guess:
        """The guess for the outcome column."""
        return self.guess(self.outcome)

    @cached_property
    def numbers(self) -> Floats:
        """The number or the limit that each result states, or NaN."""
        guess = self.outcome_guess
        return guess.results.values if guess.is_numeric else np.full(self.frame.height, np.nan)

    def guess(self, name: str) -> Guess:
        """Infer what a column holds. A few words among many numbers do not make it categorical."""
        cells, notation = self.frame[name], self._notation[name]
        notation = notation._replace(decimal=notation.decimal or ".")  # Any will do, for a type.
        present = cells.filter(~columns.is_missing(cells))
        sample = present.gather_every(len(present) // _SAMPLE + 1)
        unit = _usual_unit(sample)
        results = columns.read_results(sample, notation, Vocabulary(unit))
        is_refused = sample.is_in(list(results.refused))
        words = [text for text in results.refused if not (stated_unit(text) or is_titre(text))]
        n_numbers = sample.filter(~is_refused).n_unique()
        is_mostly_read = is_refused.sum() <= (1 - _MOSTLY) * len(sample)
        is_numeric = len(sample) > 0 and (is_mostly_read or n_numbers >= max(8, 2 * len(words)))
        if is_numeric:
            results = columns.read_results(cells, notation, Vocabulary(unit))
        if (n_distinct := present.n_unique()) <= MAX_LEVELS:
            n_distinct = len(columns.read_levels(present).labels)
        return Guess(results, unit, is_numeric, present, n_distinct)


def _usual_unit(sample: pl.Series) -> str | None:
    if are_titres(sample):
        return "titre"
    numbers = sample.filter(sample.str.contains("[0-9]"))
    units = Counter(filter(None, map(stated_unit, numbers)))
    if not units:
        return None
    commonest = units.most_common(1)[0][0]
    n_stating = sum(count for unit, count in units.items() if same_unit(unit, commonest))
    if len(commonest) == 1 and (n_stating < units.total() or commonest not in _ONE_LETTER_UNITS):
        # These are codes, such as 171a and 171b.
        return None
    return commonest if n_stating > len(numbers) / 2 else None


def counts_of(cells: pl.Series) -> list[tuple[str, int]]:
    """A column's levels under their commonest spellings, with their counts in descending order."""
    counts, spellings = Counter[str](), dict[str, str]()
    for text, count in Counter(cells.to_list()).most_common():
        counts[spellings.setdefault(level_key(text), text)] += count
    return counts.most_common()
