"""How often the rules err, on forecasts whose truth is known."""

import numpy as np
import pytest

from app.reports.verdicts import Miscalibration
from benchmarks.accuracy.verdicts import MODELS, SHAPES, forecast_rows, has_an_alarm, judged


def reports(n_reports, sizes, **options):
    rng = np.random.default_rng(0)
    return [judged(forecast_rows(rng, sizes, **options)) for _ in range(n_reports)]


def verdicts(found):
    return [part.verdict for report in found for part in (report.distribution, *report.thresholds)]


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_twenty_patients_with_many_rows_are_never_called_calibrated_when_shifted(correlation):
    found = reports(30, np.full(20, 30), correlation=correlation, shift=0.4, intercept=0.7)
    assert "calibrated" not in verdicts(found)
    if not correlation:  # The rows then do say more than one row each would.
        assert {report.distribution.faults[0] for report in found} == {Miscalibration.TOO_HIGH}


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        (SHAPES["One in 80 has 100 rows"](800), {"correlation": 1}),
        (np.full(12, 30), {"correlation": 1}),
        (np.ones(30, int), {}),
        (np.ones(400, int), {"censored": 0.7}),
    ],
    ids=["a few large patients", "few patients", "few rows", "censored"],
)
@pytest.mark.system
def test_a_true_model_seldom_raises_an_alarm(sizes, options):
    assert np.mean(list(map(has_an_alarm, reports(100, sizes, **options)))) <= 0.05


@pytest.mark.parametrize("model", list(MODELS)[1:])
@pytest.mark.parametrize("censored", [0, 0.7])
@pytest.mark.system
def test_twice_the_tolerance_is_seldom_called_calibrated(model, censored):
    found = reports(30, np.ones(1000, int), censored=censored, **MODELS[model])
    assert verdicts(found).count("calibrated") <= 3


def test_the_number_of_patients_that_would_settle_it_does():
    found = reports(20, np.ones(200, int))
    needed = 200 * np.median([report.distribution.sample_size_factor for report in found])
    later = [report.distribution.verdict for report in reports(60, np.ones(round(needed), int))]
    assert 0.65 < later.count("calibrated") / 60 < 0.95


def test_intervals_are_not_called_too_wide_while_they_cover_too_little():
    rows = forecast_rows(np.random.default_rng(0), np.ones(2000, int), shift=2.2, spread=1.5)
    assert judged(rows).distribution.faults == [Miscalibration.TOO_HIGH]
