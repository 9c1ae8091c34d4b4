"""A table of visits, read as a series for each feature and the landmarks at which to predict."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from app.datasets.cells import Cells
from app.datasets.encoding.encoder import encode_patients
from app.datasets.encoding.features import FEATURE_ENCODERS, DateFeature
from app.datasets.encoding.measurements import read_results
from app.errors import quoted
from app.specs.spec import FeatureSpec, Spec
from app.tables.names import name_key
from app.tables.results import ABSENT, MISSING_TEXTS, Kind, same_unit
from app.tables.vocabulary import Vocabulary
from engine.data import Landmarks, Series
from engine.kernels import Booleans, Floats, Integers
from engine.warnings import ForestWarning

_LARGEST_TIME = 1e300


def blank_other_tests(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """Keep in each history feature's column only the rows that its `where` picks."""
    frame = frame.with_columns(pl.col(pl.String).replace(ABSENT, ""))
    cells = Cells(frame, "")
    return frame.with_columns(
        pl.when(pl.Series(cells.matches(series.where)))
        .then(frame[name])
        .otherwise(pl.lit(""))
        .alias(name)
        for name, feature in spec.features.items()
        if (series := feature.history) and series.where
    )


def unit_column_of(spec: Spec, name: str) -> str:
    """The column of a history feature's units, if it shares the outcome's columns; or ""."""
    is_shared = spec.features[name].history and name_key(spec.source_of(name)) == name_key(
        spec.outcome.column
    )
    return (
        spec.outcome.unit_column or ""
        if is_shared and spec.features[name].type == "numeric"
        else ""
    )


class Visits:
    """The rows of a table, each with its patient and time. Bad values are recorded in the cells."""

    def __init__(self, spec: Spec, cells: Cells, levels: Mapping[str, Sequence[str]]) -> None:
        """``levels`` are those of the categorical features."""
        assert spec.history is not None
        self._spec, self._history, self._cells = spec, spec.history, cells
        self.patients = encode_patients(cells).astype(np.int64)
        self.times = self._read_times(spec.history.time_column)
        self.series = {
            name: self._read_series(name, feature, levels.get(name, ()))
            for name, feature in spec.features.items()
        }
        if n_undated := np.sum(np.isnan(self.times) & ~cells.is_refused):
            column = quoted(spec.history.time_column)
            message = f"{n_undated:,} rows have no time in {column}, so their results are left out."
            cells.warn(ForestWarning("dropped_results", message))

    def landmarks(self) -> Landmarks:
        """The landmarks of training: one for each patient, or each time with a new result."""
        measured = [self.series[name] for name in self._spec.history_features()]
        patients, times, _ = map(np.concatenate, zip(*measured, strict=True))
        visits = Series.of(patients, times, times, are_levels=False)
        found = Landmarks(visits.patients, visits.times)
        if self._history.landmark_column:
            stated = self.stated_landmarks()
            found = Landmarks(np.arange(len(stated)), stated)
            found = found.take(~np.isnan(visits.last_known(found)[0]))
        return found.take(self.are_in_scope()[found.patients])

    def stated_landmarks(self) -> Floats:
        """(patients,): the times in `landmark_column`, or NaN. A patient may have only one."""
        found, column = np.full(self.patients.max() + 1, np.nan), self._history.landmark_column
        if column and column in self._cells:
            times = self._read_times(column)
            rows = np.flatnonzero(~np.isnan(times))[::-1]
            found[self.patients[rows]] = times[rows]
            reason = "an earlier row of this patient has another landmark, and each has only one."
            self._cells.refuse(column, np.abs(times - found[self.patients]) > 0, reason)
        return found

    def are_in_scope(self) -> Booleans:
        """(patients,): who has a row that `where` picks, but for its choice of a test."""
        features = self._spec.features.values()
        tests = {column for f in features if f.history for column in f.history.where}
        where = {
            column: wanted for column, wanted in self._spec.where.items() if column not in tests
        }
        return np.bincount(self.patients, self._cells.matches(where)) > 0

    def are_entries(self) -> Booleans:
        """(rows,): those that a request would send in `history`, with or without a result."""
        features = self._spec.features.values()
        picked = [self._cells.matches(f.history.where) for f in features if f.history]
        return np.asarray(np.logical_or.reduce(picked) & ~np.isnan(self.times))

    def series_of(self, values: Floats, *, are_levels: bool = True) -> Series:
        """The series of some values, of which there is one for each row."""
        values = np.where(np.isnan(self.times), np.nan, values)
        return Series.of(self.patients, self.times, values, are_levels=are_levels)

    def rows_at(self, landmarks: Landmarks) -> Integers:
        """A row of each landmark's patient: one at the latest time by then, or else their first."""
        rows = self.series_of(np.arange(len(self.times), dtype=np.float64)).last_known(landmarks)[0]
        firsts = np.unique(self.patients, return_index=True)[1][landmarks.patients]
        return np.where(np.isnan(rows), firsts, rows).astype(np.int64)

    def _read_series(self, name: str, feature: FeatureSpec, levels: Sequence[str]) -> Series:
        values = FEATURE_ENCODERS[feature.type](name, feature, levels).encode_column(self._cells)
        if feature.unit and (column := unit_column_of(self._spec, name)) in self._cells:
            texts, index = self._cells.distinct(column)
            is_other = np.array(
                [not (t.lower() in MISSING_TEXTS or same_unit(t, feature.unit)) for t in texts]
            )
            reason = f"{name} is in {quoted(feature.unit)}, not $value. Convert this result."
            self._cells.refuse_quoting(column, is_other[index] & ~np.isnan(values), reason)
        if feature.baseline is None:
            return self.series_of(values, are_levels=feature.type != "numeric")
        series = self.series_of(np.where(self._cells.matches(feature.baseline), values, np.nan))
        return series.take(np.diff(series.patients, prepend=-1) > 0)

    def _read_times(self, column: str) -> Floats:
        if self._history.dates:
            dates = FeatureSpec(type="date", date_order=self._history.date_order)
            return DateFeature(column, dates).encode_column(self._cells)
        times, kinds = read_results(self._cells, column, Vocabulary(None), key="")
        is_bad = ~np.isin(kinds, (Kind.EXACT.value, Kind.MISSING.value))
        is_bad |= np.abs(times) >= _LARGEST_TIME
        self._cells.refuse_quoting(column, is_bad, "$value is not a time.")
        return np.where(is_bad, np.nan, times + 0.0)
