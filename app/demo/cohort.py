"""A synthetic cohort of adults starting HIV treatment. No row is a real person.

Its size and margins follow the baseline table of Shi, Shepherd and Li, and its columns are named
as in their public file. The dependence between columns is invented, and merely plausible.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.interpolate import PchipInterpolator

SIZE = 11_070
SEED = 2013
SHARE_SUPPRESSED = 0.831
LIMIT = 80

Column = NDArray[Any]

# Counts of each level, listed from low to high on the latent normal variable that assigns them.
_MALE = {0: 1798, 1: 9272}
_PRIOR_AIDS = {0: 8620, 1: 2450}
_SITE = {
    "Honduras": 112,
    "Peru": 3296,
    "Mexico": 1038,
    "Chile": 3406,
    "Argentina": 374,
    "Brazil": 2844,
}
_INFECTION = {
    "Heterosexual contact": 3466,
    "Other": 118,
    "Unknown": 530,
    "Homosexual contact": 6956,
}
_REGIMEN = {"PI-based": 1172, "Other": 42, "NNRTI-based": 6528, "INSTI-based": 3328}

# Quantiles by level. The quartiles are the paper's; the tails are invented.
_AGE = {0: 18, 0.25: 26.2, 0.5: 31.9, 0.75: 40.2, 0.95: 55, 0.995: 69, 1: 82}
_CD4 = {0: 1, 0.25: 119, 0.5: 279, 0.75: 447, 0.95: 760, 0.995: 1180, 1: 1800}
_VIRAL_LOAD = {0: 40, 0.05: 900, 0.25: 18_100, 0.5: 82_618, 0.75: 303_698, 0.95: 1.6e6, 1: 1e7}
_MONTHS = {0: 3, 0.25: 4.37, 0.5: 5.75, 0.75: 6.87, 1: 9}
_YEAR = {0: 2013, 0.25: 2014.7, 0.5: 2016.6, 0.75: 2018.7, 1: 2023.9}


def synthetic_cohort(size: int = SIZE, seed: int = SEED) -> dict[str, Column]:
    """Draw the cohort, as columns by name. Viral loads below 80 are stored as 79."""
    generator = np.random.default_rng(seed)

    def noise(like: Column | float = 0.0, correlation: float = 0.0) -> Column:
        return correlation * like + math.sqrt(1 - correlation**2) * generator.standard_normal(size)

    year, male = noise(), noise()
    cd4 = noise(year, 0.15)
    age, viral_load = noise(cd4, -0.15), noise(cd4, -0.45)
    cohort = {
        "art_regimen": _with_counts(noise(year, 0.7), _REGIMEN),
        "site": _with_counts(noise(cd4, 0.25), _SITE),
        "male_y": _with_counts(male, _MALE),
        "age_art": _with_quantiles(age, _AGE).round(1),
        "year_art": _with_quantiles(year, _YEAR).astype(int),
        "base_VL": np.exp(_with_quantiles(viral_load, _logs(_VIRAL_LOAD))).round().astype(int),
        "base_cd4": _with_quantiles(cd4, _CD4).round().astype(int),
        "months_to_vl": _with_quantiles(noise(), _MONTHS).round(2),
        "prior_aids": _with_counts(noise(cd4, -0.6), _PRIOR_AIDS),
        "infmode": _with_counts(noise(male, 0.8), _INFECTION),
    }
    adherence = noise()
    cohort["out_VL"] = _viral_load(cohort, viral_load, -adherence)
    cohort["out_cd4"] = _cd4(cohort, viral_load, noise(adherence, 0.15))
    return cohort


def _cd4(cohort: Mapping[str, Column], viral_load: Column, residual: Column) -> Column:
    """Recovery is additive on the square-root scale, which skews the count to the right."""
    root = (
        8.2
        + 0.76 * np.sqrt(cohort["base_cd4"])
        + 0.6 * viral_load
        - 0.04 * (cohort["age_art"] - 32)
        + 0.2 * (cohort["months_to_vl"] - 6)
        + 0.6 * (cohort["art_regimen"] == "INSTI-based")
        + 2.9 * (residual + 0.06 * (residual**2 - 1))
    )
    return np.asarray(np.square(np.maximum(root, 1)).round(), dtype=int)


def _viral_load(cohort: Mapping[str, Column], viral_load: Column, residual: Column) -> Column:
    """The rows most at risk are detectable: most of them barely, a few at high levels."""
    risk = (
        0.55 * viral_load
        + 0.12 * np.maximum(viral_load, 0) ** 2
        - 0.2 * (cohort["months_to_vl"] - 6)
        - 0.0005 * cohort["base_cd4"]
        - 0.35 * (cohort["art_regimen"] == "INSTI-based")
        + 0.25 * (cohort["art_regimen"] == "PI-based")
        + residual
    )
    level = _uniform(risk)
    among_detectable = np.clip((level - SHARE_SUPPRESSED) / (1 - SHARE_SUPPRESSED), 0, 1)
    quantiles = _logs({0: LIMIT, 0.5: 210, 0.75: 900, 0.9: 16_000, 1: 1.5e6})
    copies = np.exp(_interpolate(quantiles, among_detectable)).round()
    return np.where(level < SHARE_SUPPRESSED, LIMIT - 1, copies).astype(int)


def _uniform(latent: Column) -> Column:
    return np.asarray((stats.rankdata(latent) - 0.5) / len(latent))


def _with_counts(latent: Column, counts: Mapping[Any, int]) -> Column:
    shares = np.cumsum(list(counts.values())) / SIZE
    return np.array(list(counts))[np.searchsorted(shares, _uniform(latent))]


def _with_quantiles(latent: Column, quantiles: Mapping[float, float]) -> Column:
    return _interpolate(quantiles, _uniform(latent))


def _interpolate(quantiles: Mapping[float, float], levels: Column) -> Column:
    return np.asarray(PchipInterpolator(list(quantiles), list(quantiles.values()))(levels))


def _logs(quantiles: Mapping[float, float]) -> dict[float, float]:
    return {level: np.log(value) for level, value in quantiles.items()}
