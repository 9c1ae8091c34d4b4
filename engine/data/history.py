"""Summaries of a series of repeated measurements, as they were known at landmark times.

A series is summarised through a linear mixed model of its normal scores, with a random intercept,
a random slope, exponential serial correlation and measurement error (Diggle 1988). A Kalman filter
gives that model's best linear unbiased prediction in one pass over a patient's results, and never
reads a result before its time.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy  # Its submodules load on first use, and a server never uses them.

from engine.kernels.compiling import inner_kernel, kernel
from engine.kernels.dtypes import Booleans, Floats, Integers

SUMMARIES = ("forecast", "mean less forecast", "mean change", "standard deviation", "span")
_LEVEL, _SLOPE, _SERIAL = range(3)
_USUAL_CHANGE = 0.4  # in normal scores, for a patient who has only one result
_RESULTS_FITTED = 20_000
_PRIOR_SD = 2.0  # of each parameter's logarithm, which settles those that few visits leave open


class Landmarks(NamedTuple):
    """Times at which patients are predicted, sorted by patient and then by time."""

    patients: Integers
    times: Floats

    def take(self, is_kept: Booleans) -> "Landmarks":
        """Select some landmarks."""
        return Landmarks(self.patients[is_kept], self.times[is_kept])


class Series(NamedTuple):
    """The results of one test, sorted by patient and then by time, with one for each time."""

    patients: Integers
    times: Floats
    values: Floats

    @classmethod
    def of(cls, patients: Integers, times: Floats, values: Floats, *, are_levels: bool) -> "Series":
        """Sort results and drop the missing ones. Repeats at one time count as their median."""
        rows = (~np.isnan(values)).nonzero()[0]
        rows = rows[np.lexsort((values[rows], times[rows], patients[rows]))]
        series = cls(patients[rows], times[rows], values[rows])
        n_distinct = _merge_repeats(*series, are_levels)
        return series.take(slice(n_distinct))

    def take(self, kept: Booleans | slice) -> "Series":
        """Select some results."""
        return Series(self.patients[kept], self.times[kept], self.values[kept])

    def first_after(self, landmarks: Landmarks) -> Integers:
        """The index of each patient's first result after a time, or -1 if there is none."""
        keys = self.patients + 1j * self.times
        found = keys.searchsorted(landmarks.patients + 1j * landmarks.times, "right")
        return np.where(np.append(self.patients, -1)[found] == landmarks.patients, found, -1)

    def last_known(self, landmarks: Landmarks) -> tuple[Floats, Floats]:
        """The last value at or before each landmark, and its age. Both are NaN if there is none."""
        values, ages = np.full((2, len(landmarks.times)), np.nan)
        _last_known(self, landmarks, values, ages)
        return values, ages


class MixedModel(NamedTuple):
    """The variance components of a series of normal scores."""

    intercept: float
    slope: float  # in scores for each unit of time, squared
    serial: float
    error: float
    correlation_time: float  # over which the serial correlation falls by a factor of e

    @classmethod
    def fit(cls, series: Series, landmarks: Landmarks) -> Self:
        """Maximise the penalised likelihood of the results that are known at some landmark."""
        patients, ends = np.unique(landmarks.patients[::-1], return_index=True)
        every = len(series.times) // _RESULTS_FITTED + 1
        last = Landmarks(patients[::every].copy(), landmarks.times[::-1][ends][::every].copy())
        _, ages = series.last_known(Landmarks(series.patients, np.nextafter(series.times, -np.inf)))
        at = last.patients.searchsorted(series.patients).clip(max=len(last.patients) - 1)
        is_known = (last.patients[at] == series.patients) & (series.times <= last.times[at])
        gaps = ages[is_known & ~np.isnan(ages)]
        gap = float(np.median(gaps)) if len(gaps) else 1.0
        known = series.take(is_known)
        start = np.log([0.4, 0.001 / gap**2, 0.3, 0.2, 3 * gap])
        horizons, out = np.zeros(len(last.times)), np.empty((len(last.times), len(SUMMARIES)))

        def loss(logs: Floats) -> float:
            model = cls(*np.exp(logs).tolist())
            deviance = _filter(known, last, horizons, model, np.empty((5, 3)), out)
            return float(deviance + np.sum((logs - start) ** 2) / _PRIOR_SD**2)

        bounds = scipy.optimize.Bounds(start - 10, start + 10)
        best = scipy.optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).x
        return cls(*(float(f"{value:.3g}") for value in np.exp(best)))

    def summarise(self, series: Series, landmarks: Landmarks, horizons: Floats) -> Floats:
        """(landmarks, `SUMMARIES`): all NaN where the patient has no result yet.

        They are the forecast for the horizon; how far the mean score lies from it; the mean size of
        the changes between results; the scores' standard deviation; and the time since the first.
        """
        out = np.full((len(horizons), len(SUMMARIES)), np.nan)
        _filter(series, landmarks, horizons, self, np.empty((5, 3)), out)
        return out


@kernel
def _merge_repeats(patients: Integers, times: Floats, values: Floats, are_levels: bool) -> int:
    """Move one median for each patient and time to the front, and return how many there are."""
    n_distinct, start = 0, 0
    for stop in range(1, len(times) + 1):
        if stop == len(times) or times[stop] != times[start] or patients[stop] != patients[start]:
            low, high = values[(start + stop - 1) // 2], values[(start + stop) // 2]
            values[n_distinct] = low if are_levels or low == high else low / 2 + high / 2
            patients[n_distinct], times[n_distinct] = patients[start], times[start]
            n_distinct, start = n_distinct + 1, stop
    return n_distinct


@inner_kernel
def _is_known(series: Series, k: int, patient: int, time: float) -> bool:
    """Whether there is a k-th result, and it sorts no later than a landmark."""
    if k == len(series.times):
        return False
    other = series.patients[k]
    return bool(other < patient or (other == patient and series.times[k] <= time))


@kernel
def _last_known(series: Series, landmarks: Landmarks, values: Floats, ages: Floats) -> None:
    k = 0
    for row in range(len(values)):
        patient, time = landmarks.patients[row], landmarks.times[row]
        while _is_known(series, k, patient, time):
            k += 1
        if k and series.patients[k - 1] == patient:
            values[row], ages[row] = series.values[k - 1], time - series.times[k - 1]


@kernel
def _filter(
    series: Series,
    landmarks: Landmarks,
    horizons: Floats,
    model: MixedModel,
    buffer: Floats,
    out: Floats,
) -> float:
    """Write the summaries at each landmark, and return the deviance of the results so far."""
    state, gain, covariance = buffer[0], buffer[1], buffer[2:]
    k, first, deviance, mean, squares, changes = 0, 0, 0.0, 0.0, 0.0, 0.0
    for row in range(len(out)):
        patient, time = landmarks.patients[row], landmarks.times[row]
        while _is_known(series, k, patient, time):
            if not k or series.patients[k] != series.patients[k - 1]:
                first, mean, squares, changes = k, 0.0, 0.0, 0.0
                _begin(model, state, covariance)
            else:
                _advance(model, series.times[k] - series.times[k - 1], state, covariance)
                changes += abs(series.values[k] - series.values[k - 1])
            deviance += _update(model, series.values[k], state, gain, covariance)
            before = series.values[k] - mean  # Welford's running variance
            mean += before / (k - first + 1)
            squares += before * (series.values[k] - mean)
            k += 1
        if k and series.patients[k - 1] == patient:
            ahead = time - series.times[k - 1] + horizons[row]
            decay = math.exp(-ahead / model.correlation_time)
            out[row, 0] = state[_LEVEL] + ahead * state[_SLOPE] + decay * state[_SERIAL]
            out[row, 1], n = mean - out[row, 0], k - first
            out[row, 2] = changes / (n - 1) if n > 1 else _USUAL_CHANGE
            out[row, 3], out[row, 4] = math.sqrt(squares / n), time - series.times[first]
    return deviance


@inner_kernel
def _begin(model: MixedModel, state: Floats, covariance: Floats) -> None:
    for i in range(3):
        state[i] = covariance[i, 0] = covariance[i, 1] = covariance[i, 2] = 0.0
    covariance[_LEVEL, _LEVEL], covariance[_SLOPE, _SLOPE] = model.intercept, model.slope
    covariance[_SERIAL, _SERIAL] = model.serial


@inner_kernel
def _advance(model: MixedModel, elapsed: float, state: Floats, covariance: Floats) -> None:
    """The Kalman filter's prediction step."""
    decay = math.exp(-elapsed / model.correlation_time)
    state[_LEVEL] += elapsed * state[_SLOPE]
    state[_SERIAL] *= decay
    for i in range(3):
        covariance[_LEVEL, i] += elapsed * covariance[_SLOPE, i]
        covariance[_SERIAL, i] *= decay
    for i in range(3):
        covariance[i, _LEVEL] += elapsed * covariance[i, _SLOPE]
        covariance[i, _SERIAL] *= decay
    covariance[_SERIAL, _SERIAL] += model.serial * (1 - decay * decay)


@inner_kernel
def _update(
    model: MixedModel, score: float, state: Floats, gain: Floats, covariance: Floats
) -> float:
    """The Kalman filter's update step. It returns the result's deviance."""
    for i in range(3):
        gain[i] = covariance[i, _LEVEL] + covariance[i, _SERIAL]
    variance = gain[_LEVEL] + gain[_SERIAL] + model.error
    innovation = score - state[_LEVEL] - state[_SERIAL]
    for i in range(3):
        state[i] += gain[i] * innovation / variance
        for j in range(3):
            covariance[i, j] -= gain[i] * gain[j] / variance
    return float(math.log(variance) + innovation * innovation / variance)
