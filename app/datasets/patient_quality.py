"""Signs that rows are repeats of patients whom the spec takes for different people."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from app.datasets import roles
from app.datasets.parsed_file import ParsedFile
from app.datasets.repeats import count_hidden_patients, find_repeated_id
from app.errors import listed, quoted
from app.specs.toml_text import as_toml
from app.tables.ids import are_merged_cells, filled_down
from app.tables.names import merged_codes
from app.tables.source import ROW
from engine.data import hash_values
from engine.warnings import ForestWarning

_ENOUGH_ROWS = 30  # to tell what chance would give
_FLATTER = "Repeated patients make every score too optimistic, unless you set id_column"


def count_duplicates(file: ParsedFile) -> int:
    """The rows that repeat an earlier one, unless they are different patients who happen to agree.

    They are different if another column tells them apart, and coarse values explain the agreement.
    """
    if not (n_equal := file.dataset.summary.duplicated_rows):
        return 0
    X, observed = file.dataset.X, file.dataset.observations
    if len(X) < _ENOUGH_ROWS:
        return n_equal
    others = file.picked.filter(file.is_used).drop(ROW, *file.spec.columns())
    by_chance = _count_repeats(X, np.random.default_rng(0).permutation(observed.values))
    if (
        others.width
        and _count_repeats(X, observed.values, others.hash_rows().rank("dense")) < n_equal / 2
    ):
        return n_equal if n_equal > 10 * by_chance + 10 else 0
    return n_equal if n_equal > 2 * by_chance else 0


def _count_repeats(*columns: Any) -> int:
    hashes = hash_values(np.column_stack(columns))
    return len(hashes) - len(np.unique(hashes))


def patient_warnings(file: ParsedFile) -> Iterator[ForestWarning]:
    """Warn of a patient id that the spec overlooks, of repeats without one, and of duplicates."""
    yield from (ForestWarning("patient_id", text) for text in _check_ids(file))
    if column := file.spec.id_column:
        ids = file.picked[column].unique()
        if ids.str.contains(r"^0\d|\.0$").any() and (alike := merged_codes(ids.sort().to_list())):
            message = (
                f"{len(alike):,} ids are written in several ways, such as {listed(alike[0])}, "
                "and are taken for different patients. If they are the same, write them alike."
            )
            yield ForestWarning("similar_ids", message)
    if n_rows := file.dataset.summary.duplicated_rows:
        yield ForestWarning(
            "duplicated_rows",
            f"{n_rows:,} duplicated rows. If they are the same patients, every score is too "
            "optimistic. Set id_column to a column that identifies the patient.",
        )


def _check_ids(file: ParsedFile) -> Iterator[str]:
    spec, picked, dataset = file.spec, file.picked, file.dataset
    used, names = picked.filter(file.is_used), file.other_columns()
    if dataset.summary.n_patients < len(dataset.X) or spec.history:
        likely = roles.find_id(used, [*names, *filter(None, [spec.id_column])])
        yield from _check_feature(file, likely)
        return
    named = roles.find_id(picked, [*names, *filter(None, [spec.id_column])])
    outcome = dataset.observations.values
    likely = named if named and _ids(file, named).n_unique() < used.height else None
    are_distinct = bool(named and not likely and roles.is_named_person(named))
    if not (likely or are_distinct):
        likely = find_repeated_id(used, [*names, *file.unrelated], outcome)
    if likely:
        yield (
            f"{quoted(likely)} looks like the patient: it has {_ids(file, likely).n_unique():,} "
            f"values in {used.height:,} rows. {_FLATTER} = {as_toml(likely)}."
        )
        return
    yield from _check_feature(file, named)
    is_numeric = [not feature.levels for feature in dataset.features]
    are_copies = dataset.summary.duplicated_rows > len(outcome) / 10
    if not (are_distinct or are_copies) and (
        n := count_hidden_patients(dataset.X, is_numeric, outcome)
    ):
        yield (
            f"The {used.height:,} rows look like repeated visits of about {n:,} patients: rows "
            f"that share values of the features also have similar results. {_FLATTER} to a column "
            "that identifies the patient."
        )


def _ids(file: ParsedFile, column: str) -> pl.Series:
    ids = file.picked[column]
    return (filled_down(ids) if are_merged_cells(ids) else ids).filter(file.is_used)


def _check_feature(file: ParsedFile, likely: str | None) -> Iterator[str]:
    if likely in file.spec.features:
        advice = "Make it the id_column, or leave it out."
        yield f"The feature {quoted(likely)} looks like an id. {advice}"
