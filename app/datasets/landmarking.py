"""Landmarking: pair what was known at each landmark with a later outcome (van Houwelingen 2007)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app.datasets.cells import Cells
from app.datasets.contents import Dataset, Forecasting
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.encoder import Encoder
from app.datasets.encoding.features import NEVER_MISSING
from app.datasets.encoding.history import HistoryEncoder
from app.datasets.encoding.series import elapsed
from app.datasets.file_features import learn_levels
from app.datasets.history_features import learn_columns
from app.datasets.summaries import Feature
from app.datasets.visits import Visits
from app.errors import InputError, listed, quoted
from app.specs.spec import Spec
from app.tables.dates import read_date
from engine.data import Landmarks, Observations, number_patients
from engine.kernels import Floats, Integers
from engine.warnings import ForestWarning

_ORIGIN, _FIRST_DAY = "\0origin", "1900-01-01"
_TOLERANCE = 5e-10  # half of what `elapsed` rounds to


class _Pairs(NamedTuple):
    """What follows each landmark."""

    outcomes: Integers  # an index into the results, or one of the two below
    observed: Observations  # of the landmarks that have an outcome
    forecasting: Forecasting | None = None


_NO_RESULT, _AFTER_THE_EVENT = -1, -2


class LandmarkData:
    """A table of visits, as a dataset with a row for each landmark that has an outcome."""

    def __init__(self, spec: Spec, cells: Cells, known: Sequence[Feature], sha256: str) -> None:
        """``known`` are a trained model's columns. Without them, the columns are learnt."""
        categorical = spec.features_of("categorical")
        levels = {f.name: f.levels or [] for f in known} or {
            name: learn_levels(cells, name, spec.features[name]) for name in categorical
        }
        cells.raise_faults()
        # A new level is refused only where it is the last known at a landmark that is used.
        lenient = {n: spec.features[n].model_copy(update={"optional": True}) for n in categorical}
        features = spec.features | lenient
        self._visits = visits = Visits(
            spec.model_copy(update={"features": features}), cells, levels
        )
        landmarks = visits.landmarks()
        cells.raise_faults()
        self.results = _read_results(spec, cells, sha256, is_new=not known)
        """The rows that have a result, without features."""
        outcome = spec.outcome.model_copy(update={"unit": self.results.spec.outcome.unit})
        spec = spec.model_copy(update={"outcome": outcome})
        pair = _pair_with_events if spec.outcome.is_time else _pair_with_results
        outcomes, observed, forecasting = pair(spec, visits, self.results, landmarks, cells)
        self._used, self._unused = (
            landmarks.take(outcomes >= 0),
            landmarks.take(outcomes == _NO_RESULT),
        )
        if not len(observed):
            raise _no_landmarks(spec, cells.name, len(landmarks.times))

        horizons = forecasting.horizons if forecasting else np.zeros(len(observed))
        series = visits.series
        if not known:
            known, series = learn_columns(spec, series, levels, self._used, horizons, cells)
        encoder = HistoryEncoder(spec, known)
        X, rows = encoder.encode_landmarks(series, self._used, horizons), visits.rows_at(self._used)
        _refuse_unknown(encoder.features, X, rows, cells)
        patients = number_patients(self._used.patients, len(X))
        observed = replace(observed, patients=patients, are_landmarks=True)
        observed = observed if observed.weights is None else observed.with_weights(observed.weights)
        counts = encoder.count(X, observed) | {
            "patients": int(patients.max()) + 1,
            "rows_without_outcome": 0,
            "rows_not_picked": 0,
            "landmarks": len(X) + len(self._unused.times),
            "patients_not_used": int(visits.are_in_scope().sum() - patients.max()) - 1,
        }
        self.dataset = Dataset(
            X[:, : len(known)],
            observed,
            rows,
            encoder.features,
            {},
            self.results.summary.model_copy(update=counts),
            [*cells.warnings, *self.results.warnings, *encoder.new_levels(X)],
            spec,
            summaries=encoder.summaries,
            forecasting=forecasting,
        )

    def last_known(self, values: Floats) -> tuple[Floats, Floats]:
        """A column's last value at the landmarks that have an outcome, and at those without."""
        series = self._visits.series_of(values)
        return series.last_known(self._used)[0], series.last_known(self._unused)[0]


def _read_results(spec: Spec, cells: Cells, sha256: str, *, is_new: bool) -> Dataset:
    """Read the outcome's rows. Dates of events are read as the days since a fixed early day."""
    outcome, own = spec.outcome, Cells(cells.frame, cells.name, cells.id_column)
    own.notation = cells.notation
    if outcome.is_time and spec.history and spec.history.dates:
        own.substitute(_ORIGIN, [_FIRST_DAY], np.zeros(len(own), np.int64))
        dated = {"start_column": _ORIGIN, "date_order": spec.history.date_order}
        outcome = outcome.model_copy(update=dated)
    spec = spec.model_copy(update={"outcome": outcome, "features": {}})
    encoder = Encoder(spec, [])
    if is_new:
        encoder.outcome.check_trainable(own)
    return encoder.encode_dataset(own, Baselines(spec, own), sha256)


def _pair_with_results(
    spec: Spec, visits: Visits, results: Dataset, landmarks: Landmarks, cells: Cells
) -> _Pairs:
    """The outcome is the first result within the horizon; of several at one time, the median."""
    assert spec.history
    least, most = spec.history.horizon or (0, np.inf)
    order = np.argsort(results.observations.sort_keys, kind="stable")
    ranks = np.full(len(visits.times), np.nan)
    ranks[results.rows[order]] = np.arange(len(order))
    series = visits.series_of(ranks)
    too_early = np.nextafter(landmarks.times + least - _TOLERANCE, -np.inf)
    first = series.first_after(landmarks._replace(times=np.maximum(too_early, landmarks.times)))
    is_paired = first >= 0
    horizons = elapsed(landmarks.times[is_paired], series.times[first[is_paired]])
    is_paired[is_paired] = is_near = horizons <= most
    outcomes = np.full(len(first), _NO_RESULT)
    outcomes[is_paired] = order[series.values[first[is_paired]].astype(np.int64)]
    values = results.observations.values[order][series.values.astype(np.int64)]
    last = series._replace(values=values).last_known(landmarks.take(is_paired))[0]
    observed = results.observations[outcomes[is_paired]]
    return _Pairs(outcomes, observed, Forecasting(horizons[is_near], last))


def _pair_with_events(
    spec: Spec, visits: Visits, results: Dataset, landmarks: Landmarks, cells: Cells
) -> _Pairs:
    """A patient's follow-up ends at their first event, or else at the last time without one."""
    observed, patients = results.observations, visits.patients[results.rows]
    if np.isinf(observed.lower).any():
        raise InputError(f"{cells.name} has left-censored times, which [history] does not allow.")
    has_dates = bool(spec.history and spec.history.dates)
    times, has_event = observed.values + has_dates * read_date(_FIRST_DAY, None), observed.is_exact
    causes = np.zeros(len(times)) if observed.causes is None else observed.causes
    order = np.lexsort((causes, np.where(has_event, times, -times), ~has_event, patients))
    followed, firsts = np.unique(patients[order], return_index=True)
    ends = np.full(visits.patients.max() + 1, _NO_RESULT)
    ends[followed] = order[firsts]
    if n_repeated := len(np.unique(patients[has_event & (times > times[ends[patients]])])):
        message = (
            f"{n_repeated:,} patients have an event at more than one time in "
            f"{quoted(spec.outcome.column)}. Only each one's first is used."
        )
        cells.warn(ForestWarning("recurrent_events", message))
    outcomes = ends[landmarks.patients]
    if not len(times):
        return _Pairs(outcomes, observed)
    ahead = elapsed(landmarks.times, times[outcomes])
    is_over = (outcomes >= 0) & (ahead <= 0)
    outcomes[is_over] = np.where(has_event[outcomes[is_over]], _AFTER_THE_EVENT, _NO_RESULT)
    observed, ahead = observed[outcomes[outcomes >= 0]], ahead[outcomes >= 0]
    upper = np.where(observed.is_exact, ahead, np.inf)
    return _Pairs(outcomes, replace(observed, lower=ahead, upper=upper, are_landmark_times=True))


def _no_landmarks(spec: Spec, file_name: str, n_landmarks: int) -> InputError:
    assert spec.history
    if not n_landmarks:
        by = " by their landmark" * bool(spec.history.landmark_column)
        features = listed(spec.history_features())
        return InputError(f"No patient in {file_name} has a dated result of {features}{by}.")
    column, clock = quoted(spec.outcome.column), quoted(spec.history.time_column)
    later = f"a result in {column} {spec.history.horizon_text()} later. The horizon must be in"
    if spec.outcome.is_time:
        later = f"a later time in {column}. That must be on the clock, and in"
    return InputError(
        f"None of the {n_landmarks:,} landmarks in {file_name} has {later} the unit of {clock}."
    )


def _refuse_unknown(features: Sequence[Feature], X: Floats, rows: Integers, cells: Cells) -> None:
    """Refuse the landmarks at which a trained model lacks a value, or meets a new level."""
    for feature, values in zip(features, X.T, strict=False):
        new = f"by this visit it has none of the known levels: {listed(feature.levels or ())}."
        for is_bad, reason in [
            (np.isnan(values) & (not feature.nullable), f"by this visit {NEVER_MISSING}"),
            (
                (values == len(feature.levels or ()))
                & bool(feature.levels and not feature.optional),
                new,
            ),
        ]:
            cells.refuse(feature.name, np.bincount(rows[is_bad], minlength=len(cells)), reason)
    cells.raise_faults()
