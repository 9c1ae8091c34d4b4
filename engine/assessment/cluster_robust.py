"""Estimates with cluster-robust 95% confidence intervals, in which a patient is a cluster.

Each estimate is linearised into one influence for each row, and these are summed by patient
(the sandwich estimator). Rows may have weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from engine.data.cohort import Cohort
from engine.data.observations import Observations
from engine.data.sampling import resample
from engine.kernels.dtypes import Floats, Indices, Integers

_CLIP = 1e-4
"""How near to 0 and 1 a probability may be when its logit is taken."""
_NEWTON_STEPS = 50
_MAX_COEFFICIENT = 50  # A larger one indicates separation.
_STANDARD_ERRORS, _MIN_RANK_DIFFERENCE = 3, 0.02  # for informative cluster size


class Estimate(NamedTuple):
    """An estimate and its 95% confidence interval. A part that cannot be estimated is NaN."""

    value: float
    low: float = np.nan
    high: float = np.nan


def clipped_logits(probabilities: Floats) -> Floats:
    """The logits of probabilities, which are clipped so that all are finite."""
    return np.asarray(special.logit(np.clip(probabilities, _CLIP, 1 - _CLIP)))


def count_patients(patients: Indices) -> int:
    """Count the distinct patients among some rows."""
    return int(np.count_nonzero(np.bincount(patients)))


def patient_weights(observed: Observations) -> Floats:
    """(rows,): the weights under which each patient counts once, times any case weights.

    Start/stop rows and landmarks are not divided by their number. That number depends on later
    results, as when a good one ends follow-up, so dividing by it would bias every figure.
    """
    patients, weights = observed.patients, 1 if observed.weights is None else observed.weights
    counts = np.bincount(patients)
    if observed.are_landmarks:
        return np.asarray(weights * _landmark_weights(patients, counts))
    return np.asarray(
        weights / (counts[patients] if observed.entries is None else np.ones(len(patients)))
    )


def _landmark_weights(patients: Indices, counts: Integers) -> Floats:
    """Discount the landmarks past the usual number, so that no patient has more than twice that."""
    order, usual = np.argsort(patients, kind="stable"), np.quantile(counts[counts > 0], 0.9)
    numbers = np.empty(len(patients))
    numbers[order] = np.arange(len(patients)) - (np.cumsum(counts) - counts)[patients[order]] + 1
    return np.asarray(np.minimum(usual / numbers, 1) ** 2)


def informative_cluster_size(cohort: Cohort) -> int:
    """Test for informative cluster size: +1 if patients with more rows rank higher, -1, or 0."""
    if cohort.observations.rows_share_follow_up or cohort.observations.are_landmarks:
        return 0
    cdf = np.cumsum(cohort.estimator.marginal_masses())
    ranks = np.add(*cohort.outcome.cdf_intervals(np.arange(len(cdf)), cdf)) / 2
    n_rows = np.bincount(cohort.patient_of_row)
    means = np.bincount(cohort.patient_of_row, ranks[cohort.outcome.result_of_row]) / n_rows
    difference = np.average(means, weights=n_rows) - means.mean()
    sizes, sign = np.log(n_rows), np.sign(difference)
    products = (sizes - sizes.mean()) * (means - means.mean())
    is_significant = sign * products.sum() > _STANDARD_ERRORS * np.sqrt(np.sum(products**2))
    return int(sign) if is_significant and abs(difference) > _MIN_RANK_DIFFERENCE else 0


def weighted_sample(values: Floats, weights: Floats) -> Floats:
    """An unweighted sample of the same size, which has the quantiles of the weighted one."""
    order = np.argsort(values)
    return values[order][resample(weights[order])]


class ClusteredSample:
    """Weighted rows, clustered by patient. Its methods give cluster-robust estimates."""

    def __init__(self, patients: Indices, weights: Floats | None = None) -> None:
        self._patient_of_row = (np.cumsum(np.bincount(patients) > 0) - 1)[patients]
        weights = np.ones(len(patients)) if weights is None else weights
        self.n_patients = int(np.count_nonzero(np.bincount(self._patient_of_row, weights)))
        self.shares = weights / weights.sum()

    @property
    def effective_patients(self) -> float:
        """Kish's effective sample size, with patients as the units."""
        by_patient = np.bincount(self._patient_of_row, self.shares)
        return float(1 / (by_patient @ by_patient))

    def mean(self, values: Floats, least: float = -np.inf, most: float = np.inf) -> Estimate:
        """The weighted mean, with its interval clipped to [least, most]."""
        mean = float(self.shares @ values)
        return self.interval(mean, values - mean, lambda end: min(max(end, least), most))

    def proportion(self, events: Floats) -> Estimate:
        """A proportion, with the Wilson score interval for the effective sample size."""
        share = min(max(float(self.shares @ events), 0.0), 1.0)
        n = self.effective_patients  # If a patient's rows always agree.
        if (variance := self._variance(events - share)) > 1e-20:
            n = min(max(n, share * (1 - share) / variance), 1 / (self.shares @ self.shares))
        z = special.ndtri(0.975)
        centre = (share + z * z / (2 * n)) / (1 + z * z / n)
        half = z / (1 + z * z / n) * np.sqrt(share * (1 - share) / n + z * z / (4 * n * n))
        return Estimate(share, max(min(centre - half, share), 0), min(max(centre + half, share), 1))

    def skill(self, losses: Floats, reference: Floats) -> Estimate:
        """The skill score: one minus the ratio of the mean loss to that of a reference."""
        loss, base = self.shares @ losses, self.shares @ reference
        if not base > 0:
            return Estimate(np.nan)
        influence = (loss / base * (reference - base) - (losses - loss)) / base
        return self.interval(1 - loss / base, influence, lambda end: min(end, 1))

    def median(self, values: Floats) -> Estimate:
        """The median, with Woodruff's interval, which inverts that of the share below it."""
        values_drawn = values if np.ptp(self.shares) == 0 else weighted_sample(values, self.shares)
        median = float(np.median(values_drawn))
        half = self._half_width((values <= median) - self.shares @ (values <= median))
        if np.isnan(half):
            return Estimate(median)
        return Estimate(median, *np.quantile(values_drawn, np.clip([0.5 - half, 0.5 + half], 0, 1)))

    def auroc(self, probabilities: Floats, events: Floats) -> Estimate:
        """The area under the ROC curve, with DeLong's variance on the logit scale."""
        tie = np.unique(probabilities, return_inverse=True)[1]
        cases, controls = (np.bincount(tie, self.shares * side) for side in (events, 1 - events))
        if not (cases.any() and controls.any()):
            return Estimate(np.nan)
        outranks = ((np.cumsum(controls) - controls / 2) / controls.sum())[tie]
        is_outranked = (1 - (np.cumsum(cases) - cases / 2) / cases.sum())[tie]
        area = float(self.shares @ (events * outranks) / cases.sum())
        if not 1e-9 < area < 1 - 1e-9:
            return Estimate(round(area))
        placements = np.where(events, outranks, is_outranked)
        influence = (placements - area) / np.where(events, cases.sum(), controls.sum())
        logit = self.interval(special.logit(area), influence / (area * (1 - area)), special.expit)
        return Estimate(area, logit.low, logit.high)

    def calibration(self, probabilities: Floats, events: Floats) -> tuple[Estimate, Estimate]:
        """The logistic calibration intercept (with the slope held at one), and the slope."""
        logits = clipped_logits(probabilities)
        ones = np.ones((1, len(events)))
        intercept = self._logistic(ones, logits, events)
        return intercept, self._logistic(np.vstack([ones, logits]), np.zeros(len(events)), events)

    def correlation(self, centred: Floats) -> float:
        """The intraclass correlation between two rows of one patient, clipped to [0, 1]."""
        weighted = self.shares * centred
        totals = np.bincount(self._patient_of_row, weighted)
        sizes = np.bincount(self._patient_of_row, self.shares)
        pairs = (sizes @ sizes - self.shares @ self.shares) * (self.shares @ centred**2)
        products = totals @ totals - weighted @ weighted
        return float(np.clip(products / pairs, 0, 1)) if pairs > 1e-14 else 0.0

    def p_value(self, scores: Floats, variances: Floats, correlation: float) -> float:
        """The two-sided score test of a zero mean, given the scores' variances under the null.

        The variance of their mean is the greater of the model-based and the cluster-robust one.
        Either alone is far too small now and then, when events are rare or patients are few.
        """
        mean, deviations = self.shares @ scores, self.shares * np.sqrt(np.maximum(variances, 0))
        together = np.bincount(self._patient_of_row, deviations)
        implied = correlation * together @ together + (1 - correlation) * deviations @ deviations
        variance = np.maximum(implied, self._variance(scores - mean))
        if not variance > 0:
            return 1.0
        return float(2 * special.stdtr(self.n_patients - 1, -abs(mean) / np.sqrt(variance)))

    def _logistic(self, design: Floats, offset: Floats, events: Floats) -> Estimate:
        """The last coefficient of a logistic regression; NaN under separation or collinearity."""

        def fit(coefficients: Floats) -> tuple[Floats, float]:
            """The probabilities and the deviance, from one exponential."""
            linear = offset + coefficients @ design
            small = np.exp(-np.abs(linear))
            losses = np.log1p(small) + np.maximum(linear, 0) - events * linear
            return np.where(linear > 0, 1, small) / (1 + small), float(self.shares @ losses)

        coefficients = np.zeros(len(design))
        fitted, deviance = fit(coefficients)
        for _ in range(_NEWTON_STEPS):
            information = (design * (self.shares * fitted * (1 - fitted))) @ design.T
            if (
                np.linalg.eigvalsh(information)[0] < 1e-12
                or abs(coefficients).max() > _MAX_COEFFICIENT
            ):
                break
            inverse, errors = np.linalg.inv(information), events - fitted
            step = inverse @ (design @ (self.shares * errors))
            if abs(step).max() < 1e-9:
                return self.interval(coefficients[-1], inverse[-1] @ design * errors, float)
            while (tried := fit(coefficients + step))[1] > deviance + 1e-14:
                step /= 2
            coefficients, (fitted, deviance) = coefficients + step, tried
        return Estimate(np.nan)

    def _variance(self, influence: Floats) -> float:
        if self.n_patients < 2:
            return np.nan
        totals = np.bincount(self._patient_of_row, self.shares * influence)
        return float(totals @ totals * self.n_patients / (self.n_patients - 1))

    def _half_width(self, influence: Floats) -> float:
        t = special.stdtrit(self.n_patients - 1, 0.975)
        return float(t * np.sqrt(self._variance(influence)))

    def interval(self, value: float, influence: Floats, end: Callable[[float], float]) -> Estimate:
        """An estimate from each row's influence on it. ``end`` transforms the interval's ends."""
        half = self._half_width(influence)
        if np.isnan(half):
            return Estimate(float(value))
        return Estimate(float(value), float(end(value - half)), float(end(value + half)))
