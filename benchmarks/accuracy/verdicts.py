"""How often each verdict is given, for forecasts whose faults are known."""

from collections import Counter
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from app.reports.checks import compute_checks
from app.reports.rows import ScoredRows, group_by
from app.reports.verdicts import INTERCEPT, SHIFT, SLOPE, SPREAD, Judgements, judge
from app.specs.thresholds import parse_threshold
from app.tables.names import Levels
from benchmarks.accuracy.replicates import each
from benchmarks.output import print_table
from engine.assessment import CensoringModel, RowScores, ScoredRange, ScoringOptions
from engine.data import prepare_cohort
from engine.data.observations import observe

REPLICATES = 200
THRESHOLD = parse_threshold("<=-0.5")
SHAPES = {
    "One row each": lambda n: np.ones(n, int),
    "Five rows each": lambda n: np.full(n, 5),
    "One in 80 has 100 rows": lambda n: np.where(np.arange(n) % 80, 1, 100),
}
# Each is off by twice the tolerance: the distribution, and separately the threshold's probability.
MODELS = {
    "True": {},
    "Shifted": {"shift": 2 * SHIFT.most, "intercept": 2 * INTERCEPT.most},
    "Too narrow": {"spread": np.exp(-2 * SPREAD.most), "slope": np.exp(-2 * SLOPE.most)},
    "Too wide": {"spread": np.exp(2 * SPREAD.most), "slope": np.exp(2 * SLOPE.most)},
}


def forecast_rows(
    generator: Any, sizes: Any, censored: float = 0, correlation: float = 0.7, **faults: Any
) -> ScoredRows:
    """Y is N(x, 1), and the forecast is N(x + shift, spread).

    A patient's rows share x, and some of their noise. The threshold's forecast has an ``intercept``
    and a ``slope`` of its own.
    """
    patients = np.arange(len(sizes), dtype=np.uint32).repeat(sizes)
    x, effect = generator.normal(size=(2, len(sizes)))[:, patients]
    y = x + np.sqrt(correlation) * effect + np.sqrt(1 - correlation) * generator.normal(size=len(x))
    limit = generator.normal(-2 * special.ndtri(censored), np.sqrt(2), len(x))
    observed = observe(np.minimum(y, limit), (y > limit).astype(np.int8), patients)
    before = special.ndtr((observed.values - x - faults.get("shift", 0)) / faults.get("spread", 1))
    logits = special.log_ndtr(THRESHOLD.value - x) - special.log_ndtr(x - THRESHOLD.value)
    predicted = special.expit((logits - faults.get("intercept", 0)) / faults.get("slope", 1))
    unused = np.zeros((len(x), 0))
    pit = np.column_stack([before, np.where(y > limit, 1, before)])
    scores = RowScores(
        np.ones(len(x), bool), unused, pit, unused, unused, predicted[:, None], *[unused] * 5
    )
    model = CensoringModel(prepare_cohort(x[:, None], observed), 1, is_conditional=False)
    options = ScoringOptions(ScoredRange(), np.array([THRESHOLD.value]), np.array([False]))
    return ScoredRows.weighted_by(model, scores, options, is_internal=False)


def judged(rows: ScoredRows) -> Judgements:
    """The verdicts of a report that has two subgroups."""
    grouping = group_by("group", Levels(rows.patients % 2 * 1.0, ["A", "B"]), rows.patients)
    return judge(compute_checks(rows, [THRESHOLD], [grouping]))


def has_an_alarm(judgements: Judgements) -> bool:
    """Whether anything in a report is called miscalibrated."""
    parts = [judgements.distribution, *judgements.thresholds]
    return bool(judgements.groups) or any(part and part.faults for part in parts)


def _row(n: int, shape: str, censored: float, number: int) -> list[str]:
    generator, cells = np.random.default_rng(number), []
    for faults in MODELS.values():
        reports = [
            judged(forecast_rows(generator, SHAPES[shape](n), censored, **faults))
            for _ in range(REPLICATES)
        ]
        if not faults:
            cells.append(f"{100 * np.mean(list(map(has_an_alarm, reports))):.1f}")
        counts = [
            Counter(part.verdict if part else None for part in parts)
            for parts in zip(*((r.distribution, *r.thresholds) for r in reports), strict=True)
        ]
        shares = (
            "/".join(f"{100 * count[v] / REPLICATES:.0f}" for v in ("calibrated", "miscalibrated"))
            for count in counts
        )
        cells.append(", ".join(shares))
    return [f"{n:,}", shape, f"{censored:.0%}", *cells]


def rates() -> None:
    """Percent called calibrated/miscalibrated: the distribution, then the threshold."""
    cases = [
        *product([20, 200, 800, 3000], list(SHAPES)[:1], [0, 0.3, 0.7]),
        *product([20, 200, 800], list(SHAPES)[1:], [0, 0.7]),
    ]
    rows = each(lambda k: _row(*cases[k], k), range(len(cases)))
    print_table(["Patients", "Rows", "Censored", "Any false alarm", *MODELS], rows)
