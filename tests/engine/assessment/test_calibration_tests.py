import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sksurv.metrics import concordance_index_censored

from engine.assessment import ClusteredSample, calibration_tests, concordance_index, fit_pit_normal
from engine.data.observations import observe


@pytest.mark.parametrize("rows_at_once", [37, 20_000])
def test_shift_and_spread_are_scipys_fit_to_censored_normal_scores(monkeypatch, rows_at_once):
    monkeypatch.setattr(calibration_tests, "_ROWS_AT_ONCE", rows_at_once)
    rng = np.random.default_rng(0)
    z, limit = rng.normal(0.3, 1.2, 500), rng.uniform(-1, 2, 500)
    before = special.ndtr(np.minimum(z, limit))
    pit = np.column_stack([before, np.where(z > limit, 1, before)])
    shift, spread, coverage, below_median = fit_pit_normal(pit, ClusteredSample(np.arange(500)), 0)
    tail = special.ndtri(0.01)
    is_exact = (tail < z) & (z <= limit)
    data = stats.CensoredData(
        z[is_exact], left=np.full(np.sum(z <= tail), tail), right=limit[z > limit]
    )
    expected = stats.norm.fit(data, fscale=1)[0], stats.norm.fit(data)[1]
    assert_allclose([shift.estimate.value, spread.estimate.value], expected, atol=1e-3)
    fitted = stats.norm(*stats.norm.fit(data))
    assert coverage.value == pytest.approx(np.ptp(fitted.cdf(special.ndtri([0.1, 0.9]))), abs=1e-3)
    assert below_median.low < special.ndtr(-0.3 / 1.2) < below_median.high < 0.5
    assert max(shift.p_value, spread.p_value) < 0.01


def test_uninformative_results_give_no_estimate():
    for test in fit_pit_normal(np.tile([0.0, 1.0], (50, 1)), ClusteredSample(np.arange(50)), 0)[:2]:
        assert np.isnan(test.estimate.value)
        assert test.p_value == 1


def test_concordance_is_scikit_survivals_under_ties_and_its_interval_a_bootstraps():
    rng = np.random.default_rng(0)
    risk = rng.integers(0, 8, 300).astype(float)
    time, is_event = np.ceil(rng.exponential(40 / (1 + risk))), rng.random(300) < 0.6
    found = concordance_index(risk, observe(time, (~is_event).astype(np.int8)))

    def reference(rows):
        return concordance_index_censored(is_event[rows], time[rows], risk[rows])[0]

    assert found.value == pytest.approx(reference(np.arange(300)))
    deviation = np.std([reference(rng.integers(0, 300, 300)) for _ in range(200)])
    assert found.high - found.low == pytest.approx(2 * 1.96 * deviation, rel=0.15)
