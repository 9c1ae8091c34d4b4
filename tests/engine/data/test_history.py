"""Summaries of a series, against the mixed model's formulae written with dense matrices."""

import numpy as np
import pytest

from engine.data import Landmarks, MixedModel, Series

MODEL = MixedModel(intercept=0.5, slope=0.02, serial=0.3, error=0.2, correlation_time=2.0)


def covariance(s, t, model=MODEL):
    """Of the signal at times since the first visit."""
    serial = model.serial * np.exp(-np.abs(s[:, None] - t) / model.correlation_time)
    return model.intercept + model.slope * np.outer(s, t) + serial


def simulate(n_patients, n_visits, seed=0):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.1, 2, (n_patients, n_visits)), axis=1)
    noise = MODEL.error * np.eye(n_visits)
    values = [rng.multivariate_normal(0 * t, covariance(t - t[0], t - t[0]) + noise) for t in times]
    return np.repeat(np.arange(n_patients), n_visits), times.ravel(), np.ravel(values)


def test_the_summaries_are_the_best_linear_unbiased_predictions():
    patients, times, values = simulate(5, 8)
    landmarks, horizons = Landmarks(patients, times + 0.05), np.linspace(0.5, 3, len(times))
    found = MODEL.summarise(
        Series.of(patients, times, values, are_levels=False), landmarks, horizons
    )
    for row, (patient, landmark) in enumerate(zip(*landmarks, strict=True)):
        is_known = (patients == patient) & (times <= landmark)
        t, y = times[is_known] - times[is_known][0], values[is_known]
        span = landmark - times[is_known][0]
        weights = np.linalg.solve(covariance(t, t) + MODEL.error * np.eye(len(t)), y)
        forecast = covariance(np.array([span + horizons[row]]), t)[0] @ weights
        change = np.abs(np.diff(y)).mean() if len(y) > 1 else 0.4
        assert found[row] == pytest.approx([forecast, y.mean() - forecast, change, y.std(), span])


def test_the_fit_finds_the_variances_that_made_the_data():
    patients, times, values = simulate(1500, 10)
    series = Series.of(patients, times, values, are_levels=False)
    assert MixedModel.fit(series, Landmarks(patients, times)) == pytest.approx(MODEL, rel=0.3)


@pytest.mark.parametrize("seed", range(20))
def test_nothing_after_a_landmark_and_no_order_of_rows_changes_anything(seed):
    rng = np.random.default_rng(seed)
    patients, times = rng.integers(0, 6, 80), rng.integers(0, 12, 80).astype(float)
    values = np.where(rng.random(80) < 0.2, np.nan, rng.normal(size=80))
    landmarks = Landmarks(np.arange(7), rng.integers(-1, 12, 7).astype(float))
    is_later, order = times > landmarks.times[patients], rng.permutation(80)
    other = (
        patients[order],
        (times + is_later * rng.random(80))[order],
        np.where(is_later, rng.normal(size=80), values)[order],
    )

    def everything(*rows):
        series = Series.of(*rows, are_levels=False)
        model = MixedModel.fit(series, landmarks)
        return [
            *model,
            *series.last_known(landmarks),
            model.summarise(series, landmarks, np.ones(7)),
        ]

    np.testing.assert_equal(everything(*other), everything(patients, times, values))


def test_repeats_at_one_time_count_as_their_median():
    rows = (
        np.zeros(6, np.int64),
        np.array([2.0, 1, 2, 1, 2, 3]),
        np.array([9.0, 1, 4, 2, 5, np.nan]),
    )
    assert Series.of(*rows, are_levels=False).values.tolist() == [1.5, 5]
    assert Series.of(*rows, are_levels=True).values.tolist() == [1, 5]
