"""Recalibration: fitting an increasing map of a model's CDFs to a new population.

The map is g(u) = Phi(h(inverse Phi(u))), and h is a quadratic spline whose slope is positive. If
the new CDFs are right, g is the distribution of the old PITs, so it is fitted to those by maximum
likelihood. A tie or a limit gives an interval of PITs. A penalty keeps h nearly straight, which is
a change of location and scale alone, unless the data show curvature.
"""

import numpy as np
import scipy  # Its submodules load on first use.
from scipy import special

from engine.assessment.calibration_tests import normal_scores
from engine.assessment.cluster_robust import ClusteredSample, patient_weights
from engine.assessment.held_out import score_new_rows
from engine.assessment.row_scores import RowScores, ScoringOptions
from engine.data.observations import Observations
from engine.data.sampling import assign_folds
from engine.kernels.dtypes import Floats, Integers
from engine.model.stored_forest import CdfMap
from engine.predicting.predictor import Predictor
from engine.predicting.recalibrated import RecalibratedPredictor

_KNOTS = np.arange(-2.0, 3.0)  # h's slope is linear between them, and constant beyond
# Standard deviations of the prior: of h(0), of a log slope, and of its change from knot to knot.
_SHIFT_SD, _SLOPE_SD, _BEND_SD = 2.0, 1.5, 0.2
_TABLE = np.linspace(-6, 6, 481)


def fit_map(pit: Floats, observed: Observations) -> CdfMap:
    """Fit the recalibration map to PIT intervals. Each patient counts once."""
    ends, weights = _spline_basis(normal_scores(pit)), patient_weights(observed)
    if observed.weights is not None or observed.are_landmarks:
        weights *= ClusteredSample(observed.patients, weights).effective_patients / weights.sum()
    bends = np.diff(np.eye(len(_KNOTS)), axis=0) / _BEND_SD
    of_slopes = bends.T @ bends + np.eye(len(_KNOTS)) / _SLOPE_SD**2 / len(_KNOTS)
    prior = scipy.linalg.block_diag(_SHIFT_SD**-2, of_slopes)

    def loss(parameters: Floats) -> tuple[float, Floats]:
        slopes = np.exp(parameters[1:])
        latent = parameters[0] + ends @ slopes
        # In the thinner tail, so that no difference is lost to rounding.
        near, far = special.log_ndtr(np.where(latent[0] > 0, -latent, latent[::-1]))
        log_masses = near + np.log(-np.expm1(far - near))
        heights = np.exp(-(latent**2) / 2 - log_masses) / np.sqrt(2 * np.pi) * weights
        heights[0] *= -1
        gradient = np.append(heights.sum(), np.tensordot(heights, ends) * slopes)
        penalty = prior @ parameters
        return float(parameters @ penalty / 2 - weights @ log_masses), penalty - gradient

    bounds = [(-8.0, 8.0)] + [(-4.0, 4.0)] * len(_KNOTS)
    best = scipy.optimize.minimize(loss, np.zeros(len(prior)), jac=True, bounds=bounds).x
    after = special.ndtr(best[0] + _spline_basis(_TABLE) @ np.exp(best[1:]))
    return CdfMap(*(np.concatenate([[0], levels, [1]]) for levels in (special.ndtr(_TABLE), after)))


def cross_validate_map(
    predictor: Predictor,
    keys: Integers,
    observed: Observations,
    pit: Floats,
    n_folds: int,
    options: ScoringOptions,
    n_jobs: int | None,
) -> RowScores:
    """Score each fold of patients under the map fitted to the others, in the order given."""
    folds, blocks = assign_folds(observed.patients, n_folds, 0), []
    for held in folds == np.arange(n_folds)[:, None]:
        mapped = RecalibratedPredictor(predictor, fit_map(pit[~held], observed[~held]))
        blocks.append(score_new_rows(mapped, keys[held], observed[held], options, n_jobs))
    return RowScores.join(blocks).take(np.argsort(np.argsort(folds, kind="stable")))


def _spline_basis(scores: Floats) -> Floats:
    """(..., knots): the spline basis, which is each knot's hat function integrated from 0."""

    def of_ramps(at: Floats) -> Floats:
        past = at[..., None] - _KNOTS[:-1]
        ramps = past.clip(0, 1) ** 2 / 2 + (past - 1).clip(min=0)
        return np.asarray(-np.diff(ramps, prepend=at[..., None], append=0))

    return of_ramps(scores) - of_ramps(np.zeros(1))
