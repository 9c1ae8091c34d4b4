"""Assembly of a draft spec, which gives each column of the file a role."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from app.datasets import roles, rows
from app.datasets.drafting.feature_lines import feature_line
from app.datasets.drafting.outcome_lines import find_auxiliary_columns, outcome_lines
from app.datasets.drafting.survey import Survey
from app.datasets.follow_up_roles import is_named_weight, leading_column
from app.specs.toml_text import as_key, as_toml
from app.tables.columns import is_missing
from app.tables.files import DataFile, open_table
from app.tables.names import name_key, words

_MAX_VALUES_LISTED = 20
_VISIT = re.compile(r"a?visit(?: ?name)?|redcap event name")


def draft_spec(file: DataFile, outcome: str) -> str:
    """The text of a spec that predicts ``outcome`` from the file's other columns."""
    with open_table(file, [outcome]) as table:
        others = table.unique_headers()
        outcome = next((name for name in others if name_key(name) == name_key(outcome)), outcome)
        stored = table.read([outcome, *others] if outcome in others else [outcome])
        whole = rows.decoded(stored, table, {})
    outcome = leading_column(whole, [name for name in others if name != outcome], outcome)
    others.remove(outcome)
    id_column, test = roles.find_id(whole, others), roles.find_test(whole, others, outcome)
    survey = all_rows = Survey(table, whole, outcome, id_column)
    if test is not None:  # Across tests, a copy of the outcome would not look like one.
        commonest_test = whole.filter(whole[test] == _counts(whole[test])[0][0])
        survey = Survey(table, commonest_test, outcome, id_column)
    candidates = [name for name in others if name not in (id_column, test)]
    auxiliary = find_auxiliary_columns(all_rows, candidates)
    stem = Path(file.path.name.removesuffix(".gz")).stem
    name = re.sub(r"[^a-z0-9]+", "-", f"{stem}-{outcome}".lower()).strip("-")[:64]
    weights = list(filter(is_named_weight, candidates))
    taken = [*auxiliary.columns(), *weights]
    features = [feature_line(name, survey, all_rows) for name in candidates if name not in taken]
    if test and all(line.startswith("#") for line in features):
        remark = "The file has no other feature: add some."
        features.append(f'{as_key(test)} = "categorical"  # {remark}')
    with_results = whole.filter(~is_missing(whole[outcome]))
    lines = [
        f"# A draft from {whole.height:,} rows. Check each guess before training.",
        f"name = {as_toml(name or 'model')}",
        '# description = "What this model predicts, and for whom"',
        _id_line(id_column, whole),
        *(
            f"# weight_column = {as_toml(name)}  # If these are sampling weights."
            for name in weights
        ),
        *_where_lines(with_results, test, others),
        "",
        "[outcome]",
        *outcome_lines(all_rows, auxiliary, one_test=test is None),
        "",
        "[features]",
        "# Keep only what is known at the time of prediction.",
        *features,
        "",
        "[forest]",
        "# Left out, the guide, the criterion, max_features and min_samples_leaf are tuned.",
    ]
    return "\n".join(lines) + "\n"


def _id_line(id_column: str | None, frame: pl.DataFrame) -> str:
    if id_column is None:
        return '# id_column = ""  # Set this if a patient can have several rows.'
    return f"id_column = {as_toml(id_column)}  # {frame[id_column].n_unique():,} patients"


def _where_lines(frame: pl.DataFrame, test: str | None, names: list[str]) -> Iterator[str]:
    named_visit = [name for name in names if _VISIT.fullmatch(words(name))]
    visits = [name for name in named_visit if frame[name].n_unique() > 1]
    if test or visits:
        needed = "Needed: the rows are of several tests. Pick one"
        advice = needed if test else "To use one visit only, pick it"
        yield from ("", f"# {advice}, and remove the # from both lines.", "# [where]")
    for name in filter(None, [test, *visits] if frame.height else []):
        counts = _counts(frame[name])
        shown = ", ".join(f"{as_toml(value)} ({n:,})" for value, n in counts[:_MAX_VALUES_LISTED])
        more = ", ..." * (len(counts) > _MAX_VALUES_LISTED)
        yield f"# {as_key(name)} = {as_toml(counts[0][0])}  # Rows: {shown}{more}"


def _counts(cells: pl.Series) -> list[tuple[str, int]]:
    return Counter(cells.to_list()).most_common()
