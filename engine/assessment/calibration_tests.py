"""Calibration tests: the PIT test of location and spread, and the intercept and slope of a risk.

If predictions are right, a result's PIT is uniform, and its normal score is standard normal. So a
normal distribution is fitted to those scores. A tied or censored result gives an interval-censored
score, so uninformative results cannot make a model look calibrated.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from engine.assessment.cluster_robust import ClusteredSample, Estimate, clipped_logits
from engine.kernels.dtypes import Floats, stack_parts

_TAIL = 0.01
"""A PIT further into a tail than this is censored there, since a forest's can be 0 or 1."""
_MAX_SCORE, _MIN_WIDTH, _OPEN = 6.0, 1e-4, 1e3
_NEWTON_STEPS = 50
_ROWS_AT_ONCE = 20_000  # This bounds the temporary arrays.
_MIDDLE_80 = (special.ndtri(0.1), special.ndtri(0.9))


class CalibrationTest(NamedTuple):
    """An estimate, and the p-value for the null hypothesis that the predictions are calibrated."""

    estimate: Estimate
    p_value: float


def correlation_within_patients(pit: Floats, sample: ClusteredSample) -> float:
    """The intraclass correlation of the mid-PITs of one patient's rows."""
    midpoints = pit.mean(axis=1)
    return sample.correlation(midpoints - sample.shares @ midpoints)


class PitNormalFit(NamedTuple):
    """The normal distribution that is fitted to the normal scores of the PITs."""

    shift: CalibrationTest  # its mean, with its SD held at one
    spread: CalibrationTest  # its SD, with the mean free
    coverage: Estimate  # of 80% intervals, by both together
    below_median: Estimate


def fit_pit_normal(pit: Floats, sample: ClusteredSample, correlation: float) -> PitNormalFit:
    """Run the PIT test: fit a normal distribution, with score tests of its mean and spread."""
    ends = normal_scores(pit)
    scores, information = _derivatives(ends, np.array([0.0, 1.0]))
    shifted, influence = _maximise(ends, sample, n_free=1)
    p_value = sample.p_value(scores[:, 0], information[:, 0, 0], correlation)
    shift = CalibrationTest(sample.interval(shifted[0], influence[:, 0], float), p_value)
    both, influence = _maximise(ends, sample, n_free=2)
    precision = both[1]
    shares = [_share(np.array(z), both, influence, sample) for z in (_MIDDLE_80, (-_OPEN, 0.0))]
    on_log_sd = -influence[:, 1] / precision
    spread = sample.interval(-np.log(precision), on_log_sd, lambda end: np.exp(min(end, 50)))
    spread = spread._replace(value=1 / precision)
    if np.isnan(shifted[0]):
        return PitNormalFit(shift, CalibrationTest(spread, 1.0), *shares)
    scores, information = _derivatives(ends, shifted)
    (of_shift, between), (_, of_spread) = np.tensordot(sample.shares, information, 1)
    beyond_shift = scores[:, 1] - between / of_shift * scores[:, 0]
    variances = np.full(len(pit), of_spread - between**2 / of_shift)
    p_value = sample.p_value(beyond_shift, variances, correlation)
    return PitNormalFit(shift, CalibrationTest(spread, p_value), *shares)


def pit_scores(pit: Floats, sample: ClusteredSample) -> Floats:
    """(2, rows): the scores for a shift and for the spread, beyond those of the whole sample."""
    ends = normal_scores(pit)
    fitted = _maximise(ends, sample, n_free=2)[0]
    return _derivatives(ends, np.array([0.0, 1.0]) if np.isnan(fitted[0]) else fitted)[0].T


def intercept_and_slope(
    probabilities: Floats, events: Floats, sample: ClusteredSample, correlation: float
) -> tuple[CalibrationTest, CalibrationTest]:
    """The calibration intercept and slope, with score tests, which hold even for few events."""
    logits = clipped_logits(probabilities)
    intercept, slope = sample.calibration(probabilities, events)
    p = special.expit(logits)
    of_intercept = CalibrationTest(intercept, sample.p_value(events - p, p * (1 - p), correlation))
    if np.isnan(intercept.value):
        return of_intercept, CalibrationTest(slope, 1.0)
    p = special.expit(logits + intercept.value)
    variances = p * (1 - p)
    centred = logits - np.average(logits, weights=sample.shares * variances)
    p_value = sample.p_value(centred * (events - p), centred**2 * variances, correlation)
    return of_intercept, CalibrationTest(slope, p_value)


def _share(
    ends: Floats, parameters: Floats, influence: Floats, sample: ClusteredSample
) -> Estimate:
    """The fitted distribution's probability between two normal scores, with its interval."""
    if np.isnan(parameters[0]):
        return Estimate(np.nan)
    share = float(_probabilities(ends[:, None], parameters)[1].clip(1e-9, 1 - 1e-9)[0])
    by_logit = _derivatives(ends[:, None], parameters)[0][0] / (1 - share)
    interval = sample.interval(special.logit(share), influence @ by_logit, special.expit)
    return interval._replace(value=share)


def normal_scores(pit: Floats) -> Floats:
    """(2, rows): the ends of each PIT interval, as standard normal quantiles."""
    before, through = pit.T
    lower = np.where(through <= _TAIL, 0, np.minimum(before, 1 - _TAIL))
    upper = np.where(before >= 1 - _TAIL, 1, np.maximum(through, _TAIL))
    ends = special.ndtri([lower, upper])
    ends = np.where(np.abs(ends) > _MAX_SCORE, np.sign(ends) * _OPEN, ends)
    return np.array([ends[0], np.maximum(ends[1], ends[0] + _MIN_WIDTH)])


def _probabilities(ends: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The standardised ends and each interval's probability. Parameters are (mean, 1) / SD."""
    latent = parameters[1] * ends - parameters[0]
    lower, upper = special.ndtr(np.where(latent[0] > 0, -latent, latent))  # in the thinner tail
    return latent, np.maximum(np.abs(upper - lower), 1e-300)


def _derivatives(ends: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """Each row's gradient (rows, 2), and its information (rows, 2, 2)."""
    blocks = np.array_split(ends, ends.shape[1] // _ROWS_AT_ONCE + 1, axis=1)
    parts = (_block_derivatives(block, parameters) for block in blocks)
    scores, information = stack_parts(parts, ends.shape[1])
    return scores, information


def _block_derivatives(ends: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    latent, masses = _probabilities(ends, parameters)
    heights = np.exp(-(latent**2) / 2) / np.sqrt(2 * np.pi) / masses * np.array([[-1], [1]])
    scores, bends = np.array([-heights.sum(axis=0), (heights * ends).sum(axis=0)]), heights * latent
    between = -(bends * ends).sum(axis=0)
    curvature = np.array([[bends.sum(axis=0), between], [between, (bends * ends**2).sum(axis=0)]])
    return scores.T, (scores[:, None] * scores + curvature).T


def _maximise(ends: Floats, sample: ClusteredSample, n_free: int) -> tuple[Floats, Floats]:
    """The maximum likelihood estimate and each row's influence on it; NaN if there is none."""

    def likelihood(at: Floats) -> float:
        return float(sample.shares @ np.log(_probabilities(ends, at)[1])) if at[1] > 0 else -np.inf

    parameters, free = np.array([0.0, 1.0]), slice(n_free)
    for _ in range(_NEWTON_STEPS):
        scores, information = _derivatives(ends, parameters)
        mean_information = np.tensordot(sample.shares, information, 1)[free, free]
        if not np.linalg.eigvalsh(mean_information)[0] > 1e-8:
            break
        influence = scores[:, free] @ np.linalg.inv(mean_information)
        step = np.pad(sample.shares @ influence, (0, 2 - n_free))
        if np.abs(step).max() < 1e-6:
            return parameters, influence
        before = likelihood(parameters)
        while likelihood(parameters + step) < before - 1e-10:
            step /= 2
        parameters = parameters + step
    return np.full(2, np.nan), np.full((ends.shape[1], 2), np.nan)
