"""Features with `baseline`, whose value is carried to all of a patient's rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from app.datasets.encoding.records import LONGEST_TEXT, Records
from app.errors import quoted
from app.specs.spec import FeatureSpec, Spec
from app.tables.names import level_key
from app.tables.results import ABSENT, MISSING_TEXTS
from engine.kernels import Integers
from engine.warnings import ForestWarning


class _Baseline(NamedTuple):
    values: dict[str, Any]  # by patient
    unclear: set[str]  # patients with several values, where nothing says which is the baseline
    sources: Integers  # by row, the row that its value comes from, or -1


class Baselines:
    """Each patient's baseline values, found among all rows, with or without a result."""

    def __init__(self, spec: Spec, records: Records) -> None:
        self._spec = spec
        self._found = {
            name: _find(records, name, feature)
            for name, feature in spec.features.items()
            if feature.baseline is not None and records.id_column and not spec.history
        }
        records.raise_faults(f"{records.name} has several baselines for a patient.")

    def carry(self, records: Records) -> None:
        """Give each row its patient's values. A row without an id is left unchanged."""
        for name, (by_patient, unclear, _) in self._found.items():
            (ids, patients), (values, index) = records.patients(), records.distinct(name)
            is_carried = np.array([bool(key) and key not in unclear for key in ids], bool)[patients]
            # A feature that none of a patient's rows names stays absent, and so is refused.
            is_named = np.array([value != ABSENT for value in values], bool)[index]
            defaults = np.where(np.bincount(patients, is_named, len(ids)), "", ABSENT).tolist()
            carried = list(map(by_patient.get, ids, defaults))
            sources = np.where(is_carried, patients, len(ids) + index)
            records.substitute(name, carried + values, sources)

    def warnings(self, used: Integers) -> Iterator[ForestWarning]:
        """Warn where a value may not be the one at baseline. ``used`` are the rows that count."""
        for name, (_, unclear, sources) in self._found.items():
            is_named = self._spec.features[name].baseline
            if not is_named and (sources[used] > used).sum() > (sources[used] >= 0).sum() / 2:
                yield ForestWarning(
                    "baseline_from_later_rows",
                    f"The feature {quoted(name)} is carried from later rows, so may not be known "
                    "at the time of prediction. If they are the baseline, name them: "
                    f'features.{name}.baseline = {{ COLUMN = "value" }}.',
                    name,
                )
            if unclear:
                yield ForestWarning(
                    "baseline_unclear",
                    f"The model takes {quoted(name)} at baseline, but {len(unclear):,} patients "
                    "have several values of it, and nothing here marks their baseline row. Their "
                    "values are used as given. Give the baseline value in each row.",
                    name,
                )


def _find(records: Records, name: str, feature: FeatureSpec) -> _Baseline:
    where = feature.baseline or {}
    if not (is_baseline := records.matches(where)).any() and len(records):
        raise records.none_match(where, f"features.{name}.baseline")
    (ids, patients), (values, index) = records.patients(), records.distinct(name)
    keys = [level_key(str("" if value is None else value)[:LONGEST_TEXT]) for value in values]
    codes = dict.fromkeys([ABSENT, *MISSING_TEXTS, *map(level_key, feature.missing)], -1)
    levels = np.array([codes.setdefault(key, len(codes)) for key in keys], np.int64)[index]
    rows = np.flatnonzero(is_baseline & (levels >= 0) & np.array([*map(bool, ids)], bool)[patients])
    # The first row of each of a patient's values, and of those, the first for each patient.
    rows = np.sort(rows[np.unique(patients[rows] * len(codes) + levels[rows], True)[1]])
    firsts = rows[np.unique(patients[rows], return_index=True)[1]]
    conflicts, unclear = np.setdiff1d(rows, firsts), set()
    if all(column in records for column in where):
        advice = records.advice(
            f'Say which row is the baseline: features.{name}.baseline = {{ COLUMN = "value" }}.',
            "The model takes the one at baseline: send that in each row, or null.",
        )
        reason = f"an earlier row of this patient has another value. {advice}"
        records.refuse(name, np.isin(np.arange(len(records)), conflicts), reason)
    else:
        unclear = {ids[patient] for patient in patients[conflicts]}
    source = np.full(len(ids), -1)
    source[patients[firsts]] = firsts
    by_patient = {ids[patients[row]]: values[index[row]] for row in firsts}
    return _Baseline(by_patient, unclear, source[patients])
