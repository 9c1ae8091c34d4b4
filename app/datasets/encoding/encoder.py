"""The encoder, through which files, requests and posted results all pass.

It is made of a version's spec and features, so it is stored with the version.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np

from app.datasets.contents import Dataset
from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.features import FEATURE_ENCODERS, FeatureEncoder
from app.datasets.encoding.measurements import NumericOutcome, read_results
from app.datasets.encoding.outcomes import OrdinalOutcome, OutcomeKind
from app.datasets.encoding.profiles import Features, Profile
from app.datasets.encoding.records import Records, RefusedValueError
from app.datasets.encoding.times import IntervalCensored, TimeToEvent
from app.datasets.summaries import FLOAT32_ERROR, DataSummary, Feature, LimitCount
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError, quoted, suggestion
from app.specs.outcome_spec import OutcomeSpec
from app.specs.spec import Spec
from app.tables.names import Levels
from app.tables.results import ABSENT, Kind
from app.tables.vocabulary import Vocabulary
from engine.data import Observations, hash_values, number_patients
from engine.kernels import Booleans, Floats, Indices
from engine.predicting import Flagged
from engine.warnings import ForestWarning

REFUSED_FEATURES = "Some features cannot be used."
NO_HISTORY = "this model was not trained with [history], so cannot use it."
_MAX_SUGGESTIONS, _MAX_LIMITS_LISTED = 5, 12


def outcome_kind(spec: OutcomeSpec) -> OutcomeKind:
    """The kind of outcome that a spec describes."""
    if spec.is_time:
        return IntervalCensored(spec) if spec.upper_column else TimeToEvent(spec)
    return OrdinalOutcome(spec) if spec.levels else NumericOutcome(spec)


class Encoder:
    """Turns raw values into the features and the observations of one model."""

    def __init__(self, spec: Spec, columns: Sequence[Feature]) -> None:
        """``columns`` are the features, and then any that the encoder derives from them."""
        self.spec, self.outcome, n_features = spec, outcome_kind(spec.outcome), len(spec.features)
        self.features, self.summaries = list(columns[:n_features]), columns[n_features:]
        self.owners = list(spec.features)
        """The name under which each column is shown to users."""
        self._encoders: dict[str, FeatureEncoder] = {}
        for f in self.features:
            make = FEATURE_ENCODERS[f.type]
            self._encoders[f.name] = make(f.name, spec.features[f.name], f.levels or (), f.nullable)
        ranges = [column.training_range or (-math.inf, math.inf) for column in columns]
        ends = np.reshape(ranges, (-1, 2))
        rounding = FLOAT32_ERROR * np.where(np.abs(ends) < 1e300, np.abs(ends), 0)
        self._lows, self._highs = (ends + rounding * [-1, 1]).T

    def encode_patient(self, features: Features) -> list[float]:
        """Encode one request's row. Raises `InputError` with all of the patient's faults."""
        if isinstance(features, Profile):
            raise InputError(REFUSED_FEATURES, [*self.unknown_features(features)])
        return self._encode_values(features)

    def _encode_values(self, features: Features) -> list[float]:
        row, faults = [], []
        for name, encoder in self._encoders.items():
            try:
                row.append(encoder.encode(features.get(name, ABSENT)))
            except RefusedValueError as error:
                faults.append(Fault(f"features.{name}", str(error)))
        if faults or not features.keys() <= self._encoders.keys():
            raise InputError(REFUSED_FEATURES, [*self.unknown_features(features), *faults])
        return row

    def typical_patient(self) -> Features:
        """A patient with the cohort's medians and commonest levels."""
        return {feature.name: feature.typical for feature in self.features}

    def with_value(self, patient: Features, name: str, value: Any) -> Features:
        """The same patient, with another value of one feature."""
        changed = copy(patient) if isinstance(patient, dict) else dict(patient)
        changed[name] = value
        return changed

    def encode_reference(self, patient: Features, reference: Features | None) -> list[float]:
        """Encode the row that a patient is compared with. By default, it is the typical one."""
        if reference is None:
            return [feature.typical_number() for feature in self.features]
        return self._encode_values(reference)

    def unknown_features(self, features: Features) -> Iterator[Fault]:
        """A fault for each name in a request that is none of the model's features."""
        for name in features.given() if isinstance(features, Profile) else ():
            yield Fault(name, NO_HISTORY)
        absent = [name for name in self._encoders if name not in features]
        unknown = [name for name in features if name not in self._encoders]
        for at, name in enumerate(unknown[:MAX_FAULTS_SHOWN]):
            hint = suggestion(name, absent) if at < _MAX_SUGGESTIONS else ""
            yield Fault(f"features.{name[:200]}", f"the model has no such feature.{hint}")

    def encode_features(self, records: Records) -> Floats:
        """Encode a (rows, features) matrix. Bad values are recorded in the records."""
        X = np.empty((len(records), len(self._encoders)))
        for j, encoder in enumerate(self._encoders.values()):
            X[:, j] = encoder.encode_column(records)
        return X

    def encode_dataset(self, records: Records, baselines: Baselines, sha256: str) -> Dataset:
        """Encode the picked rows that have a result. The others are dropped from the records."""
        n_read, picked = len(records), np.flatnonzero(is_picked := records.matches(self.spec.where))
        records.keep(is_picked)
        baselines.carry(records)
        results = self.outcome.encode(records)
        has_result = ~np.isnan(results.values)
        unit = self.outcome.settle_unit(records, has_result)
        # A row whose result was refused is still read, so that its other faults are reported too.
        weights = _weights(records, self.spec.weight_column, has_result)
        is_used = has_result & (weights != 0)
        records.keep(is_kept := is_used | records.is_refused)
        X, patients = self.encode_features(records), encode_patients(records)
        observed = self.outcome.observe(records, results[is_kept], patients)
        records.raise_faults()
        observed = observed.with_weights(weights[is_used]) if len(X) else observed
        summary = DataSummary(
            file=records.name,
            sha256=sha256,
            rows_read=n_read,
            rows_without_outcome=np.sum(~has_result),
            rows_without_weight=np.sum(has_result & ~is_used),
            rows_not_picked=n_read - len(picked),
            patients=len(np.bincount(patients)) if records.id_column else None,
            duplicated_rows=0 if records.id_column else _count_duplicates(X, observed),
            **self.count(X, observed),
        )
        # Numeric subgroups are left out, since their names would reveal patients' values.
        subgroups = {
            feature.name: Levels(
                np.where(X[:, j] < len(feature.levels), X[:, j], np.nan),
                feature.level_labels or feature.levels,
            )
            for j, feature in enumerate(self.features)
            if feature.levels and feature.name in self.spec.report.subgroups
        }
        rows = picked[is_used]
        warnings = [
            *self.outcome.warnings(records),
            *records.warnings,
            *baselines.warnings(rows),
            *self.new_levels(X),
        ]
        outcome = self.spec.outcome.model_copy(update={"unit": unit})
        spec = self.spec.model_copy(update={"outcome": outcome})
        return Dataset(X, observed, rows, self.features, subgroups, summary, warnings, spec)

    def count(self, X: Floats, observed: Observations) -> dict[str, Any]:
        """The fields of a `DataSummary` that describe the rows in use."""
        n_below, n_above = observed.count_censored()
        n_missing = zip(self.spec.features, np.isnan(X).sum(axis=0).tolist(), strict=False)
        causes = enumerate(self.spec.outcome.causes, 1)
        return {
            "rows_used": len(X),
            "missing": {name: count for name, count in n_missing if count},
            "limits": [] if self.outcome.is_time else _commonest_limits(observed),
            "rows_below": n_below,
            "rows_above": n_above,
            "rows_in_intervals": int(np.sum(~observed.is_exact)) - n_below - n_above,
            "rows_entering_late": 0
            if observed.entries is None
            else int(np.sum(observed.entries > 0)),
            "causes": {name: observed.count_events(k) for k, name in causes},
            "effective_rows": None if observed.weights is None else observed.effective_rows,
        }

    def new_levels(self, X: Floats) -> Iterator[ForestWarning]:
        """Warn of each feature that has levels that training did not see."""
        for feature, values in zip(self.features, X.T, strict=False):
            if feature.levels and (count := np.sum(values == len(feature.levels))):
                message = (
                    f"{count:,} of {len(X):,} rows have a level of {quoted(feature.name)} that "
                    "training did not see, so it is unknown for them. Was the column recoded?"
                )
                yield ForestWarning("feature_unknown", message, feature.name)

    def check_range(self, X: Floats) -> Flagged:
        """Flag the rows that have a value outside the training range."""
        is_outside = (self._lows > X) | (self._highs < X)

        def warnings_of(row: int) -> Iterator[ForestWarning]:
            for j in np.flatnonzero(is_outside[row]).tolist():
                feature = [*self.features, *self.summaries][j]
                low, high = (feature.shown(end, ".7g") for end in feature.training_range or ())
                message = (
                    f"{feature.label} is {feature.shown(X[row, j] + 0.0)}, outside the training "
                    f"range of {low} to {high}. It is treated as the nearest value inside."
                )
                yield ForestWarning("outside_training_range", message, self.owners[j])

        return Flagged(np.logical_or.reduce(is_outside, axis=1), warnings_of)


def _weights(records: Records, column: str | None, has_result: Booleans) -> Floats:
    if column is None or column not in records:
        return np.ones(len(records))
    weights, kinds = read_results(records, column, Vocabulary(None), key="")
    is_bad = has_result & ~records.is_refused & ~((weights >= 0) & (kinds == Kind.EXACT.value))
    records.refuse_quoting(column, is_bad, "a weight must be a number from 0 up, not $value.")
    if has_result.any() and not weights[has_result].any():
        records.refuse_column(column, "every weight is zero.")
    return weights


def encode_patients(records: Records) -> Indices:
    """Number each row's patient. A row without an id is refused."""
    if records.id_column is None:
        return number_patients(None, len(records))
    ids, patients = records.patients()
    if "" in ids:
        reason = "every row needs its patient's id."
        records.refuse(records.id_column, patients == ids.index(""), reason)
    return number_patients(patients, len(records))


def _count_duplicates(X: Floats, observed: Observations) -> int:
    hashes = np.sort(hash_values(np.column_stack([X, observed.lower, observed.upper])))
    return int(np.sum(hashes[1:] == hashes[:-1]))


def _commonest_limits(observed: Observations) -> list[LimitCount]:
    limits = observed.limits()
    commonest = sorted(limits, key=lambda limit: -limit.rows)[:_MAX_LIMITS_LISTED]
    return [LimitCount(**limit._asdict()) for limit in limits if limit in commonest]
