"""A table of visits to predict from. Each patient becomes the request that a client would send."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from app.datasets import rows
from app.datasets.encoding.history import HistoryEncoder
from app.datasets.encoding.profiles import Profile
from app.datasets.file_features import complete_spec
from app.datasets.patient_files import Patients, RowCells
from app.datasets.summaries import Feature
from app.datasets.visits import Visits, blank_other_tests
from app.errors import Fault, InputError
from app.specs.history_spec import TIME
from app.specs.spec import Spec
from app.tables.columns import find_notation
from app.tables.files import Table
from app.tables.results import ABSENT
from app.tables.source import ROW, as_written
from engine.data import Landmarks
from engine.kernels import Integers
from engine.warnings import ForestWarning


class VisitFile:
    """Gives one row for each patient: at their last visit, or at their landmark if it is stated."""

    def __init__(
        self,
        table: Table,
        spec: Spec,
        known: Sequence[Feature],
        kept: Sequence[str],
        horizon: float | None,
    ) -> None:
        assert spec.history
        self._warnings = [*rows.reading_warnings(table), *rows.absent_features(table, spec)]
        may_be_absent = [
            *filter(None, [spec.history.landmark_column, spec.outcome.unit_column]),
            *spec.where,
        ]
        needed = [str(spec.id_column), spec.history.time_column, *spec.features, *kept]
        needed += [name for where in spec.selections()[1:] for name in where]
        stored = table.read([*needed, *filter(table.__contains__, may_be_absent)])
        whole = blank_other_tests(
            rows.decoded(stored, table, rows.declared_texts(spec, known)), spec
        )
        spec = complete_spec(spec, table, whole, whole, is_new=False)
        self._cells = cells = RowCells(whole, table.name, spec.id_column)
        cells.notation = find_notation(
            table, [whole], [*filter(cells.__contains__, spec.numeric_columns())]
        )
        self._visits = visits = Visits(spec, cells, {f.name: f.levels or () for f in known})
        self._encoder = HistoryEncoder(spec, known)
        self._horizon = None if spec.outcome.is_time else horizon

        ends = visits.series_of(np.where(visits.are_entries(), visits.times, np.nan))
        stated = visits.stated_landmarks()
        everyone = Landmarks(np.arange(len(stated)), np.full(len(stated), np.inf))
        times = np.where(np.isnan(stated), ends.last_known(everyone)[0], stated)
        self._landmarks = Landmarks(everyone.patients, np.nan_to_num(times, nan=-np.inf))
        self._picked = np.flatnonzero(visits.are_in_scope())
        if not len(self._picked):
            raise cells.none_match(spec.where, "where")
        self.n_rows, self._rows = len(self._picked), visits.rows_at(self._landmarks)
        self._kept = [as_written(stored[name]).replace(ABSENT, None) for name in kept]
        self._last = {
            feature.name: visits.series[feature.name].last_known(self._landmarks)[0]
            for feature in self._encoder.features
            if not feature.history
        }
        self._faults: dict[int, list[Fault]] = {}
        for row, faults in sorted(cells.faults.items()):
            found = [Fault(where, f"in row {cells[ROW][row]}, {why}") for where, why in faults]
            self._faults.setdefault(visits.patients[row], []).extend(found)

    def warnings(self) -> Iterator[ForestWarning]:
        """Warn of the patients that are skipped, and of how the rows are read."""
        yield from (*self._warnings, *self._cells.warnings)
        if n_skipped := len(self._rows) - self.n_rows:
            text = f"{n_skipped:,} patients are skipped by the spec's [where]."
            yield ForestWarning("skipped_rows", text)

    def chunks(self, max_rows: int) -> Iterator[Patients]:
        """Read the patients in batches, in the order in which they first appear."""
        for start in range(0, self.n_rows, max_rows):
            yield self._patients(self._picked[start : start + max_rows])

    def _patients(self, patients: Integers) -> Patients:
        encoded, profiles, faults = [], [], {}
        for at, patient in enumerate(patients.tolist()):
            if patient in self._faults:
                faults[at] = self._faults[patient]
                continue
            try:
                encoded.append(self._encoder.encode_patient(profile := self._profile(patient)))
                profiles.append(profile)
            except InputError as error:
                faults[at] = error.faults
        at_rows = self._rows[patients]
        kept = [column.gather(at_rows) for column in self._kept]
        numbers = self._cells[ROW].gather(at_rows).to_numpy()
        return Patients(numbers, kept, np.array(encoded), faults, profiles)

    def _profile(self, patient: int) -> Profile:
        features, write = {}, self._encoder.clock.write
        as_of, entries = self._landmarks.times[patient].item(), dict[float, dict[str, Any]]()
        for feature in self._encoder.features:
            if not feature.history:
                features[feature.name] = feature.value(self._last[feature.name][patient].item())
                continue
            series = self._visits.series[feature.name]
            _, times, values = series.take(
                slice(*series.patients.searchsorted([patient, patient + 1]))
            )
            for time, value in zip(times.tolist(), values.tolist(), strict=True):
                if time <= as_of:
                    entries.setdefault(time, {TIME: write(time)})[feature.name] = feature.value(
                        value
                    )
        return Profile(
            features, [*entries.values()], self._horizon, write(as_of) if entries else None
        )
