"""Finding the column that says which of several tests a row of a laboratory table is of."""

import re
from collections.abc import Sequence

import polars as pl

from app.datasets import roles
from app.tables.columns import is_missing
from app.tables.names import words

_MAX_TESTS, _SAMPLE_ROWS = 2000, 100_000
_EXPLAINED = 0.5
_A_GRADE = re.compile(r"flag|normal|^(?:high|low|h|l|mild|severe)$|interpret|grade|nrind|visit")
_A_CODE = re.compile(r"(?:id|code|cd)$")


def find_test(
    frame: pl.DataFrame, names: Sequence[str], outcome: str, id_column: str | None
) -> str | None:
    """Find it by its header; or else by its values, which fix each result's unit or its size."""
    if named := roles.find_named_test(frame, names, outcome):
        return named
    if not roles.is_named_result(outcome):
        return None
    sample = frame.gather_every(frame.height // _SAMPLE_ROWS + 1)
    ranks = sample[outcome].str.extract(r"(-?\d+(?:\.\d+)?)").cast(pl.Float64, strict=False).rank()
    sample, ranks = sample.filter(ranks.is_not_null()), ranks.drop_nulls()
    few = [
        name for name in names if 2 <= sample[name].n_unique() <= min(_MAX_TESTS, sample.height / 3)
    ]
    units = [name for name in few if roles.are_units(sample[name])]
    scores = {}
    for name in (name for name in few if name not in units and name != id_column):
        cells = sample[name]
        is_number = cells.cast(pl.Float64, strict=False).is_not_null().any()
        if (is_number and not _A_CODE.search(words(name))) or _A_GRADE.search(words(name)):
            continue
        explained, has_units = (
            _explained(cells, ranks),
            any(_fixes(cells, sample[u]) for u in units),
        )
        is_crossed = bool(id_column) and not _fixes(sample[id_column or ""], cells)
        is_labelled = not is_missing(cells).any() and not any(
            map(_A_GRADE.search, map(words, cells.unique()))
        )
        if has_units or (is_crossed and is_labelled and explained > _EXPLAINED):
            has_words = cells.str.contains(r"\p{L}{3}").any()
            scores[name] = (round(explained, 2), has_words)
    return max(scores, key=scores.__getitem__, default=None)


def describes_the_test(cells: pl.Series, tests: pl.Series) -> bool:
    """Whether a column follows from the test, as its code, its unit and its normal range do."""
    return cells.n_unique() > 1 and _fixes(tests, cells)


def _fixes(cause: pl.Series, effect: pl.Series) -> bool:
    """Whether nearly every row has the value of ``effect`` that is usual for its ``cause``."""
    counts = pl.DataFrame({"cause": cause, "effect": effect}).group_by("cause", "effect").len()
    usual = counts.group_by("cause").agg(pl.max("len"))["len"].sum()
    by_chance = counts.group_by("effect").agg(pl.sum("len"))["len"].to_numpy().max()
    return bool(len(cause) - usual <= 0.1 * (len(cause) - by_chance))


def _explained(groups: pl.Series, ranks: pl.Series) -> float:
    """The share of the ranks' variance that lies between groups, adjusted for their number."""
    table = pl.DataFrame({"group": groups, "rank": ranks})
    residuals = table.select(pl.col("rank") - pl.mean("rank").over("group")).to_numpy()
    within = (residuals**2).sum() / (len(ranks) - groups.n_unique())
    return float(1 - within / (ranks.to_numpy().var(ddof=1) or 1))
