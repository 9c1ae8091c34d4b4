"""Decoding a file's rows by its codebook, and checking the values that `[where]` asks for."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from app.datasets.summaries import Feature
from app.errors import listed, quoted
from app.specs.section import Where
from app.specs.spec import Spec
from app.tables.files import Table
from app.tables.names import level_key
from engine.warnings import ForestWarning


def declared_texts(spec: Spec, known: Sequence[Feature] = ()) -> dict[str, list[str]]:
    """The texts to which the spec, or a trained model, gives a meaning in each column."""
    outcome, flags = spec.outcome, spec.outcome.censoring
    texts: dict[str, list[str]] = defaultdict(list)
    texts[outcome.column] += [*outcome.below, *outcome.above, *outcome.missing]
    texts[outcome.column] += outcome.levels or ()
    if flags:
        texts[flags.column] += [*flags.below, *flags.above, *(flags.exact or ())]
    if outcome.event:
        texts[outcome.event.column] += outcome.event.listed()
    if outcome.unit_column and outcome.unit:
        texts[outcome.unit_column].append(outcome.unit)
    for name, feature in spec.features.items():
        texts[name] += [*feature.below, *feature.above, *feature.missing]
    for where in spec.selections():
        for column, values in where.items():
            texts[column] += values
    for trained in known:
        texts[trained.name] += trained.levels or ()
    return texts


def decoded(frame: pl.DataFrame, table: Table, texts: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """Blank a file's special missing values, and replace codes by labels that the spec uses."""
    for column in frame.columns[:-1]:
        _, labels, special, *_ = table.codebook(column)
        if labels or special:
            keys = set(map(level_key, texts.get(column, ())))
            changes = dict.fromkeys(special, "")
            changes |= {code: label for code, label in labels.items() if level_key(label) in keys}
            changes = {code: new for code, new in changes.items() if level_key(code) not in keys}
            frame = frame.with_columns(frame[column].replace(changes))
    return frame


def absent_values(frame: pl.DataFrame, where: Where) -> Iterator[ForestWarning]:
    """A warning for each value of `[where]` that no row has. It may be misspelt."""
    for column in filter(frame.columns.__contains__, where):
        seen = set(map(level_key, frame[column].unique()))
        if absent := [value for value in where[column] if level_key(value) not in seen]:
            message = f"No row has {listed(absent)} in {quoted(column)}, which [where] asks for."
            yield ForestWarning("absent_value", message)


def absent_features(table: Table, spec: Spec) -> list[ForestWarning]:
    """Let a trained model's optional features be absent from a file, with a warning."""
    absent = table.fill_absent(
        [name for name, feature in spec.features.items() if feature.optional]
    )
    message = f"{table.name} lacks {listed(absent)}, so no patient's value is known."
    return [ForestWarning("absent_feature", message)] if absent else []


def reading_warnings(table: Table) -> Iterator[ForestWarning]:
    """Warn of whatever is doubtful in how a file was laid out."""
    yield from (ForestWarning("file_layout", note) for note in table.source.notes)
    yield from (ForestWarning(code, message) for code, message in table.source.cautions)
