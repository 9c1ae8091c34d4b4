"""A file of patients with known results, read for training or for evaluation."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from app.datasets import rows
from app.datasets.cells import Cells
from app.datasets.contents import Dataset
from app.datasets.data_quality import Read, data_quality_warnings
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.encoder import Encoder
from app.datasets.file_features import (
    TrainingEncoder,
    read_coded_levels,
    settle_date_order,
    with_codebook,
)
from app.datasets.period_column import read_periods
from app.datasets.roles import are_titres, may_describe_outcome
from app.datasets.summaries import Feature
from app.errors import InputError, listed, quoted
from app.specs.spec import FeatureSpec, ReportSpec, Spec
from app.tables import columns
from app.tables.dates import orders_shown
from app.tables.files import DataFile, Table, open_table
from app.tables.names import Levels, name_key
from app.tables.results import ABSENT
from engine.warnings import ForestWarning

_MOST_OVERLOOKED_COLUMNS = 30


def read_dataset(
    spec: Spec,
    file: DataFile,
    known: Sequence[Feature] | None = None,
    dated_by: str | None = None,
    *,
    is_fitted_to: bool = False,
) -> Dataset:
    """Read a file, or report all its faults. ``known`` features hold it to a trained model.

    Data that a model is fitted to, as a new one always is, are also checked for leakage.
    """
    wanted = [name for name in spec.columns() if not known or name not in spec.where]
    with open_table(file, wanted, spec.id_column) as table:
        periods = None if dated_by is None else Cells(table.read([dated_by]), table.name)
        warnings = [ForestWarning("file_layout", note) for note in table.source.notes]
        if known:
            warnings += _absent_columns(spec, table)
            spec = _without_absent_columns(spec, table)
        raw, sha256 = _read_with_overlooked_columns(table, spec), table.sha256()
    whole = rows.decoded(raw, table, rows.meant_texts(spec, known or ()))
    cells = Cells(whole, table.name, spec.id_column)
    if not (is_picked := cells.matches(spec.where)).any():
        raise cells.none_match(spec.where, "where")

    # How the file writes its values is judged from the rows as the encoder will see them.
    baselines = Baselines(spec, cells)
    picked = Cells(whole.filter(is_picked), table.name, spec.id_column)
    baselines.carry(picked)
    spec = _completed(spec, table, whole, picked.frame, is_new=not known)
    numeric = [name for name, feature in spec.features.items() if feature.type == "numeric"]
    numbers = filter(None, [spec.outcome.column, spec.outcome.limit_column, *numeric])
    cells.notation = columns.find_notation(table, [picked.frame], list(numbers))
    for column in spec.columns():
        picked.refuse(column, picked[column] == ABSENT, "this key is absent. Give it, or null.")
    picked.raise_faults()

    encoder = Encoder(spec, known) if known else TrainingEncoder(spec, whole)
    dataset = encoder.encode_dataset(cells, baselines, sha256)
    if not len(dataset.X):
        raise InputError(f"No row of {table.name} has a result in {quoted(spec.outcome.column)}.")
    is_used = np.isin(np.flatnonzero(is_picked), dataset.rows)
    read = Read(spec, table, raw.filter(is_picked), picked.frame, is_used, cells.notation, dataset)
    warnings += [
        *(encoder.level_warnings(cells) if isinstance(encoder, TrainingEncoder) else ()),
        *dataset.warnings,
        *rows.absent_values(whole, spec.where),
        *data_quality_warnings(read, is_fitted_to=is_fitted_to or not known),
    ]
    subgroups = {
        name: _read_subgroup(cells[name], spec.features.get(name)) for name in spec.report.subgroups
    }
    dates = None if periods is None else read_periods(periods, is_picked, is_used, spec)
    return replace(dataset, subgroups=subgroups, warnings=warnings, dates=dates)


def _absent_columns(spec: Spec, table: Table) -> Iterator[ForestWarning]:
    for names, effect in [
        (spec.report.subgroups, "the report has no such subgroups"),
        (spec.where, "no row is left out by them"),
    ]:
        if absent := [name for name in names if name not in table]:
            yield ForestWarning(
                "absent_column", f"{table.name} lacks {listed(absent)}, so {effect}."
            )


def _without_absent_columns(spec: Spec, table: Table) -> Spec:
    """New data need not have the columns that only pick or group rows."""
    subgroups = [name for name in spec.report.subgroups if name in table]
    where = {name: values for name, values in spec.where.items() if name in table}
    return spec.model_copy(update={"report": ReportSpec(subgroups=subgroups), "where": where})


def _read_with_overlooked_columns(table: Table, spec: Spec) -> pl.DataFrame:
    """The spec's columns, and any that it may have overlooked: ids, flags, units and tests."""
    taken = set(map(name_key, spec.columns()))
    others = [name for name in table.unique_headers() if name_key(name) not in taken]
    if overlooked := list(filter(may_describe_outcome, others))[:_MOST_OVERLOOKED_COLUMNS]:
        with suppress(InputError):  # If the fault is in the spec's columns, it is raised below.
            return table.read([*spec.columns(), *overlooked])
    return table.read(spec.columns())


def _completed(
    spec: Spec, table: Table, whole: pl.DataFrame, picked: pl.DataFrame, *, is_new: bool
) -> Spec:
    """The spec with what the file settles, so that later files and requests are read alike."""
    outcome, features = spec.outcome, dict(spec.features)
    for name, feature in spec.features.items():
        if is_new:
            features[name] = with_codebook(feature, table.codebook(name), picked[name])
        if feature.type == "date":
            shown = orders_shown(whole[name].unique())
            features[name] = settle_date_order(shown, name, features[name], table.name)
    if is_new and not (outcome.unit or outcome.levels) and are_titres(picked[outcome.column]):
        outcome = outcome.model_copy(update={"unit": "titre"})
    return spec.model_copy(update={"outcome": outcome, "features": features})


def _read_subgroup(cells: pl.Series, feature: FeatureSpec | None) -> Levels:
    if feature is None:
        return columns.read_levels(cells)
    codes, levels = read_coded_levels(cells, feature)
    return Levels(codes, feature.labels_of(levels))
