import numpy as np
import pytest
from scipy import stats

from app.demo.cohort import synthetic_cohort

COHORT = synthetic_cohort()


@pytest.mark.parametrize(
    ("column", "quartiles"),
    [
        ("age_art", [26.2, 31.9, 40.2]),
        ("base_cd4", [119, 279, 447]),
        ("base_VL", [18_100, 82_618, 303_698]),
        ("months_to_vl", [4.37, 5.75, 6.87]),
        ("year_art", [2014, 2016, 2018]),
    ],
)
def test_the_quartiles_are_the_papers(column, quartiles):
    tolerance = 0 if column == "year_art" else 0.002
    assert np.quantile(COHORT[column], [0.25, 0.5, 0.75]) == pytest.approx(quartiles, rel=tolerance)


@pytest.mark.parametrize(
    ("column", "level", "count"),
    [
        ("male_y", 1, 9272),
        ("site", "Honduras", 112),
        ("site", "Chile", 3406),
        ("infmode", "Homosexual contact", 6956),
        ("prior_aids", 1, 2450),
        ("art_regimen", "Other", 42),
    ],
)
def test_the_counts_are_the_papers(column, level, count):
    assert (COHORT[column] == level).sum() == count


def test_the_outcomes_are_skewed_censored_and_depend_on_the_baseline():
    is_suppressed = COHORT["out_VL"] < 80
    assert len(is_suppressed) == 11_070
    assert is_suppressed.mean() == pytest.approx(0.831, abs=0.001)
    assert set(COHORT["out_VL"][is_suppressed]) == {79}
    assert stats.skew(COHORT["out_cd4"]) > 0.5
    assert stats.spearmanr(COHORT["base_cd4"], COHORT["out_cd4"]).statistic > 0.7
    assert stats.spearmanr(COHORT["base_VL"], is_suppressed).statistic < -0.2
    assert stats.spearmanr(COHORT["months_to_vl"], is_suppressed).statistic > 0.1


def test_the_cohort_is_the_same_every_time():
    assert all(np.array_equal(column, COHORT[name]) for name, column in synthetic_cohort().items())
