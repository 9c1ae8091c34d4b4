"""From a file's rows to the spec's: its codebook, values carried from baseline, and `[where]`."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.datasets.summaries import Feature
from app.errors import Fault, InputError, listed, quoted
from app.specs.spec import Spec, Where
from app.tables.columns import is_among, is_missing
from app.tables.files import Table
from app.tables.names import level_key
from app.tables.records import ABSENT
from app.tables.source import ROW

_PATIENT = "\0patient"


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


def matches(frame: pl.DataFrame, where: Where) -> NDArray[np.bool_]:
    """Which rows are picked. A column that was not read picks all."""
    is_picked = np.ones(frame.height, dtype=bool)
    for column in where.keys() & set(frame.columns):
        is_picked &= is_among(frame[column], where[column])
    return is_picked


def none_picked(frame: pl.DataFrame, where: Where, key: str, file_name: str) -> InputError:
    """The error for a choice of rows that leaves none."""
    faults = [
        Fault(
            f"{key}.{column}",
            f"it asks for {listed(where[column])}, and the column has "
            f"{listed(frame[column].unique(maintain_order=True).to_list())}.",
        )
        for column in where
        if column in frame.columns
    ]
    return InputError(f"No row of {file_name} fits the spec's `{key}`.", faults)


def absent_values(frame: pl.DataFrame, where: Where) -> Iterator[str]:
    """A caution for each value of `[where]` that no row has. It may be misspelt."""
    for column in filter(frame.columns.__contains__, where):
        seen = set(map(level_key, frame[column].unique()))
        if absent := [value for value in where[column] if level_key(value) not in seen]:
            yield f"No row has {listed(absent)} in {quoted(column)}, which [where] asks for."


def baseline_values(frame: pl.DataFrame, spec: Spec, file_name: str) -> dict[str, pl.DataFrame]:
    """For each feature that is carried, every patient's value at baseline."""
    found = {}
    for name, feature in spec.features.items():
        where, id_column = feature.baseline, spec.id_column
        if where is None or id_column is None or not {id_column, *where} <= set(frame.columns):
            continue
        if not (is_baseline := matches(frame, where)).any():
            raise none_picked(frame, where, f"features.{name}.baseline", file_name)
        is_given = (
            ~is_missing(frame[name]) & (frame[name] != ABSENT) & ~is_missing(frame[id_column])
        )
        rows = frame.filter(
            is_given & pl.Series(is_baseline & ~is_among(frame[name], feature.missing))
        )
        texts = rows[name].unique().to_list()
        keys = rows[name].replace_strict(texts, list(map(level_key, texts)), return_dtype=pl.String)
        given = pl.DataFrame(
            {_PATIENT: _patients(rows, id_column), "text": rows[name], "key": keys, ROW: rows[ROW]}
        )
        given = given.unique([_PATIENT, "key"], keep="first", maintain_order=True)
        if (repeats := given.filter(~pl.col(_PATIENT).is_first_distinct())).height:
            reason = (
                "an earlier row of this patient has another value. Say which row is the baseline: "
                f'features.{name}.baseline = {{ COLUMN = "value" }}.'
            )
            faults = [
                Fault(f"row {row}, column {quoted(name)}", reason) for row in repeats[ROW][:3]
            ]
            raise InputError(
                f"{file_name} has several baselines for a patient.", faults, repeats.height
            )
        found[name] = given
    return found


def carried_back(
    frame: pl.DataFrame, spec: Spec, values: Mapping[str, pl.DataFrame]
) -> Iterator[str]:
    """A caution for each feature that most rows get from a later row, unless the spec names it."""
    for name, given in values.items():
        patients = _patients(frame, spec.id_column or "")
        sources = patients.replace_strict(
            given[_PATIENT], given[ROW], default=None, return_dtype=pl.Int64
        )
        if not spec.features[name].baseline and (sources > frame[ROW]).sum() > sources.count() / 2:
            yield (
                f"The feature {quoted(name)} is carried from later rows, so may not be known at "
                "the time of prediction. If they are the baseline, name them: "
                f'features.{name}.baseline = {{ COLUMN = "value" }}.'
            )


def with_baselines(
    frame: pl.DataFrame, spec: Spec, values: Mapping[str, pl.DataFrame]
) -> pl.DataFrame:
    """Give each row its patient's values at baseline."""
    return frame.with_columns(
        _patients(frame, spec.id_column or "")
        .replace_strict(given[_PATIENT], given["text"], default="", return_dtype=pl.String)
        .alias(name)
        for name, given in values.items()
    )


def _patients(frame: pl.DataFrame, id_column: str) -> pl.Series:
    return frame[id_column].str.to_lowercase()
