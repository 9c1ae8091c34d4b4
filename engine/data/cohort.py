"""Training data, checked and coded once for any number of forests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from engine.data.estimators import CdfEstimator, estimator_for
from engine.data.features import Codes, Features, describe_features, to_codes, to_keys
from engine.data.observations import Observations
from engine.data.outcome import Outcome, sort_outcome
from engine.data.parameters import Parameters
from engine.data.sampling import Sampling, number_patients
from engine.errors import ForestError
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers, frozen, row_dtype


@dataclass(frozen=True, eq=False)
class Cohort:
    """Training rows in the order of their results."""

    features: Features
    outcome: Outcome
    codes: Codes
    keys: Integers  # (rows, features)
    patient_of_row: Indices  # (rows,)
    given_index: Integers  # (rows,) where each row stood in the caller's arrays
    observations: Observations  # in the caller's order

    @property
    def n_patients(self) -> int:
        """The number of patients; without ids, each row is one."""
        return int(self.patient_of_row.max()) + 1

    @cached_property
    def row_of_given(self) -> Integers:
        """The inverse of `given_index`."""
        return np.argsort(self.given_index)

    @property
    def weight_of_row(self) -> Floats | None:
        """(rows,): the case weights, if there are any."""
        weights = self.observations.weights
        return None if weights is None else weights[self.given_index]

    def observed(self, rows: Integers | Booleans) -> Observations:
        """The observations of some rows, which are in the cohort's order."""
        return self.observations[self.given_index[rows]]

    @cached_property
    def estimator(self) -> CdfEstimator:
        """The estimator that suits the outcome's censoring."""
        return estimator_for(self.outcome)


def prepare_cohort(
    X: ArrayLike,
    observed: Observations,
    categorical: Sequence[int] = (),
    optional: Sequence[int] = (),
) -> Cohort:
    """Sort and rank training data, whose features are numbers already."""
    matrix = np.array(X, dtype=np.float64, order="C")
    if len(matrix) != len(observed):
        raise ForestError(f"X has {len(matrix)} rows, but y has {len(observed)}.")
    outcome, order = sort_outcome(observed)
    features = describe_features(matrix, categorical, optional)
    keys, codes = to_keys(matrix, features)[order], to_codes(matrix[order], features)
    patients = number_patients(observed.patients, len(order))[order]
    return Cohort(features, outcome, codes, keys, patients, order, observed)


def subset(cohort: Cohort, is_kept: Booleans) -> Cohort:
    """Select some of a cohort's rows. All levels stay known, so any row can be predicted."""
    given = np.sort(cohort.given_index[is_kept])
    return _rebuilt(cohort, cohort.row_of_given[given], cohort.observations[given])


def with_outcome(cohort: Cohort, observed: Observations) -> Cohort:
    """Replace the cohort's observations by others, which are in the caller's order."""
    return _rebuilt(cohort, cohort.row_of_given, observed)


def with_feature(cohort: Cohort, values: Floats) -> Cohort:
    """Add a numeric feature to split on. `features` still describes only the original ones."""
    feature = describe_features(values[:, None], ())
    added, codes = to_codes(values[:, None], feature), cohort.codes
    codes = Codes(
        np.vstack([codes.by_feature, added.by_feature]),
        np.hstack([codes.by_row, added.by_row]),
        np.append(codes.values, added.values),
        np.append(codes.value_starts, len(codes.values) + len(added.values)),
        np.append(codes.is_categorical, False),
    )
    keys = np.hstack([cohort.keys, to_keys(values[:, None], feature)])
    return replace(cohort, codes=frozen(codes), keys=keys)


def without_codes(cohort: Cohort) -> Cohort:
    """Drop the codes, which are needed only to grow trees and to fit a guide."""
    by_row = np.empty((0, cohort.keys.shape[1]), cohort.codes.by_row.dtype)
    return replace(cohort, codes=cohort.codes._replace(by_feature=by_row.T, by_row=by_row))


def without_features(cohort: Cohort) -> Cohort:
    """Drop the keys too, and keep only the rows' order, patients and results."""
    return replace(without_codes(cohort), keys=np.empty((len(cohort.keys), 0), cohort.keys.dtype))


def _rebuilt(cohort: Cohort, rows: Integers, observed: Observations) -> Cohort:
    outcome, order = sort_outcome(observed)
    by_row = cohort.codes.by_row[rows[order]]
    # Codes are ranks among all the cohort's values, so a few rows may need wide ones.
    narrow = row_dtype(len(rows))
    by_row = by_row.astype(narrow) if by_row.max() <= np.iinfo(narrow).max else by_row
    codes = frozen(cohort.codes._replace(by_feature=by_row.T.copy(), by_row=by_row))
    keys, patients = cohort.keys[rows[order]], number_patients(observed.patients, len(rows))[order]
    return Cohort(cohort.features, outcome, codes, keys, patients, order, observed)


def plan_sampling(cohort: Cohort, parameters: Parameters) -> Sampling:
    """Decide how the trees of this forest sample their patients."""
    return Sampling(
        seed=int(parameters.random_state),
        patient_of_row=cohort.patient_of_row,
        n_patients=cohort.n_patients,
        n_drawn=parameters.patients_drawn(cohort.n_patients),
        with_replacement=parameters.bootstrap,
        is_honest=parameters.honest,
    )
