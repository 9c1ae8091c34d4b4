"""A synthetic laboratory table of adults on HIV treatment. No row is a real person."""

import numpy as np

from app.demo.cohort import SEED, Column

_PATIENTS, _MOST_VISITS = 800, 10
_LIMITS_FROM = {"2010": 400, "2016": 50, "2020": 20}  # The viral load assay improves twice.


def synthetic_visits() -> tuple[dict[str, Column], dict[str, Column]]:
    """Draw the table of results, with one row for each test, and the table of patients."""
    generator, shape = np.random.default_rng(SEED), (_PATIENTS, _MOST_VISITS)
    ids, age = np.arange(1, _PATIENTS + 1), generator.integers(18, 66, _PATIENTS)
    gaps = generator.integers(80, 240, shape)
    days = gaps.cumsum(axis=1) - gaps[:, :1]
    dates = np.datetime64("2012-01-01") + generator.integers(0, 3300, (_PATIENTS, 1)) + days

    # The square root of CD4 rises on treatment, and each high viral load lowers later counts.
    log_load = generator.normal(0.9, 0.7, (_PATIENTS, 1)) + 3.5 * np.exp(-days / 70)
    log_load += 0.3 * generator.normal(size=shape).cumsum(axis=1)
    burden = np.maximum(log_load - 2, 0)
    recovery = generator.normal(7 - (age - 40) / 15, 2)[:, None] * (1 - np.exp(-days / 500))
    root = generator.normal(15, 3.5, (_PATIENTS, 1)) + recovery - 0.8 * (burden.cumsum(1) - burden)
    cd4 = np.square(np.maximum(root + generator.normal(0, 1.2, shape), 1)).round().astype(int)

    changes, limits = np.array([*_LIMITS_FROM], "M8[D]"), np.array([*_LIMITS_FROM.values()])
    load, limit = (
        (10**log_load).round().astype(int),
        limits[changes.searchsorted(dates, "right") - 1],
    )
    reported = np.where(load < limit, np.char.add("<", limit.astype(str)), load.astype(str))
    came = np.arange(_MOST_VISITS) < generator.integers(2, _MOST_VISITS + 1, (_PATIENTS, 1))
    results = {
        "patient": np.repeat(ids, 2 * came.sum(axis=1)),
        "date": np.repeat(dates[came], 2),
        "test": np.tile(["CD4", "VL"], came.sum()),
        "value": np.column_stack([cd4[came].astype(str), reported[came]]).ravel(),
    }
    sex = generator.choice(["Female", "Male"], _PATIENTS, p=[0.3, 0.7])
    return results, {"patient": ids, "sex": sex, "age_art": age}
