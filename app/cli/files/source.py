"""The source of a file's predictions: one version, local or remote, and one question for it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from app.datasets.encoding.history import encoder_for
from app.datasets.encoding.profiles import Profile
from app.datasets.patient_files import Patients
from app.datasets.summaries import Feature
from app.models.prediction_arrays import PredictionArrays
from app.specs.spec import Spec

Entry = Mapping[str, Any]
"""A prediction, as the API gives it."""


class Source(NamedTuple):
    """A version whose two functions predict encoded rows. Any number of threads may call them."""

    spec: Spec
    is_censored: bool
    columns: Sequence[Feature]
    predictions: Callable[[Patients], Sequence[Entry]]
    arrays: Callable[[Patients], PredictionArrays]
    n_threads: int
    example: Entry  # with its arrays, it shows writers their columns
    example_arrays: PredictionArrays


def typical_patient(spec: Spec, columns: Sequence[Feature]) -> Patients:
    """A patient whom any version can predict."""
    encoder = encoder_for(spec, columns)
    patient = encoder.typical_patient()
    X = np.array([encoder.encode_reference(patient, None)])
    return Patients(
        np.zeros(1, np.int64), [], X, {}, [patient] if isinstance(patient, Profile) else ()
    )
