"""Assembly of a draft spec, which gives each column of the file a role."""

import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from app.datasets import roles, rows
from app.datasets.drafting.feature_lines import feature_line
from app.datasets.drafting.history_lines import draft_history
from app.datasets.drafting.outcome_lines import (
    find_auxiliary_columns,
    outcome_lines,
)
from app.datasets.drafting.survey import Survey, counts_of
from app.datasets.follow_up_roles import is_named_weight, leading_column
from app.datasets.long_tables import find_test
from app.datasets.repeats import find_repeated_id
from app.specs.toml_text import as_key, as_toml
from app.tables.columns import is_among, is_missing
from app.tables.files import DataFile, Table, open_table
from app.tables.ids import are_merged_cells, filled_down
from app.tables.names import name_key, words

_MAX_VALUES_LISTED = 20
_VISIT = re.compile(r"a?visit(?: ?name)?|redcap event name")


def draft_spec(file: DataFile, outcome: str) -> str:
    """The text of a spec that predicts ``outcome`` from the file's other columns."""
    with open_table(file, [outcome]) as table:
        others = table.unique_headers()
        outcome = next((name for name in others if name_key(name) == name_key(outcome)), outcome)
        others = [name for name in others if name == outcome or name not in table.source.nested]
        stored = table.read([outcome, *others] if outcome in others else [outcome])
        whole = rows.decoded(stored, table, {})
    outcome = leading_column(whole, [name for name in others if name != outcome], outcome)
    others.remove(outcome)
    id_column = _find_id(table, whole, others, outcome)
    if id_column and are_merged_cells(whole[id_column]):
        whole = whole.with_columns(filled_down(whole[id_column]))
    test = find_test(whole, others, outcome, id_column)
    with_results = whole.filter(~is_missing(whole[outcome]))
    tests = counts_of(with_results[test]) if test else []
    # Across tests, a copy of the outcome would not look like one.
    is_picked = (
        pl.Series(is_among(whole[test], [tests[0][0]]))
        if test and tests
        else pl.repeat(True, whole.height, eager=True)
    )
    all_rows = Survey(table, whole, outcome, id_column)
    survey = all_rows.of_rows(is_picked)
    candidates = [name for name in others if name not in (id_column, test)]
    auxiliary = find_auxiliary_columns(survey, candidates)
    weights = list(filter(is_named_weight, candidates))
    names = [name for name in candidates if name not in (*auxiliary.columns(), *weights)]
    outcome_part = list(outcome_lines(survey, auxiliary))
    history = draft_history(all_rows, names, test, is_picked, auxiliary.follow_up, outcome_part)
    outcome_part, of_history = history or (outcome_part, None)
    features = of_history or [feature_line(name, survey, all_rows) for name in names]
    if test and all(line.startswith("#") for line in features):
        remark = "The file has no other feature: add some."
        features.append(f'{as_key(test)} = "categorical"  # {remark}')
    stem = Path(file.path.name.removesuffix(".gz")).stem
    name = re.sub(r"[^a-z0-9]+", "-", f"{stem}-{outcome}".lower()).strip("-")[:64]
    lines = [
        f"# A draft from {whole.height:,} rows. Check each guess before training.",
        f"name = {as_toml(name or 'model')}",
        '# description = "What this model predicts, and for whom"',
        _id_line(id_column, whole),
        *(
            f"# weight_column = {as_toml(name)}  # If these are sampling weights."
            for name in weights
        ),
        *_where_lines(with_results, test, [] if of_history else others),
        "",
        "[outcome]",
        *outcome_part,
        "",
        "[features]",
        "# Keep only what is known at the time of prediction.",
        *features,
        "",
        "[forest]",
        "# The guide, the criterion, max_features and min_samples_leaf are tuned unless you set "
        "them.",
    ]
    return "\n".join(lines) + "\n"


def _find_id(table: Table, frame: pl.DataFrame, names: list[str], outcome: str) -> str | None:
    """The id of a join; or by its header, unless that numbers rows and the values show another."""
    if key := next(
        (n for n in names if name_key(n) == name_key(table.source.joined_by or "")), None
    ):
        return key
    named = roles.find_id(frame, names)
    if named and (roles.is_named_person(named) or frame[named].n_unique() < frame.height):
        return named
    if test := find_test(frame, names, outcome, None):  # Patients differ less than tests do.
        frame = frame.filter(frame[test] == counts_of(frame[test])[0][0])
    return find_repeated_id(frame, names, Survey(table, frame, outcome, None).numbers) or named


def _id_line(id_column: str | None, frame: pl.DataFrame) -> str:
    if id_column is None:
        return '# id_column = ""  # Set this if a patient can have several rows.'
    return f"id_column = {as_toml(id_column)}  # {frame[id_column].n_unique():,} patients"


def _where_lines(frame: pl.DataFrame, test: str | None, names: list[str]) -> Iterator[str]:
    named_visit = [name for name in names if _VISIT.fullmatch(words(name))]
    visits = [name for name in named_visit if frame[name].n_unique() > 1]
    if not frame.height:
        return
    if test:
        yield from ("", "# The rows are of several tests. This picks the commonest.", "[where]")
    elif visits:
        yield from (
            "",
            "# To use one visit only, pick it, and remove the # from both lines.",
            "# [where]",
        )
    for name in filter(None, [test, *visits]):
        counts = counts_of(frame[name])
        shown = ", ".join(f"{as_toml(value)} ({n:,})" for value, n in counts[:_MAX_VALUES_LISTED])
        more, mark = ", ..." * (len(counts) > _MAX_VALUES_LISTED), "# " * (name != test)
        yield f"{mark}{as_key(name)} = {as_toml(counts[0][0])}  # Rows: {shown}{more}"
