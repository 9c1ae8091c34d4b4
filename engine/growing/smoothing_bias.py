"""Whether an honest forest finds what its guide missed, and so smooths over some of it."""

import numpy as np

from engine.cpm.guide import Bias
from engine.kernels.dtypes import Floats, freeze
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag

_MOST_ROWS = 3000
_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_STANDARD_ERRORS = 2
_GREATEST_SHORTFALL = 1.0


def measure_bias(predictor: Predictor, out_of_bag: OutOfBag) -> Bias:
    """Regress where rows fell in the guide on where the forest expected them, out of bag.

    A slope clearly above zero shows that the guide is not the whole truth. One above one shows
    how much of each correction the forest's smoothing takes away.
    """
    cohort, guide = out_of_bag.cohort, predictor.forest.guide
    assert guide is not None
    rows = np.arange(0, len(cohort.keys), -(-len(cohort.keys) // _MOST_ROWS))
    lower, upper = guide.lower[rows, None], guide.upper[rows, None]
    observed = np.clip((_LEVELS - lower) / (upper - lower), 0, 1)
    usual = observed.mean(axis=0)

    def corrections(block: slice) -> Floats:
        predicted = predictor.distributions(*out_of_bag[cohort.given_index[rows[block]]])
        assert predicted.corrections is not None
        expected = predicted.corrections.at(np.tile(_LEVELS, (len(predicted), 1)))
        return np.where(predicted.is_empty[:, None], 0, expected - usual)

    expected = np.concatenate([*predictor.map_blocks(corrections, len(rows), n_jobs=1)])
    products = np.sum(expected * (observed - usual), axis=1)
    by_patient = np.bincount(cohort.patient_of_row[rows], products - products.mean())
    is_likely = products.sum() > _STANDARD_ERRORS * np.sqrt(np.sum(by_patient**2)) + 1e-9
    shortfall = products.sum() / np.sum(expected**2) - 1 if is_likely else 0.0
    bias = Bias(np.array([is_likely]), np.clip([shortfall], 0, _GREATEST_SHORTFALL))
    freeze(*bias)
    return bias
