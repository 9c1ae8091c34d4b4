"""A table's feature columns, read as the spec says."""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from app.datasets import feature_values
from app.datasets.cells import Cells
from app.datasets.summaries import Feature, describe_feature
from app.errors import Fault, InputError, quoted
from app.specs.spec import MAX_LEVELS, FeatureSpec
from app.tables import columns
from app.tables.columns import Notation
from app.tables.dates import DateOrder, NotADateError, read_date
from app.tables.names import Levels, level_key, tidy
from app.tables.results import MISSING_TEXTS, Kind, Reading
from app.tables.source import Codebook
from engine.kernels import Floats

Refusals = dict[str, str]
"""Why cells cannot be used, by their text."""


def read_feature(
    cells: Cells, name: str, spec: FeatureSpec, notation: Notation | None, known: Feature | None
) -> tuple[Floats, Feature]:
    """A feature's values or codes, and its description. ``known`` holds it to a trained model."""
    labels = None
    if spec.type == "categorical" and not known:
        values, labels = _read_new_levels(cells, name, spec)
    else:
        values, refused = read_values(cells[name], name, spec, notation, known)
        cells.refuse_texts(name, refused)
    return values, known or describe_feature(name, spec, values, labels)


def read_values(
    cells: pl.Series, name: str, spec: FeatureSpec, notation: Notation | None, known: Feature | None
) -> tuple[Floats, Refusals]:
    """A column as the forest takes it. Only a numeric one has a ``notation``."""
    if known and known.levels:
        levels = read_coded_levels(cells, spec)
        values, unknown = columns.recode(levels, known.levels)
        texts = cells.filter(np.isin(levels.codes, unknown)).unique()
        refused = {text: feature_values.unknown_level(text, known.levels) for text in texts}
    else:
        values, refused = (
            read_numbers(cells, name, spec, notation) if notation else read_dates(cells, spec)
        )
    if known and not known.nullable:
        refused = (
            dict.fromkeys(cells.filter(np.isnan(values)).unique(), feature_values.NEVER_MISSING)
            | refused
        )
    return values, refused


def read_numbers(
    cells: pl.Series, name: str, spec: FeatureSpec, notation: Notation
) -> tuple[Floats, Refusals]:
    """A numeric feature as the forest takes it. NaN is missing, or refused."""
    values, kinds, errors = columns.read_results(cells, notation, spec.vocabulary())
    refused = {
        text: feature_values.why_unreadable(e, f"features.{name}") for text, e in errors.items()
    }
    for at in np.flatnonzero((kinds != Kind.EXACT.value) & (kinds != Kind.MISSING.value)).tolist():
        try:
            values[at] = feature_values.place_reading(
                Reading(Kind(kinds[at]), values[at]), name, spec
            )
        except feature_values.RefusedValueError as error:
            refused[cells[at]] = f"{quoted(cells[at])}: {error}"
    low = -np.inf if spec.min is None else spec.min
    high = np.inf if spec.max is None else spec.max
    for at in np.flatnonzero((values < low) | (values > high)).tolist():
        refused[cells[at]] = feature_values.impossible(values[at], spec) or ""
    return values, refused


def read_dates(cells: pl.Series, spec: FeatureSpec) -> tuple[Floats, Refusals]:
    """Days since 1970. NaN is missing, or refused."""
    texts, text_of_cell = columns.distinct(cells)
    absent = MISSING_TEXTS | set(map(level_key, spec.missing))
    days, refused = np.full(len(texts), np.nan), {}
    for at, text in enumerate(texts):
        try:
            days[at] = np.nan if level_key(text) in absent else read_date(text, spec.date_order)
        except NotADateError as error:
            refused[text] = str(error)
    return days[text_of_cell], refused


def settle_date_order(
    shown: set[DateOrder], name: str, spec: FeatureSpec, file_name: str
) -> FeatureSpec:
    """The feature with the order that a file's dates prove. One that disagrees refuses them all."""
    orders = shown | ({spec.date_order} if spec.date_order else set())
    if len(orders) > 1:
        cause = (
            "both orders" if len(shown) > 1 else f"the order {shown.pop()}, not {spec.date_order}"
        )
        reason = f"its dates have day and month in {cause}. Write them as 2024-01-31."
        fault = Fault(f"column {quoted(name)}", reason)
        raise InputError(f"{file_name} has dates that could be misread.", [fault])
    return spec.model_copy(update={"date_order": next(iter(orders), None)})


def _read_new_levels(cells: Cells, name: str, spec: FeatureSpec) -> tuple[Floats, list[str]]:
    # Spellings outnumber levels, but not by this much; counting them first keeps a refusal quick.
    if cells[name].n_unique() <= 10 * MAX_LEVELS:
        levels = read_coded_levels(cells[name], spec)
        if len(levels.labels) <= MAX_LEVELS:
            return levels
    reason = f"it has more than {MAX_LEVELS:,} levels, which is the limit. Is it an id, or numeric?"
    cells.refuse_column(name, reason)
    return np.full(len(cells), np.nan), []


def read_coded_levels(cells: pl.Series, spec: FeatureSpec) -> Levels:
    """A feature's levels. A level's label stands for its code."""
    if code_of := spec.code_by_label():
        keys = {text: level_key(text) for text in cells.unique()}
        cells = cells.replace({text: code_of[key] for text, key in keys.items() if key in code_of})
    return columns.read_levels(cells, spec.missing)


def with_codebook(spec: FeatureSpec, codebook: Codebook, cells: pl.Series) -> FeatureSpec:
    """The feature with the labels, and the codes for a missing value, that its file declares."""
    listed = spec.vocabulary().listed
    special = [
        code
        for code in sorted(codebook.special_missing)
        if level_key(code) not in listed and code not in cells
    ]
    changes: dict[str, Any] = {"missing": [*spec.missing, *special]}
    if spec.type == "categorical" and codebook.value_labels and not spec.labels:
        changes["labels"] = usable_labels(codebook, cells)
    return spec.model_copy(update=changes)


def usable_labels(codebook: Codebook, cells: pl.Series) -> dict[str, str]:
    """A file's labels of the codes in use, but for any that could be taken for another level."""
    in_use = set(cells.unique())
    labels = {
        level_key(code): tidy(label)[:200].strip()
        for code, label in codebook.value_labels.items()
        if code in in_use
    }
    counts = Counter([*map(level_key, in_use), *map(level_key, labels.values())])
    return {
        code: label for code, label in labels.items() if label and counts[level_key(label)] == 1
    }
