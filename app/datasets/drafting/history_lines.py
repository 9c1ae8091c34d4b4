"""The draft's `[history]`, and its history features."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from app.datasets import roles
from app.datasets.drafting.feature_lines import feature_line
from app.datasets.drafting.follow_up_lines import FollowUp
from app.datasets.drafting.survey import Survey, counts_of
from app.datasets.drafting.timeline import Timeline, find_timeline
from app.datasets.file_features import are_dates
from app.datasets.long_tables import describes_the_test, find_test
from app.specs.history_spec import HORIZON, TIME
from app.specs.toml_text import as_toml
from app.tables.columns import is_among, is_missing, spelt_units
from app.tables.names import name_key, without_accents, words

_MAX_TESTS = 8
_ORIGINS = ("start_column", "entry_column")


def draft_history(
    rows: Survey,
    names: list[str],
    test: str | None,
    is_picked: pl.Series,
    follow_up: FollowUp,
    outcome_lines: list[str],
) -> tuple[list[str], list[str] | None] | None:
    """For a table of visits, the lines of `[outcome]` and `[history]`, and those of features."""
    is_time = any(line.startswith("event =") for line in outcome_lines)
    is_named = roles.is_named_id(rows.id_column or "")
    if "upper_column" in follow_up.keys or (follow_up.columns() and not is_time):
        return None
    origins = [follow_up.keys[key] for key in _ORIGINS if key in follow_up.keys]
    if (timeline := find_timeline(rows, [*names, *origins], is_picked, is_time=is_time)) is None:
        return None
    if is_time and timeline.has_dates != ("start_column" in follow_up.keys):
        return None
    if not (is_named or test or timeline.has_dates):
        hint = "# If these are patients' visits, you can forecast from each one's history:"
        return [*outcome_lines, "", hint, *(f"# {line}" for line in _keys(timeline))], None
    results = rows.outcome
    if is_time:
        found = (
            (name, find_test(rows.frame, names, name, rows.id_column))
            for name in filter(roles.is_named_result, names)
        )
        results, test = next((pair for pair in found if pair[1]), (results, None))
    features = [*_results(rows, results, test)] if test or not is_time else []
    features += [
        _other(name, rows, timeline, test) for name in names if name not in (results, test)
    ]
    if not any("history = " in line and not line.startswith("#") for line in features):
        return None
    kept = [line for line in outcome_lines if not line.removeprefix("# ").startswith(_ORIGINS)]
    return [*kept, "", *_lines(timeline)], features


def _lines(timeline: Timeline) -> Iterator[str]:
    yield "# Patients have several visits, so this forecasts from what is known at each one."
    yield "# To predict a row from its own columns, remove [history] and the features with it."
    yield from _keys(timeline)


def _keys(timeline: Timeline) -> Iterator[str]:
    yield "[history]"
    yield f"time_column = {as_toml(timeline.column)}"
    if timeline.horizon:
        unit = "days" if timeline.has_dates else "the unit of that column"
        yield f"horizon = {as_toml(timeline.horizon)}  # How far ahead to predict, in {unit}."


def _results(rows: Survey, column: str, test: str | None) -> Iterator[str]:
    """A history feature for the results in a column, or for each of its commonest tests."""
    frame, taken, is_outcome = rows.frame, rows.frame.columns, column == rows.outcome
    if test is None:
        yield feature_line(column, rows, rows, _history(column, column, {}, []), is_outcome=True)
        return
    units = [name for name in frame.columns[:-1] if roles.is_named_unit(name)]
    for value, _ in counts_of(frame[test].filter(~is_missing(frame[column])))[:_MAX_TESTS]:
        history, own = (
            _history(value, column, {test: value[:200]}, taken),
            rows.of_rows(pl.Series(is_among(frame[test], [value]))),
        )
        taken.append(history[0])
        line = feature_line(column, own, rows, history, is_outcome=is_outcome)
        is_mixed = any(len(spelt_units(own.frame[name])) > 1 for name in units)
        yield _left_out(line, "it is in several units") if is_mixed and not is_outcome else line
        is_outcome = False


def _other(name: str, rows: Survey, timeline: Timeline, test: str | None) -> str:
    """The line of another column. A number that rises and falls within patients gets a history."""
    cells, guess = rows.frame[name], rows.guess(name)
    varies, is_label = timeline.varies(cells), not guess.is_numeric or words(name).endswith(" id")
    is_series = varies and not is_label and not timeline.only_grows(guess.results.values)
    # A level may occur only at last visits, which training never stands at.
    more = {"optional": True} if varies and is_label else {}
    line = feature_line(
        name, rows, rows, _history(name, name, {}, []) if is_series else None, **more
    )
    if test and (
        describes_the_test(cells, rows.frame[test]) or not timeline.is_of_the_visit(cells)
    ):
        return _left_out(line, "it differs between the tests of one visit")
    if varies and are_dates(cells):
        return _left_out(line, "every later date would be outside the training range")
    if varies and is_label and timeline.names_the_visit(cells):
        return _left_out(line, "it names the visit")
    return _left_out(line, "requests use this name") if name == HORIZON and not is_series else line


def _left_out(line: str, reason: str) -> str:
    return line if line.startswith("#") else f"# {line.partition('  # ')[0]}  # Left out: {reason}."


def _history(
    name: str, column: str, where: dict[str, str], taken: Sequence[str]
) -> tuple[str, Any]:
    """A history feature's name, which is made to differ from those taken, and its `history`."""
    if where:
        name = re.sub(r"\W+", "_", without_accents(name).lower()).strip("_")[:60] or "test"
    used = {HORIZON, TIME, *map(name_key, taken)}
    while name_key(name) in used:
        name += "_history"
    keys = {"column": column} | ({"where": where} if where else {})
    return name, True if keys == {"column": name} else keys
