"""A file of patients with known results, read for training or for evaluation."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from app.datasets import rows
from app.datasets.cells import Cells
from app.datasets.contents import Dataset, tally
from app.datasets.data_quality import Read, find_cautions
from app.datasets.events import event_cautions
from app.datasets.features import read_coded_levels, read_feature, settle_date_order, with_codebook
from app.datasets.outcomes import read_outcomes, settle_unit
from app.datasets.period_column import place_in_time, read_dating
from app.datasets.roles import are_titres, may_describe_outcome
from app.datasets.summaries import DataSummary, Feature
from app.errors import InputError, listed, quoted
from app.specs.spec import FeatureSpec, ReportSpec, Spec
from app.tables import columns
from app.tables.columns import Notation
from app.tables.dates import orders_shown
from app.tables.files import DataFile, Table, open_table
from app.tables.names import Levels, look_alikes, merged_codes, name_key
from app.tables.records import ABSENT
from app.tables.source import ROW
from engine.data import Results, number_patients
from engine.kernels import Floats, Indices

_MOST_TELLING_COLUMNS = 30


def read_dataset(
    spec: Spec, file: DataFile, known: Sequence[Feature] | None = None, dated_by: str | None = None
) -> Dataset:
    """Read a file, or report all its faults. ``known`` features hold it to a trained model."""
    wanted = [name for name in spec.columns() if not known or name not in spec.where]
    with open_table(file, wanted, spec.id_column) as table:
        dating = None if dated_by is None else read_dating(table, dated_by)
        notes = list(table.source.notes)
        spec = _without_absent_columns(spec, table, notes) if known else spec
        raw, sha256 = _read_with_telling_columns(table, spec), table.sha256()
    whole = rows.decoded(raw, table, rows.meant_texts(spec, known or ()))
    if not (is_picked := rows.matches(whole, spec.where)).any():
        raise rows.none_picked(whole, spec.where, "where", table.name)
    baselines = rows.baseline_values(whole, spec, table.name)
    picked = rows.with_baselines(whole.filter(is_picked), spec, baselines)
    spec = _completed(spec, table, whole, picked, is_new=not known)

    numeric = [name for name, feature in spec.features.items() if feature.type == "numeric"]
    numbers = filter(None, [spec.outcome.column, spec.outcome.limit_column, *numeric])
    notation = columns.find_notation(table, [picked], list(numbers))
    cells = Cells(picked, table.name)
    for column in spec.columns():
        cells.refuse(column, cells[column] == ABSENT, "this key is absent. Give it, or null.")
    cells.raise_faults()
    outcomes = read_outcomes(cells, spec.outcome, notation)
    is_used = ~np.isnan(outcomes.values)
    unit = settle_unit(cells, spec.outcome, is_used)
    if not is_used.any():
        cells.raise_faults()
        raise InputError(f"No row of {table.name} has a result in {quoted(spec.outcome.column)}.")
    # A row whose result was refused is still read, so that its other faults are reported too.
    cells.keep(is_used | cells.is_refused)
    X, features = _read_features(cells, spec, notation, known, whole)
    patients = _read_patients(cells, spec.id_column)
    cells.raise_faults()

    dates = None
    if dating is not None:
        dating.keep(np.asarray(is_picked))
        dates = place_in_time(dating, is_used, spec)
    outcomes = Results(outcomes.values[is_used], outcomes.censoring[is_used])
    summary = DataSummary(
        file=table.name,
        sha256=sha256,
        rows_read=whole.height,
        rows_without_outcome=picked.height - len(X),
        rows_not_picked=whole.height - picked.height,
        patients=int(patients.max()) + 1 if spec.id_column else None,
        duplicated_rows=0 if spec.id_column else _count_duplicates(X, outcomes),
        **tally(spec, X, outcomes),
    )
    subgroups = {
        name: _read_subgroup(cells[name], spec.features.get(name)) for name in spec.report.subgroups
    }
    read = Read(spec, table, raw.filter(is_picked), picked, is_used, notation, X, outcomes)
    cautions = [
        *(event_cautions(cells, spec.outcome.event) if spec.outcome.event else []),
        *rows.absent_values(whole, spec.where),
        *rows.carried_back(cells.frame, spec, baselines),
        *find_cautions(read, is_new=not known),
    ]
    notes += [] if known else _notes_on_levels(cells, features)
    spec = spec.model_copy(update={"outcome": spec.outcome.model_copy(update={"unit": unit})})
    return Dataset(
        X, outcomes, patients, features, subgroups, summary, notes, cautions, spec, dates
    )


def _without_absent_columns(spec: Spec, table: Table, notes: list[str]) -> Spec:
    """New data need not have the columns that only pick or group rows."""
    subgroups = [name for name in spec.report.subgroups if name in table]
    if absent := [name for name in spec.report.subgroups if name not in subgroups]:
        notes.append(f"{table.name} lacks {listed(absent)}, so the report has no such subgroups.")
    where = {name: values for name, values in spec.where.items() if name in table}
    if absent := [name for name in spec.where if name not in where]:
        notes.append(f"{table.name} lacks {listed(absent)}, so no row is left out by them.")
    return spec.model_copy(update={"report": ReportSpec(subgroups=subgroups), "where": where})


def _read_with_telling_columns(table: Table, spec: Spec) -> pl.DataFrame:
    """The spec's columns, and any that it may have overlooked: ids, flags, units and tests."""
    taken = set(map(name_key, spec.columns()))
    others = [name for name in table.unique_headers() if name_key(name) not in taken]
    if telling := list(filter(may_describe_outcome, others))[:_MOST_TELLING_COLUMNS]:
        with suppress(InputError):  # If the fault is in the spec's columns, it is raised below.
            return table.read([*spec.columns(), *telling])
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


def _read_features(
    cells: Cells,
    spec: Spec,
    notation: dict[str, Notation],
    known: Sequence[Feature] | None,
    whole: pl.DataFrame,
) -> tuple[Floats, list[Feature]]:
    X, features = np.empty((len(cells), len(spec.features))), []
    for j, (name, declared) in enumerate(spec.features.items()):
        n_faults, trained = cells.n_faults, known[j] if known else None
        own_notation = notation[name] if declared.type == "numeric" else None
        X[:, j], feature = read_feature(cells, name, declared, own_notation, trained)
        features.append(feature)
        if not known and cells.n_faults == n_faults and np.isnan(X[:, j]).all():
            cells.refuse_column(name, _why_empty(whole, cells, name))
    return X, features


def _why_empty(whole: pl.DataFrame, cells: Cells, name: str) -> str:
    is_elsewhere = ~columns.is_missing(whole[name]) & ~whole[ROW].is_in(cells[ROW].implode())
    if not is_elsewhere.any():
        return "it has no values. Leave it out of the spec."
    return (
        "its values are all in rows that are not used, such as row "
        f"{whole[ROW].filter(is_elsewhere)[0]}. To carry them from each patient's baseline row, "
        f"set id_column and features.{name}.baseline = true."
    )


def _read_subgroup(cells: pl.Series, feature: FeatureSpec | None) -> Levels:
    if feature is None:
        return columns.read_levels(cells)
    codes, levels = read_coded_levels(cells, feature)
    return Levels(codes, feature.labels_of(levels))


def _notes_on_levels(cells: Cells, features: list[Feature]) -> list[str]:
    return [
        f"{feature.name} has the levels {listed(alike)}, which are kept apart. Are they one?"
        for feature in features
        for alike in look_alikes(feature.levels or [])[:3]
    ] + [
        f"{feature.name} has the codes {listed(merged)}, which are one number, so one level."
        for feature in features
        if feature.levels
        for merged in merged_codes(cells[feature.name].unique().sort().to_list())[:3]
    ]


def _read_patients(cells: Cells, id_column: str | None) -> Indices:
    if id_column is None:
        return number_patients(None, len(cells))
    ids = cells[id_column]
    cells.refuse(id_column, columns.is_missing(ids), "every row needs its patient's id.")
    return number_patients(ids.str.to_lowercase().rank("dense").to_numpy(), len(cells))


def _count_duplicates(X: Floats, outcomes: Results) -> int:
    rows = pl.DataFrame([pl.Series(f"{j}", part) for j, part in enumerate([*X.T, *outcomes])])
    return rows.height - rows.hash_rows().n_unique()
