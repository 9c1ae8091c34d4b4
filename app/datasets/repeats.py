"""Finding from the values alone that patients have several rows, whatever the headers say.

Rows of one patient are more alike than other rows. So are rows of one age, but those are as like
the rows of the next age. Each grouping is therefore judged by comparing pairs of rows within a
group with pairs from adjacent groups.
"""

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from app.tables.columns import is_missing
from app.tables.ids import are_merged_cells, filled_down
from app.tables.names import words
from engine.kernels import Floats, Integers

_MAX_ROWS, _MAX_COLUMNS, _MAX_PAIRED = 50_000, 60, 6
_FEWEST_PATIENTS, _FEW_VISITS, _MANY_VISITS = 10, 12, 30
_CLOSER, _Z = 0.8, 4.0
_NO_PATIENT = re.compile(
    r"(?:site|cent(?:er|re)|hospital|clinic|ward|facility|practice|region)(?: (?:id|code|name))?"
    r"|.*(?:date|year|month|week|day|time|age)s?"
)
_NUMBERED = re.compile(r"(?:id|no|nr|num|number|code|key|folio)$")


class _Groups:
    """Rows that share a code. In a random order within each group, neighbours form the pairs."""

    def __init__(self, codes: Integers) -> None:
        self.codes, sizes = codes, np.bincount(codes)
        self.n_groups, self.median_size = len(sizes), float(np.median(sizes))
        self._order = np.lexsort((np.random.default_rng(0).random(len(codes)), codes))
        self._is_within = np.diff(codes[self._order]) == 0
        self.are_plausible = self.n_groups >= _FEWEST_PATIENTS and (
            np.mean(sizes[codes] > 1) >= 0.3 and sizes.max() <= len(codes) / 4
        )

    @property
    def are_contiguous(self) -> bool:
        return bool(np.count_nonzero(np.diff(self.codes)) < 1.05 * self.n_groups)

    def share_an_outcome(self, ranks: Floats) -> bool:
        distances = np.abs(np.diff(ranks[self._order]))
        within, between = (
            distances[(self._is_within == side) & ~np.isnan(distances)] for side in (True, False)
        )
        if min(len(within), len(between)) < _FEWEST_PATIENTS - 1:
            return False
        error = np.sqrt(within.var() / len(within) + between.var() / len(between))
        return bool(within.mean() < min(_CLOSER * between.mean(), between.mean() - _Z * error))

    def determine(self, other: Integers) -> bool:
        """Whether a column is constant within groups, and changes between adjacent ones."""
        agrees = np.diff(other[self._order]) == 0
        within, between = agrees[self._is_within], agrees[~self._is_within]
        return bool(within.mean() >= 0.98 and between.mean() <= 0.75 and len(within) >= 20)

    def are_ordered_by(self, other: Integers) -> bool:
        """Whether a column's values recur across groups but not within one, as visits do."""
        expected = _agreement(self.codes) * _agreement(other)
        n_pairs = len(other) * (len(other) - 1) / 2
        return bool(
            expected * n_pairs >= 10 and _agreement(_joint(self.codes, other)) <= expected / 10
        )


class _Candidate(NamedTuple):
    n_groups: int
    is_named: bool
    density: float  # of its numbers within their range, which is high if they were counted off
    name: str


def find_repeated_id(frame: pl.DataFrame, names: Sequence[str], outcome: Floats) -> str | None:
    """Find a column of whole numbers or codes whose values each mark one patient's rows."""
    frame, ranks, names = frame.head(_MAX_ROWS), _ranks(outcome[:_MAX_ROWS]), names[:_MAX_COLUMNS]
    frame = frame.with_columns(
        filled_down(frame[n]) for n in names if are_merged_cells(frame[n]) and _are_codes(frame[n])
    )
    codes, found = {name: _codes(frame[name]) for name in names}, []
    for name in (name for name in names if not _NO_PATIENT.fullmatch(words(name))):
        cells = frame[name]
        if is_missing(cells).any() or not _are_codes(cells):
            continue
        if not (groups := _Groups(codes[name])).are_plausible:
            continue
        others = [codes[other] for other in names if other != name]
        n_constant = sum(
            groups.determine(column)
            and (column.max() + 1 < groups.n_groups or _is_measured(frame[other]))
            for other, column in codes.items()
            if other != name
        )
        has_visits, is_named = (
            any(map(groups.are_ordered_by, others)),
            bool(_NUMBERED.search(words(name))),
        )
        is_alike = n_constant > 0 or groups.share_an_outcome(ranks)
        if (
            (has_visits and (is_alike or (is_named and groups.are_contiguous)))
            or (is_alike and groups.are_contiguous and groups.median_size <= _FEW_VISITS)
            or (
                n_constant >= 2
                and groups.median_size <= _MANY_VISITS
                and groups.share_an_outcome(ranks)
            )
        ):
            numbers = cells.cast(pl.Float64, strict=False).to_numpy()
            density = np.nan_to_num(groups.n_groups / (np.ptp(numbers) + 1), nan=1)
            found.append(_Candidate(groups.n_groups, is_named, density, name))
    return max(found).name if found else None


def count_hidden_patients(X: Floats, is_numeric: Sequence[bool], outcome: Floats) -> int | None:
    """About how many patients there are, if rows with the same features have the same outcome."""
    X, ranks = X[:_MAX_ROWS, :_MAX_COLUMNS], _ranks(outcome[:_MAX_ROWS])
    codes = [np.unique(column, return_inverse=True)[1] for column in X.T]
    numeric = [column for column, wanted in zip(codes, is_numeric, strict=False) if wanted]
    if len(ranks) < 4 * _FEWEST_PATIENTS:
        return None
    design = np.column_stack([np.ones(len(X)), *(c / (c.max() + 1) for c in codes)])
    residuals = ranks - design @ np.linalg.lstsq(design, ranks)[0]
    for key in _keys(codes, numeric):
        groups = _Groups(key)
        has_visits = groups.are_plausible and groups.median_size <= _MANY_VISITS
        is_few = 2 * _FEWEST_PATIENTS <= groups.n_groups <= len(X) / 1.7
        if has_visits and is_few and all(map(groups.share_an_outcome, (ranks, residuals))):
            return round(groups.n_groups * len(outcome) / len(X))
    return None


def _keys(codes: list[Integers], numeric: list[Integers]) -> Iterator[Integers]:
    """Groupings that may be patients: runs of rows, pairs of features, and single features."""
    lasting = [c for c in codes if np.mean(np.diff(c) != 0) < 0.7 * (1 - _agreement(c))]
    if len(lasting) > 1:
        profiles = reduce(_joint, lasting)
        runs = np.append(0, np.cumsum(np.diff(profiles) != 0))
        if profiles.max() >= runs[-1] / 2:  # Otherwise the features cannot tell the runs apart.
            yield runs
    finest = sorted((c for c in numeric if _agreement(c)), key=_agreement)[:_MAX_PAIRED]
    for one, other in combinations(finest, 2):
        if _agreement(both := _joint(one, other)) >= 5 * _agreement(one) * _agreement(other):
            yield both
    yield from finest


def _agreement(codes: Integers) -> float:
    """The chance that two different rows have the same code."""
    sizes = np.bincount(codes).astype(np.float64)
    return float(sizes @ (sizes - 1) / max(len(codes) * (len(codes) - 1), 1))


def _joint(one: Integers, other: Integers) -> Integers:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def _ranks(values: Floats) -> Floats:
    return pl.Series(values, nan_to_null=True).rank().to_numpy()


def _codes(cells: pl.Series) -> Integers:
    """Number a column's values in their order, which is numeric if they are all numbers."""
    numbers = cells.cast(pl.Float64, strict=False)
    ordered = cells if (numbers.is_null() & ~is_missing(cells)).any() else numbers.fill_null(np.inf)
    return ordered.rank("dense").to_numpy().astype(np.int64) - 1


def _is_measured(cells: pl.Series) -> bool:
    """Whether a column holds numbers, and so is no mere label of another column."""
    return cells.cast(pl.Float64, strict=False).is_not_null().any()


def _are_codes(cells: pl.Series) -> bool:
    """Whether a column has no fraction, negative number or date."""
    return not cells.str.contains(r"[.,]\d*[1-9]|^-|\d[-/:]\d+[-/:]\d").any()
