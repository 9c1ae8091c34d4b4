"""A file of patients with known results, read for training or for evaluation."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from app.datasets import rows
from app.datasets.cells import Cells
from app.datasets.contents import Dataset, Dates
from app.datasets.data_quality import data_quality_warnings
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.encoder import Encoder
from app.datasets.file_features import (
    TrainingEncoder,
    complete_spec,
    level_warnings,
    read_coded_levels,
)
from app.datasets.follow_up_quality import follow_up_warnings, refuse_lost_survivors
from app.datasets.follow_up_roles import may_describe_follow_up
from app.datasets.landmarking import LandmarkData
from app.datasets.parsed_file import ParsedFile
from app.datasets.patient_quality import count_duplicates, patient_warnings
from app.datasets.period_column import PeriodColumn, read_periods
from app.datasets.roles import is_named_result, may_describe_outcome
from app.datasets.summaries import Feature
from app.datasets.visits import blank_other_tests
from app.errors import InputError, listed, quoted
from app.specs.section import Where
from app.specs.spec import ReportSpec, Spec
from app.tables import columns
from app.tables.files import DataFile, Table, open_table
from app.tables.names import Levels, name_key
from app.tables.results import ABSENT
from app.tables.source import ROW
from engine.warnings import ForestWarning

_MAX_OVERLOOKED_COLUMNS = 30


class LoadedFile(NamedTuple):
    """The cells of a file that a spec needs, before any is interpreted."""

    spec: Spec  # without the columns that the file may lack, and does
    table: Table
    raw: pl.DataFrame
    unrelated: list[str]  # columns that are in `raw` although the spec has no use for them
    sha256: str
    warnings: list[ForestWarning]


def read_dataset(
    spec: Spec,
    file: DataFile,
    known: Sequence[Feature] | None = None,
    dated_by: PeriodColumn | None = None,
    *,
    is_fitted_to: bool = False,
) -> Dataset:
    """Read a file, or report all its faults. ``known`` are a trained model's columns.

    Data that a model is fitted to, as a new one always is, are also checked for leakage.
    """
    loaded = load_file(spec, file, [dated_by.name] if dated_by else [], is_new=not known)
    return encode_file(loaded, known, dated_by, is_fitted_to=is_fitted_to)


def load_file(spec: Spec, file: DataFile, extra: Sequence[str], *, is_new: bool) -> LoadedFile:
    """Read the spec's columns and some ``extra`` ones. A new model needs all of the spec's."""
    may_be_absent = [] if is_new else [*spec.where, spec.weight_column]
    wanted = [name for name in spec.columns() if name not in may_be_absent]
    with open_table(file, wanted, spec.id_column, spec.sources(), fills_ids=True) as table:
        warnings = list(rows.reading_warnings(table))
        if not is_new:
            warnings += [*_absent_columns(spec, table), *rows.absent_features(table, spec)]
            spec = _without_absent_columns(spec, table)
        raw, unrelated = _read_with_overlooked_columns(table, spec)
        if extra := [name for name in dict.fromkeys(extra) if name not in raw]:
            raw = pl.DataFrame([*table.read(extra).drop(ROW), *raw])
        return LoadedFile(spec, table, raw, [*unrelated, *extra], table.sha256(), warnings)


def encode_file(
    loaded: LoadedFile,
    known: Sequence[Feature] | None = None,
    dated_by: PeriodColumn | None = None,
    *,
    is_fitted_to: bool = False,
) -> Dataset:
    """Encode and check the rows of a loaded file, as `read_dataset` describes."""
    spec, table, raw, unrelated, sha256, warnings = loaded._replace(warnings=[*loaded.warnings])
    periods = dated_by and partial(
        read_periods, Cells(raw.select(dated_by.name, ROW), table.name), dated_by
    )
    whole = rows.decoded(raw, table, rows.declared_texts(spec, known or ()))
    whole = blank_other_tests(whole, spec) if spec.history else whole
    cells = Cells(whole, table.name, spec.id_column)
    if not (is_picked := cells.matches(spec.where)).any():
        raise cells.none_match(spec.where, "where")

    # How the file writes its values is judged from the rows as the encoder will see them.
    baselines = Baselines(spec, cells)
    picked = Cells(whole.filter(is_picked), table.name, spec.id_column)
    baselines.carry(picked)
    spec = complete_spec(spec, table, whole, picked.frame, is_new=not known)
    seen = whole if spec.history else picked.frame
    cells.notation = columns.find_notation(table, [seen], spec.numeric_columns())
    cells.factor_levels = {name: table.codebook(name).levels for name in spec.features}
    optional = [name for name, feature in spec.features.items() if feature.optional]
    for column in (column for column in spec.columns() if column not in optional):
        picked.refuse(column, picked[column] == ABSENT, "this key is absent. Give it, or null.")
    picked.raise_faults()

    if spec.history:
        results, dataset = _by_landmark(spec, cells, known or (), sha256, periods)
    else:
        encoder = Encoder(spec, known) if known else TrainingEncoder(spec, whole)
        if not known:
            encoder.outcome.check_trainable(cells)
        results = dataset = encoder.encode_dataset(cells, baselines, sha256)
        if not len(dataset.X):
            raise InputError(
                f"No row of {table.name} has a result in {quoted(spec.outcome.column)}."
            )
    is_used = np.isin(np.flatnonzero(is_picked), results.rows)
    stored = raw.filter(is_picked)
    parsed = ParsedFile(
        spec, table, stored, picked.frame, is_used, cells.notation, results, dataset, unrelated
    )
    summary = dataset.summary.model_copy(update={"duplicated_rows": count_duplicates(parsed)})
    parsed = parsed._replace(dataset=(dataset := replace(dataset, summary=summary)))
    if not known:
        refuse_lost_survivors(parsed)
        warnings += level_warnings(dataset.features, cells.frame)
    warnings += [
        *dataset.warnings,
        *(w for where in _test_selections(spec) for w in rows.absent_values(whole, where)),
        *follow_up_warnings(parsed),
        *patient_warnings(parsed),
        *data_quality_warnings(parsed, is_fitted_to=is_fitted_to or not known),
    ]
    if not spec.history:
        subgroups = {name: _read_subgroup(cells, name, spec) for name in spec.report.subgroups}
        dates = None if periods is None else periods(is_picked, is_used, spec)
        dataset = replace(dataset, subgroups=subgroups, dates=dates)
    return replace(dataset, warnings=warnings)


def _by_landmark(
    spec: Spec,
    cells: Cells,
    known: Sequence[Feature],
    sha256: str,
    periods: Callable[..., Dates] | None,
) -> tuple[Dataset, Dataset]:
    """The rows that have a result, and the landmarks. Each is grouped and dated as last known."""
    data, subgroups, dates = LandmarkData(spec, cells, known, sha256), {}, None
    for name in spec.report.subgroups:
        codes, labels = _read_subgroup(cells, name, spec)
        subgroups[name] = Levels(data.last_known(codes)[0], labels)
    if periods is not None:
        every_row = np.ones(len(cells), bool)
        column, days, _, precision = periods(every_row, every_row, spec)
        dates = Dates(column, *data.last_known(days), precision)
    return data.results, replace(data.dataset, subgroups=subgroups, dates=dates)


def _test_selections(spec: Spec) -> list[Where]:
    return [spec.where, *(f.history.where for f in spec.features.values() if f.history)]


def _absent_columns(spec: Spec, table: Table) -> Iterator[ForestWarning]:
    for names, effect in [
        (spec.report.subgroups, "the report has no such subgroups"),
        (spec.where, "no row is left out by them"),
    ]:
        if absent := [name for name in names if name not in table]:
            message = f"{table.name} lacks {listed(absent)}, so {effect}."
            yield ForestWarning("absent_column", message)
    if spec.weight_column and spec.weight_column not in table:
        message = (
            f"{table.name} lacks {quoted(spec.weight_column)}, so all of its rows get the same "
            "weight."
        )
        yield ForestWarning("absent_weights", message)


def _without_absent_columns(spec: Spec, table: Table) -> Spec:
    """Drop absent columns that only pick or group rows, which new data need not have."""
    subgroups = [name for name in spec.report.subgroups if name in table]
    where = {name: values for name, values in spec.where.items() if name in table}
    weight_column = spec.weight_column if (spec.weight_column or "") in table else None
    changes = {"report": ReportSpec(subgroups=subgroups), "where": where}
    return spec.model_copy(update=changes | {"weight_column": weight_column})


def _read_with_overlooked_columns(table: Table, spec: Spec) -> tuple[pl.DataFrame, list[str]]:
    """Read the spec's columns, and any that it may have overlooked: ids, flags, units and tests.

    Where an id or a test may hide under any header, other columns are read too, and are returned.
    """
    taken = set(map(name_key, [*spec.columns(), *spec.sources().values(), *table.source.nested]))
    others = [name for name in table.unique_headers() if name_key(name) not in taken]
    described = [n for n in others if may_describe_outcome(n) or may_describe_follow_up(n)]
    may_hide = not spec.id_column or is_named_result(spec.outcome.column)
    unrelated = [n for n in others if may_hide and n not in described][:_MAX_OVERLOOKED_COLUMNS]
    for extra in (unrelated, [])[not unrelated :]:
        if overlooked := [*described[:_MAX_OVERLOOKED_COLUMNS], *extra]:
            with suppress(InputError):  # If the fault is in the spec's columns, it is raised below.
                return table.read([*spec.columns(), *overlooked]), extra
    return table.read(spec.columns()), []


def _read_subgroup(cells: Cells, name: str, spec: Spec) -> Levels:
    if (feature := spec.features.get(name)) is None:
        return columns.read_levels(cells[name])
    codes, levels = read_coded_levels(cells[name], feature)
    return Levels(codes, feature.labels_of(levels))
