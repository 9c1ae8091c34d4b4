"""The tuned forest against known truths."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import scenarios
from benchmarks.accuracy.replicates import each, tuned, tuned_on_a_grid, with_error
from benchmarks.output import print_table
from engine import WilcoxonForest
from engine.assessment import ScoredRange, ScoringOptions, score_new_rows, score_out_of_bag
from engine.base import fitted
from engine.data import to_keys
from engine.data.observations import observe

_FEWER = range(10)
"""The replicates of the slower studies."""


def draws(scenario: str, n: int, number: int) -> list[scenarios.Draw]:
    """One replicate's training and test rows."""
    generator = np.random.default_rng([n, number])
    return [scenarios.draw(scenario, size, generator) for size in (n, 1000)]


def quantiles() -> None:
    """The mean RMSE of three quantiles, and the coverage between the outer two, at 2,000 rows."""

    def replicate(scenario: str, number: int) -> list[float]:
        rows, new = draws(scenario, 2000, number)
        forests = tuned(rows.X, rows.y), tuned_on_a_grid(rows.X, rows.y)
        ours, plain = (forest.predict_quantiles(new.X, scenarios.LEVELS) for forest in forests)
        rmses = [np.sqrt(np.mean((q - new.quantiles) ** 2, axis=0)).mean() for q in (plain, ours)]
        covered = np.mean((ours[:, 0] <= new.y) & (new.y <= ours[:, 2]))
        return [*rmses, covered, forests[0].guide != "none", bool(forests[0].blend)]

    table = []
    for scenario in ("Linear", "Spread", "2", "1.2", "Noise"):
        *figures, guided, blended = np.transpose(each(partial(replicate, scenario)))
        table.append(
            [scenario, *map(with_error, figures), f"{guided.mean():.0%}", f"{blended.mean():.0%}"]
        )
    print_table(
        ["Scenario", "The paper's forest", "Tuned", "80% coverage", "Guided", "Blended"], table
    )


def confidence() -> None:
    """The coverage of 95% confidence intervals, at 5,000 rows."""

    def replicate(scenario: str, is_tuned: bool, number: int) -> list[float]:
        rows, new = draws(scenario, 5000, number)
        if is_tuned:
            forest = tuned(rows.X, rows.y, honest=True)
        else:
            forest = WilcoxonForest(honest=True, n_jobs=1).fit(rows.X, rows.y)
        intervals = forest.cdf_confidence_intervals(new.X, [scenarios.THRESHOLDS.get(scenario, 0)])
        low, high = np.squeeze(intervals)
        under, over = forest.quantile_confidence_intervals(new.X, scenarios.LEVELS)
        return [
            np.mean((low <= new.probability) & (new.probability <= high)),
            np.mean(high - low),
            intervals.warning is not None,
            *np.mean((under <= new.quantiles) & (new.quantiles <= over), axis=0),
        ]

    table = []
    for is_tuned, name in [(True, "Tuned"), (False, "The paper's")]:
        for scenario in ("Linear", "Weak linear", "1.2", "2"):
            covered, width, warned, *others = np.transpose(
                each(partial(replicate, scenario, is_tuned), _FEWER)
            )
            of_quantiles = ", ".join(f"{share.mean():.2f}" for share in others)
            figures = (
                with_error(covered),
                f"{width.mean():.3f}",
                of_quantiles,
                f"{warned.mean():.0%}",
            )
            table.append([scenario, name, *figures])
    headers = ["Covers P(Y<=c)", "Mean width", "Covers the 0.1, 0.5, 0.9 quantiles", "Warns"]
    print_table(["Scenario", "Forest", *headers], table)


def out_of_bag() -> None:
    """The out-of-bag CRPS of 2,000 rows over that of 20,000 fresh ones.

    Each is first divided by the true model's on the same rows, which takes out their luck.
    """

    def draw(scenario: str, visits: int, n: int, generator: Any) -> tuple[Any, Any, float]:
        """Half of the noise's variance, and all features but one, belong to the patient."""
        rows = scenarios.draw(scenario, n // visits, generator)
        sd = (rows.quantiles[:, 2] - rows.mean) / stats.norm.ppf(0.9)
        X, mean, sd, z = (
            a.repeat(visits, 0) for a in (rows.X, rows.mean, sd, (rows.y - rows.mean) / sd)
        )
        if visits > 1:
            z, drift = (z + generator.normal(size=n)) / np.sqrt(2), generator.normal(size=n)
            X, mean = np.column_stack([drift, X]), mean + drift / 2
        truths = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
        return X, mean + sd * z, truths.mean()

    def replicate(scenario: str, visits: int, number: int) -> float:
        generator = np.random.default_rng(number)
        (X, y, best), (new, fresh, other) = (
            draw(scenario, visits, n, generator) for n in (2000, 20_000)
        )
        forest = tuned(X, y, groups=np.arange(len(y)) // visits)
        predictor, options = (
            fitted(forest).predictor,
            ScoringOptions(ScoredRange(), np.empty(0), np.empty(0, bool)),
        )
        rows = fitted(forest).out_of_bag()
        keys, results = (
            to_keys(new, predictor.forest.features),
            observe(fresh, np.zeros(len(new), np.int8)),
        )
        inside = score_out_of_bag(predictor, rows, options, 1).crps.mean() / best
        return inside / (score_new_rows(predictor, keys, results, options, 1).crps.mean() / other)

    cases = [(scenario, visits) for scenario in ("Linear", "Spread") for visits in (1, 5)]
    print_table(
        ["Scenario", "Rows for each patient", "Out of bag over fresh"],
        ([*case, with_error(each(partial(replicate, *case), _FEWER))] for case in cases),
    )
