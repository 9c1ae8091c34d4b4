"""From a file's rows to the spec's: its codebook, and `[where]`."""

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from app.datasets.summaries import Feature
from app.errors import listed, quoted
from app.specs.spec import Spec, Where
from app.tables.files import Table
from app.tables.names import level_key
from engine.warnings import ForestWarning


def meant_texts(spec: Spec, known: Sequence[Feature] = ()) -> dict[str, list[str]]:
    """The texts to which the spec, or a trained model, gives a meaning in each column."""
    outcome, flags = spec.outcome, spec.outcome.censoring

    def by_column() -> Iterator[tuple[str, Sequence[str]]]:
        yield outcome.column, [*outcome.below, *outcome.above, *(outcome.levels or ())]
        if flags:
            yield flags.column, [*flags.below, *flags.above, *(flags.exact or ())]
        if outcome.event:
            yield outcome.event.column, outcome.event.values or ()
        if outcome.unit_column and outcome.unit:
            yield outcome.unit_column, [outcome.unit]
        yield from spec.where.items()
        for name, feature in spec.features.items():
            yield name, [*feature.below, *feature.above, *feature.missing]
            yield from (feature.baseline or {}).items()
        yield from ((feature.name, feature.levels or ()) for feature in known)

    meant: dict[str, list[str]] = {}
    for column, texts in by_column():
        meant.setdefault(column, []).extend(texts)
    meant[outcome.column] += outcome.missing
    return meant


def decoded(frame: pl.DataFrame, table: Table, meant: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """Blank a file's special missing values, and put a label where the spec speaks of labels."""
    for column in frame.columns[:-1]:
        _, labels, special = table.codebook(column)
        if labels or special:
            keys = set(map(level_key, meant.get(column, ())))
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
