"""A file of patients with known results, read for training or for evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from app.datasets import feature_values
from app.datasets.cells import Cells
from app.datasets.events import event_cautions
from app.datasets.outcomes import read_outcomes
from app.datasets.summaries import DataSummary, Feature, LimitCount, describe_feature
from app.errors import InputError, listed, quoted
from app.specs.spec import MAX_LEVELS, FeatureSpec, ReportSpec, Spec
from app.tables import columns
from app.tables.columns import Levels, Notation
from app.tables.files import DataFile, Table, open_table
from app.tables.names import look_alikes, merged_codes
from app.tables.records import ABSENT
from app.tables.results import Kind, Reading
from engine.data import ABOVE, BELOW, EXACT, Cohort, Results, number_patients, prepare_cohort
from engine.kernels import Floats, Indices

_MOST_LIMITS_LISTED = 12


@dataclass(frozen=True)
class Dataset:
    """The rows that have a result, as the engine takes them."""

    X: Floats
    outcomes: Results
    patients: Indices  # by row; without an id column, each row is its own
    features: list[Feature]
    subgroups: dict[str, Levels]
    summary: DataSummary
    notes: list[str]
    cautions: list[str]  # as notes, but kept with a version and its reports

    @cached_property
    def cohort(self) -> Cohort:
        """The rows, coded for growing trees."""
        return prepare_cohort(
            self.X,
            self.outcomes.values,
            categorical=[j for j, feature in enumerate(self.features) if feature.levels],
            groups=self.patients,
            censoring=self.outcomes.censoring,
        )


def read_dataset(spec: Spec, file: DataFile, known: Sequence[Feature] | None = None) -> Dataset:
    """Read a file, or report all its faults. ``known`` features hold it to a trained model."""
    with open_table(file, spec.columns(), spec.id_column) as table:
        notes = list(table.source.notes)
        if known:
            spec = _without_absent_subgroups(spec, table, notes)
        frame, sha256 = table.read(spec.columns()), table.sha256()
    numeric = [name for name, feature in spec.features.items() if feature.type == "numeric"]
    notation = columns.find_notation(table, [frame], [spec.outcome.column, *numeric])
    cells = Cells(frame, table.name)
    for column in spec.columns():
        cells.refuse(column, cells[column] == ABSENT, "this key is absent. Give it, or null.")
    cells.raise_faults()

    outcomes = read_outcomes(cells, spec.outcome, notation[spec.outcome.column])
    is_used = ~np.isnan(outcomes.values)
    if not is_used.any():
        cells.raise_faults()
        raise InputError(f"No row of {table.name} has a result in {quoted(spec.outcome.column)}.")
    # A row whose result was refused is still read, so that its other faults are reported too.
    cells.keep(is_used | cells.is_refused)
    X, features = np.empty((len(cells), len(spec.features))), []
    for j, (name, declared) in enumerate(spec.features.items()):
        trained = known[j] if known else None
        X[:, j], feature = _read_feature(cells, name, declared, notation.get(name), trained)
        features.append(feature)
    patients = _read_patients(cells, spec.id_column)
    cells.raise_faults()

    outcomes = Results(outcomes.values[is_used], outcomes.censoring[is_used])
    n_missing = dict(zip(spec.features, np.isnan(X).sum(axis=0).tolist(), strict=True))
    summary = DataSummary(
        file=table.name,
        sha256=sha256,
        rows_read=frame.height,
        rows_used=len(X),
        rows_without_outcome=frame.height - len(X),
        patients=int(patients.max()) + 1 if spec.id_column else None,
        duplicated_rows=0 if spec.id_column else _count_duplicates(X, outcomes),
        missing={name: count for name, count in n_missing.items() if count},
        limits=[] if spec.outcome.event else _count_limits(outcomes),
        rows_below=np.sum(outcomes.censoring == BELOW),
        rows_above=np.sum(outcomes.censoring == ABOVE),
    )
    subgroups = {
        name: columns.read_levels(
            cells[name], spec.features[name].missing if name in spec.features else ()
        )
        for name in spec.report.subgroups
    }
    if not known:
        notes += [
            f"{feature.name} has the levels {listed(alike)}, which are kept apart. Are they one?"
            for feature in features
            for alike in look_alikes(feature.levels or [])[:3]
        ]
        notes += [
            f"{feature.name} has the codes {listed(merged)}, which are one number, so one level."
            for feature in features
            if feature.levels
            for merged in merged_codes(cells[feature.name].unique().sort().to_list())[:3]
        ]
    cautions = event_cautions(cells, spec.outcome.event) if spec.outcome.event else []
    return Dataset(X, outcomes, patients, features, subgroups, summary, notes, cautions)


def _without_absent_subgroups(spec: Spec, table: Table, notes: list[str]) -> Spec:
    present = [name for name in spec.report.subgroups if name in table]
    if absent := [name for name in spec.report.subgroups if name not in present]:
        notes.append(f"{table.name} lacks {listed(absent)}, so the report has no such subgroups.")
    return spec.model_copy(update={"report": ReportSpec(subgroups=present)})


def _read_feature(
    cells: Cells, name: str, spec: FeatureSpec, notation: Notation | None, known: Feature | None
) -> tuple[Floats, Feature]:
    n_faults = cells.n_faults
    if spec.type == "numeric" and notation:
        values, labels = _read_numbers(cells, name, spec, notation), None
    else:
        values, labels = _read_levels(cells, name, spec, known)
    is_missing, is_clean = np.isnan(values), cells.n_faults == n_faults
    if known and is_clean and not known.nullable:
        cells.refuse(name, is_missing, feature_values.NEVER_MISSING)
    if not known and is_clean and is_missing.all():
        cells.refuse_column(name, "it has no values. Leave it out of the spec.")
    return values, known or describe_feature(name, spec, values, labels)


def _read_numbers(cells: Cells, name: str, spec: FeatureSpec, notation: Notation) -> Floats:
    values, kinds, refused = columns.read_results(cells[name], notation, spec.unit, spec.missing)
    for at in np.flatnonzero((kinds != EXACT) & (kinds != Kind.MISSING.value)).tolist():
        try:
            values[at] = feature_values.place_reading(
                Reading(Kind(kinds[at]), values[at]), name, spec
            )
        except feature_values.RefusedValueError as error:
            refused[cells[name][at]] = f"{quoted(cells[name][at])}: {error}"
    cells.refuse_texts(name, refused)
    low, high = (
        (-np.inf if spec.min is None else spec.min),
        (np.inf if spec.max is None else spec.max),
    )
    cells.refuse(
        name,
        (values < low) | (values > high),
        lambda at: feature_values.impossible(values[at], spec) or "",
    )
    return values


def _read_levels(
    cells: Cells, name: str, spec: FeatureSpec, known: Feature | None
) -> tuple[Floats, list[str]]:
    # Spellings outnumber levels, but not by this much; counting them first keeps a refusal quick.
    if cells[name].n_unique() <= 10 * MAX_LEVELS:
        levels = columns.read_levels(cells[name], spec.missing)
        if known and (labels := known.levels):
            codes, unknown = columns.recode(levels, labels)
            is_unknown = np.isin(levels.codes, unknown)
            cells.refuse(
                name, is_unknown, lambda at: feature_values.unknown_level(cells[name][at], labels)
            )
            return codes, labels
        if len(levels.labels) <= MAX_LEVELS:
            return levels
    reason = f"it has more than {MAX_LEVELS:,} levels, which is the limit. Is it an id, or numeric?"
    cells.refuse_column(name, reason)
    return np.full(len(cells), np.nan), []


def _read_patients(cells: Cells, id_column: str | None) -> Indices:
    if id_column is None:
        return number_patients(None, len(cells))
    ids = cells[id_column]
    cells.refuse(id_column, columns.is_missing(ids), "every row needs its patient's id.")
    return number_patients(ids.str.to_lowercase().rank("dense").to_numpy(), len(cells))


def _count_duplicates(X: Floats, outcomes: Results) -> int:
    rows = pl.DataFrame([pl.Series(f"{j}", part) for j, part in enumerate([*X.T, *outcomes])])
    return rows.height - rows.hash_rows().n_unique()


def _count_limits(outcomes: Results) -> list[LimitCount]:
    is_beyond = outcomes.censoring != EXACT
    pairs = np.column_stack([outcomes.censoring[is_beyond], outcomes.values[is_beyond]])
    limits, counts = np.unique(pairs, axis=0, return_counts=True)
    commonest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LIMITS_LISTED])
    return [
        LimitCount(comparator="<" if side == BELOW else ">", limit=limit, rows=count)
        for (side, limit), count in zip(limits[commonest], counts[commonest], strict=True)
    ]
