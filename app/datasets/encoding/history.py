"""The encoder of a model with [history], which predicts from a patient's series at a landmark."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from app.datasets.contents import Dataset, Forecasting
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.encoder import REFUSED_FEATURES, Encoder
from app.datasets.encoding.features import FEATURE_ENCODERS, NEVER_MISSING
from app.datasets.encoding.posted_records import PostedRecords
from app.datasets.encoding.profiles import MAX_HISTORY, Features, Profile
from app.datasets.encoding.records import Records, RefusedValueError
from app.datasets.encoding.series import AGE, Clock, SeriesEncoder, elapsed, summaries_of
from app.datasets.summaries import Feature
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError, listed, suggestion
from app.specs.history_spec import HORIZON, TIME
from app.specs.spec import Spec
from app.tables.names import level_key
from app.tables.results import format_number
from engine.data import Landmarks, Series
from engine.kernels import Floats
from engine.warnings import ForestWarning

_ONE_PATIENT = np.zeros(MAX_HISTORY, np.int64)
_FROM_THE_LAST_RESULT = ForestWarning(
    "late_entry",
    "For some patients, `as_of` is after the last result. The times in this report run from that "
    "result, and such a patient is at risk only from `as_of`. So its thresholds are not the ones "
    "that were served, which run from `as_of`.",
)
_EXAMPLE_DAY = 19_723.0  # 2024-01-01


def encoder_for(spec: Spec, columns: Sequence[Feature]) -> Encoder:
    """The encoder of a trained model."""
    return HistoryEncoder(spec, columns) if spec.history else Encoder(spec, columns)


class _History(NamedTuple):
    series: dict[str, Series]
    landmark: float
    gap: float  # from the landmark to `as_of`


class HistoryEncoder(Encoder):
    """A row holds each feature as last known, then the summaries, and last a time.

    That time is the horizon. For a time to an event it is the gap since the landmark, which is
    known to be free of the event, and which the forest does not split on.
    """

    def __init__(self, spec: Spec, columns: Sequence[Feature]) -> None:
        super().__init__(spec, columns)
        assert spec.history is not None
        self.history, self.clock, summaries = spec.history, Clock(spec.history), summaries_of(spec)
        self.owners += [summary.owner for summary in summaries]
        self.width = len(self.owners) + self.outcome.is_time
        self._series = {f.name: SeriesEncoder(spec, f) for f in self.features if f.history}
        self._read_entry = {
            f.name: FEATURE_ENCODERS[f.type](f.name, spec.features[f.name], f.levels or ()).encode
            for f in self.features
            if f.history
        }
        self._by_name = {feature.name: feature for feature in self.features}
        self._encoders = {n: e for n, e in self._encoders.items() if n not in self._series}
        self._plain_columns = [self.owners.index(name) for name in self._encoders]
        self._time_feature = spec.time_feature()
        for j, summary in enumerate(summaries, len(self.features)):
            if summary.kind not in (AGE, ""):
                self._lows[j], self._highs[j] = -math.inf, math.inf

    def encode_landmarks(
        self, series: Mapping[str, Series], landmarks: Landmarks, horizons: Floats
    ) -> Floats:
        """Encode a row for each landmark. The columns of features without a series are left NaN."""
        X = np.full((len(horizons), self.width), np.nan)
        X[:, -1] = horizons
        ahead = np.zeros(len(horizons)) if self.outcome.is_time else horizons
        for name, results in series.items():
            if name in self._series:
                self._series[name].fill(X, results, landmarks, ahead)
            else:
                X[:, self.owners.index(name)] = results.last_known(landmarks)[0]
        return X

    def encode_patient(self, features: Features) -> list[float]:
        """Encode one request's row. Raises `InputError` with all of the patient's faults."""
        profile, faults, implied = _as_profile(features), [], {}
        try:
            history = self._read_history(profile)
            if self._time_feature:
                implied[self._time_feature] = self.clock.write(history.landmark)
            time = self._last_column(profile.horizon, history.gap)
        except InputError as error:
            faults += error.faults
        try:
            values = self._encode_values(implied | profile)
        except InputError as error:
            faults = error.faults + faults
        if faults:
            raise InputError(REFUSED_FEATURES, faults)
        landmark = Landmarks(_ONE_PATIENT[:1], np.array([history.landmark]))
        row: list[float] = self.encode_landmarks(history.series, landmark, np.array([time]))[
            0
        ].tolist()
        for j, value in zip(self._plain_columns, values, strict=True):
            row[j] = value
        return row

    def unknown_features(self, features: Features) -> Iterator[Fault]:
        """A fault for each name that does not belong among a request's `features`."""
        for name in filter(features.__contains__, self._series):
            yield Fault(f"features.{name}", "send its results in `history`, each with its `time`.")
        yield from super().unknown_features({n: None for n in features if n not in self._series})

    def why_not_horizon(self, horizon: float | None, gap: float = 0) -> str | None:
        """Why a horizon cannot be answered, if it cannot. ``gap`` is the age of the last entry."""
        (least, most), trained = self.history.horizon or (0, math.inf), self.history.horizon_text()
        if horizon is None:
            return f"say how far ahead to predict. The model was trained for {trained}."
        if horizon < 0 or horizon + gap == 0:
            return "it must lie ahead of the last entry and of `as_of`."
        if least <= (total := elapsed(-gap, horizon)) <= most:
            return None
        asked = format_number(horizon)
        if gap:
            asked = (
                f"the last entry is {format_number(gap)} before `as_of`, so this asks for "
                f"{format_number(total)} ahead of it, which"
            )
        return f"{asked} is outside the {trained} that the model was trained for."

    def typical_patient(self) -> Profile:
        """A patient with the cohort's medians and commonest levels, all from one visit."""
        typical = dict(super().typical_patient())
        entry = {name: typical.pop(name) for name in self._series}
        time = typical.get(
            self._time_feature or "", self.clock.write(_EXAMPLE_DAY * bool(self.history.dates))
        )
        horizon = None if self.outcome.is_time else self.summaries[-1].typical_number()
        return Profile(typical, [{TIME: time, **entry}], horizon)

    def with_value(self, patient: Features, name: str, value: Any) -> Profile:
        """The same patient, with another horizon, value of a feature, or last result of one."""
        profile = _as_profile(patient)
        if name == HORIZON:
            return profile.but(horizon=value)
        if name not in self._series:
            return Profile({**profile, name: value}, **profile.given())
        history = self._read_history(profile, must_have_all=False)
        times = history.series[name].times
        last = times[-1].item() if len(times) else history.landmark
        entries = [
            {**entry, name: None} if self.clock.read(entry[TIME]) == last else entry
            for entry in profile.history or ()
        ]
        return profile.but(history=[*entries, {TIME: self.clock.write(last), name: value}])

    def encode_reference(self, patient: Features, reference: Features | None) -> list[float]:
        """Encode the row that a patient is compared with, which has the patient's own horizon.

        A history feature that the reference names is one result at the patient's landmark.
        Any other keeps the patient's series.
        """
        profile = _as_profile(patient)
        given = dict(super().typical_patient() if reference is None else reference)
        results = {name: given.pop(name) for name in self._series if name in given}
        time = self.clock.write(self._read_history(profile).landmark)
        kept = [entry | dict.fromkeys(results) for entry in map(dict, profile.history or ())]
        entries = [{TIME: time, **results}, *kept[: MAX_HISTORY - 1]] if results else kept
        as_of = profile.as_of if profile.as_of is not None else time
        try:
            return self.encode_patient(Profile(given, entries, profile.horizon, as_of))
        except InputError as error:
            faults = [Fault(at.replace("history.0", "features"), why) for at, why in error.faults]
            raise InputError(error.summary, faults) from None

    def encode_features(self, records: Records) -> Floats:
        """Encode posted patients, each of whom has a history of their own."""
        assert isinstance(records, PostedRecords)
        X = np.full((len(records), self.width), np.nan)
        for row, profile in enumerate(records.profiles()):
            try:
                X[row] = self.encode_patient(profile)
            except InputError as error:
                records.refuse_patient(row, error.faults)
        return X

    def encode_dataset(self, records: Records, baselines: Baselines, sha256: str) -> Dataset:
        """Encode posted results. A time to an event is sent from `as_of`, which is a late entry."""
        dataset = super().encode_dataset(records, baselines, sha256)
        X, observed = dataset.X, replace(dataset.observations, are_landmarks=True)
        dataset = replace(dataset, observations=observed, summaries=self.summaries)
        if not self.outcome.is_time:
            forecasting = Forecasting(X[:, -1], self._last_results(X))
            return replace(dataset, forecasting=forecasting)
        gaps = X[:, -1]
        lower, upper = observed.lower + gaps, observed.upper + gaps
        observed = replace(observed, lower=lower, upper=upper, are_landmark_times=True)
        observed = observed.with_entries(gaps)
        warnings = [*dataset.warnings, *[_FROM_THE_LAST_RESULT] * bool(gaps.any())]
        return replace(dataset, X=X[:, :-1], observations=observed, warnings=warnings)

    def _last_results(self, X: Floats) -> Floats:
        if (name := self.spec.outcome_feature()) is None:
            return np.full(len(X), np.nan)
        values, levels = X[:, self.owners.index(name)], self.spec.outcome.levels
        if not levels:
            return values
        feature, positions = self._by_name[name], {level_key(t): at for at, t in enumerate(levels)}
        decoded = (level_key(str(feature.value(value))) for value in values.tolist())
        return np.array([positions.get(key, np.nan) for key in decoded], np.float64)

    def _last_column(self, horizon: float | None, gap: float) -> float:
        if self.outcome.is_time:
            if horizon is None:
                return gap
            reason = (
                "for a time to an event, give one horizon for the whole request, or thresholds."
            )
        else:
            least, most = self.history.horizon or (0, math.inf)
            horizon = least if horizon is None and least == most else horizon
            if not (reason := self.why_not_horizon(horizon, gap) or ""):
                return float(elapsed(-gap, horizon))
        raise InputError(REFUSED_FEATURES, [Fault(HORIZON, reason)])

    def _read_history(self, profile: Profile, *, must_have_all: bool = True) -> _History:
        entries = profile.history or ()
        if len(entries) > MAX_HISTORY:
            raise _refused(f"there are {len(entries):,} entries, and the limit is {MAX_HISTORY:,}.")
        try:
            as_of = math.inf if profile.as_of is None else self.clock.read(profile.as_of)
        except RefusedValueError as error:
            raise InputError(REFUSED_FEATURES, [Fault("as_of", str(error))]) from None
        table = self._read_entries(entries, as_of)
        times, patients = table[0], _ONE_PATIENT[: table.shape[1]]
        series = {
            name: Series.of(patients, times, values, are_levels=bool(self._by_name[name].levels))
            for name, values in zip(self._series, table[1:], strict=True)
        }
        by = "" if profile.as_of is None else " at or before `as_of`"
        if not (ends := [each.times.item(-1) for each in series.values() if len(each.times)]):
            raise _refused(f"it needs an entry{by} with a result of {listed([*self._series])}.")
        for name, results in series.items():
            if must_have_all and not (len(results.times) or self._by_name[name].nullable):
                raise _refused(f"it has no result of {name}{by}: {NEVER_MISSING}")
        as_of = times.max().item() if profile.as_of is None else as_of
        if self.history.landmark_column:
            return _History(series, as_of, 0.0)
        return _History(series, max(ends), float(elapsed(max(ends), as_of)))

    def _read_entries(self, entries: Sequence[Features], as_of: float) -> Floats:
        """(1 + history features, entries): the times and the values of the entries up to a time."""
        cells, faults = [], list[Fault]()
        texts: dict[tuple[str, str], float] = {}  # Such as "<50", which is slow to read and recurs.
        read_time, readers = self.clock.read, self._read_entry.items()
        for at, entry in enumerate(entries):
            name = TIME
            try:
                if (time := read_time(entry.get(TIME))) > as_of:
                    continue
                cells.append(time)
                n_named = 1
                for name, read in readers:
                    value = entry.get(name)
                    if type(value) is not str:
                        cells.append(math.nan if value is None else read(value))
                    elif (name, value) in texts:
                        cells.append(texts[name, value])
                    else:
                        cells.append(texts.setdefault((name, value), read(value)))
                    n_named += name in entry
                if n_named < len(entry):
                    name = next(key for key in entry if key != TIME and key not in self._series)
                    raise RefusedValueError(self._why_not_in_entry(name))
            except RefusedValueError as error:
                faults.append(Fault(f"history.{at}.{name[:200]}", str(error)))
                if len(faults) == MAX_FAULTS_SHOWN:
                    break
        if faults:
            raise InputError(REFUSED_FEATURES, faults)
        return np.array(cells, np.float64).reshape(-1, 1 + len(self._series)).T

    def _why_not_in_entry(self, name: str) -> str:
        if name in self._encoders:
            return "this feature has no history. Send its latest value in `features`."
        return f"the model has no such history feature.{suggestion(name, self._series)}"


def _as_profile(features: Features) -> Profile:
    return features if isinstance(features, Profile) else Profile(features)


def _refused(reason: str) -> InputError:
    return InputError(REFUSED_FEATURES, [Fault("history", reason)])
