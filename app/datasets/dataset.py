"""A file of patients with known results, read for training or for evaluation."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from app.datasets import rows
from app.datasets.cells import Cells
from app.datasets.contents import Dataset
from app.datasets.data_quality import ParsedFile, data_quality_warnings
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.encoder import Encoder
from app.datasets.file_features import TrainingEncoder, complete_spec, read_coded_levels
from app.datasets.follow_up_quality import follow_up_warnings, refuse_lost_survivors
from app.datasets.follow_up_roles import may_describe_follow_up
from app.datasets.period_column import read_periods
from app.datasets.roles import may_describe_outcome
from app.datasets.summaries import Feature
from app.errors import InputError, listed, quoted
from app.specs.spec import FeatureSpec, ReportSpec, Spec
from app.tables import columns
from app.tables.files import DataFile, Table, open_table
from app.tables.names import Levels, name_key
from app.tables.results import ABSENT
from engine.warnings import ForestWarning

_MAX_OVERLOOKED_COLUMNS = 30


def read_dataset(
    spec: Spec,
    file: DataFile,
    known: Sequence[Feature] | None = None,
    dated_by: str | None = None,
    *,
    is_fitted_to: bool = False,
) -> Dataset:
    """Read a file, or report all its faults. ``known`` are a trained model's features.

    Data that a model is fitted to, as a new one always is, are also checked for leakage.
    """
    may_be_absent = [*spec.where, spec.weight_column] if known else []
    wanted = [name for name in spec.columns() if name not in may_be_absent]
    with open_table(file, wanted, spec.id_column) as table:
        periods = None if dated_by is None else Cells(table.read([dated_by]), table.name)
        warnings = [ForestWarning("file_layout", note) for note in table.source.notes]
        if known:
            warnings += [*_absent_columns(spec, table), *rows.absent_features(table, spec)]
            spec = _without_absent_columns(spec, table)
        raw, sha256 = _read_with_overlooked_columns(table, spec), table.sha256()
    whole = rows.decoded(raw, table, rows.declared_texts(spec, known or ()))
    cells = Cells(whole, table.name, spec.id_column)
    if not (is_picked := cells.matches(spec.where)).any():
        raise cells.none_match(spec.where, "where")

    # How the file writes its values is judged from the rows as the encoder will see them.
    baselines = Baselines(spec, cells)
    picked = Cells(whole.filter(is_picked), table.name, spec.id_column)
    baselines.carry(picked)
    spec = complete_spec(spec, table, whole, picked.frame, is_new=not known)
    numeric = [*spec.outcome.time_columns(), spec.outcome.limit_column, spec.weight_column]
    numeric += spec.features_of("numeric")
    cells.notation = columns.find_notation(
        table, [picked.frame], [*filter(None, dict.fromkeys(numeric))]
    )
    optional = [name for name, feature in spec.features.items() if feature.optional]
    for column in (column for column in spec.columns() if column not in optional):
        picked.refuse(column, picked[column] == ABSENT, "this key is absent. Give it, or null.")
    picked.raise_faults()

    encoder = Encoder(spec, known) if known else TrainingEncoder(spec, whole)
    if not known:
        encoder.outcome.check_trainable(cells)
    dataset = encoder.encode_dataset(cells, baselines, sha256)
    if not len(dataset.X):
        raise InputError(f"No row of {table.name} has a result in {quoted(spec.outcome.column)}.")
    is_used = np.isin(np.flatnonzero(is_picked), dataset.rows)
    stored = raw.filter(is_picked)
    parsed = ParsedFile(spec, table, stored, picked.frame, is_used, cells.notation, dataset)
    if not known:
        refuse_lost_survivors(parsed)
    warnings += [
        *(encoder.level_warnings(cells) if isinstance(encoder, TrainingEncoder) else ()),
        *dataset.warnings,
        *rows.absent_values(whole, spec.where),
        *follow_up_warnings(parsed),
        *data_quality_warnings(parsed, is_fitted_to=is_fitted_to or not known),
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
            message = f"{table.name} lacks {listed(absent)}, so {effect}."
            yield ForestWarning("absent_column", message)
    if spec.weight_column and spec.weight_column not in table:
        message = f"{table.name} lacks {quoted(spec.weight_column)}, so its rows all count alike."
        yield ForestWarning("absent_weights", message)


def _without_absent_columns(spec: Spec, table: Table) -> Spec:
    """Drop absent columns that only pick or group rows, which new data need not have."""
    subgroups = [name for name in spec.report.subgroups if name in table]
    where = {name: values for name, values in spec.where.items() if name in table}
    weight_column = spec.weight_column if (spec.weight_column or "") in table else None
    changes = {"report": ReportSpec(subgroups=subgroups), "where": where}
    return spec.model_copy(update=changes | {"weight_column": weight_column})


def _read_with_overlooked_columns(table: Table, spec: Spec) -> pl.DataFrame:
    """Read the spec's columns, and any that it may have overlooked: ids, flags, units and tests."""
    taken = set(map(name_key, spec.columns()))
    others = [name for name in table.unique_headers() if name_key(name) not in taken]
    described = (n for n in others if may_describe_outcome(n) or may_describe_follow_up(n))
    if overlooked := list(described)[:_MAX_OVERLOOKED_COLUMNS]:
        with suppress(InputError):  # If the fault is in the spec's columns, it is raised below.
            return table.read([*spec.columns(), *overlooked])
    return table.read(spec.columns())


def _read_subgroup(cells: pl.Series, feature: FeatureSpec | None) -> Levels:
    if feature is None:
        return columns.read_levels(cells)
    codes, levels = read_coded_levels(cells, feature)
    return Levels(codes, feature.labels_of(levels))
