"""The whole draft, and the role of each column in it."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from app.datasets import roles, rows
from app.datasets.drafting.feature_lines import feature_line
from app.datasets.drafting.outcome_lines import find_companions, outcome_lines
from app.datasets.drafting.survey import Survey
from app.specs.toml_text import as_key, as_toml
from app.tables.columns import is_missing
from app.tables.files import DataFile, open_table
from app.tables.names import name_key

_MOST_VALUES_LISTED = 20
_VISIT = re.compile(r"a?visit(?: ?name)?|redcap event name")


def draft_spec(file: DataFile, outcome: str) -> str:
    """The text of a spec that predicts ``outcome`` from the file's other columns."""
    with open_table(file, [outcome]) as table:
        others = table.unique_headers()
        outcome = next((name for name in others if name_key(name) == name_key(outcome)), outcome)
        whole = rows.decoded(
            table.read([outcome, *others] if outcome in others else [outcome]), table, {}
        )
    others.remove(outcome)
    id_column, test = roles.find_id(whole, others), roles.find_test(whole, others, outcome)
    everything = Survey(table, whole, outcome, id_column)
    # Across tests, a copy of the outcome would not look like one. So the commonest is surveyed.
    survey = (
        everything
        if test is None
        else Survey(
            table, whole.filter(whole[test] == _counts(whole[test])[0][0]), outcome, id_column
        )
    )
    companions = find_companions(
        everything, [name for name in others if name not in (id_column, test)]
    )
    name = re.sub(
        r"[^a-z0-9]+", "-", f"{Path(file.path.name.removesuffix('.gz')).stem}-{outcome}".lower()
    ).strip("-")[:64]
    taken = {id_column, test, *companions.columns()}
    features = [feature_line(name, survey, everything) for name in others if name not in taken]
    if test and all(line.startswith("#") for line in features):
        features.append(
            f'{as_key(test)} = "categorical"  # The file has no other feature: add some.'
        )
    with_results = whole.filter(~is_missing(whole[outcome]))
    lines = [
        f"# A draft from {whole.height:,} rows. Check each guess before training.",
        f"name = {as_toml(name or 'model')}",
        '# description = "What this model predicts, and for whom"',
        _id_line(id_column, whole),
        *_where_lines(with_results, test, others),
        "",
        "[outcome]",
        *outcome_lines(everything, companions, is_one_test=test is None),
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
    visits = [
        name for name in names if _VISIT.fullmatch(roles.words(name)) and frame[name].n_unique() > 1
    ]
    if test or visits:
        yield ""
        if test:
            yield (
                "# Needed: the rows are of several tests. Pick one, and remove the # from both "
                "lines."
            )
        else:
            yield "# To use one visit only, pick it, and remove the # from both lines."
        yield "# [where]"
    for name in filter(None, [test, *visits] if frame.height else []):
        counts = _counts(frame[name])
        shown = ", ".join(f"{as_toml(value)} ({n:,})" for value, n in counts[:_MOST_VALUES_LISTED])
        more = ", ..." * (len(counts) > _MOST_VALUES_LISTED)
        yield f"# {as_key(name)} = {as_toml(counts[0][0])}  # Rows: {shown}{more}"


def _counts(cells: pl.Series) -> list[tuple[str, int]]:
    return Counter(cells.to_list()).most_common()
