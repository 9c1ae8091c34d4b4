"""Drift, periods and recalibration, on the demo's tuned CD4 model and new synthetic cohorts."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from app.datasets.bins import Layout
from app.datasets.contents import Dataset, Dates
from app.datasets.dataset import read_dataset
from app.demo.cohort import synthetic_cohort
from app.demo.files import write_demo_files
from app.models.model import Model
from app.progress import silent
from app.reports.assessment import Assessment
from app.reports.monitoring.drift import compare_counts
from app.reports.schema import ReportContent
from app.settings import Settings
from app.specs.spec_file import read_spec
from app.tables.files import DataFile
from app.training.versions import train
from benchmarks.accuracy.replicates import each, with_error
from benchmarks.output import print_table
from engine.data.observations import observe
from engine.predicting import Predictor, RecalibratedPredictor

YEARS, REPORTS, POPULATION = 100, 100, 200_000

Change = Callable[[np.ndarray], np.ndarray]


class Demo:
    """The model, and a large population like the one that it was trained on."""

    def __init__(self, home: Path) -> None:
        with Settings(home=home).open_registry() as registry:
            self.model = Model.load(registry, registry.resolve("cd4-6m", 1))
        details = self.model.details
        self.everyone = read_dataset(details.spec, DataFile(home / "new.parquet"), details.features)

    def draw(self, n: int, rng: np.random.Generator, change: Change = lambda y: y) -> Dataset:
        """Some patients, whose results may have changed."""
        rows, whole = rng.choice(POPULATION, n, replace=False), self.everyone
        return replace(
            whole,
            X=whole.X[rows],
            observations=observe(change(whole.observations.values[rows])),
            rows=rows,
            subgroups={},
            summary=whole.summary.model_copy(update={"rows_used": n}),
        )

    def assessment(self, dataset: Dataset) -> Assessment:
        """On one thread."""
        return Assessment(self.model.details, dataset, 1, silent)

    def report(self, dataset: Dataset, predictor: Predictor | None = None) -> ReportContent:
        """Of the model, or of a recalibration of it."""
        return self.assessment(dataset).on_new_data(predictor or self.model.predictor)

    def flagged(self, X: np.ndarray) -> list[str]:
        """The features that have drifted in a window."""
        layout, none = Layout(self.model.details.features), np.zeros(X.shape[1], int)
        found = compare_counts(self.model, layout.split(layout.count(X)), none, len(X))
        return [drift.feature for drift in found if drift.drifted]


@contextmanager
def trained() -> Iterator[Callable[[Callable[..., object], int], list]]:
    """A function that runs replicates, each with a `Demo` and its own random numbers."""
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        data, specs = write_demo_files(home)
        spec = read_spec(specs["cd4-6m"])
        with Settings(home=home).open_registry() as registry:
            train(registry, spec, read_dataset(spec, DataFile(data)))
        pl.DataFrame(synthetic_cohort(POPULATION, seed=1)).write_parquet(home / "new.parquet")

        def some(work: Callable[..., object], seeds: np.ndarray) -> list:
            demo = Demo(home)
            return [work(demo, np.random.default_rng(seed)) for seed in seeds]

        def replicates(work: Callable[..., object], n: int) -> list:
            parts = each(partial(some, work), np.array_split(np.arange(n), os.cpu_count() or 1))
            return [found for part in parts for found in part]

        yield replicates


def a_year(demo: Demo, rng: np.random.Generator, n_a_day: int, n_repeats: int) -> bool:
    """Whether any of 365 days without a change raises an alert."""
    days = rng.integers(0, POPULATION, (365, n_a_day // n_repeats)).repeat(n_repeats, axis=1)
    return any(demo.flagged(demo.everyone.X[rows]) for rows in days)


def halved(demo: Demo, rng: np.random.Generator, n: int) -> bool:
    """Whether halving baseline CD4 is flagged, and nothing else is."""
    X = demo.draw(n, rng).X
    X[:, list(demo.model.details.spec.features).index("base_cd4")] /= 2
    return demo.flagged(X) == ["base_cd4"]


def drift() -> None:
    """False alerts, and true ones."""
    with trained() as replicates:
        rows = [
            [
                f"No change for a year, {n:,} predictions a "
                f"day{f', {k} for each patient' * (k > 1)}",
                f"{np.mean(replicates(partial(a_year, n_a_day=n, n_repeats=k), YEARS)):.0%}",
            ]
            for n, k in [(20, 1), (2000, 1), (50, 5), (200, 5), (1000, 5)]
        ] + [
            [
                f"Baseline CD4 halved, {n} predictions",
                f"{np.mean(replicates(partial(halved, n=n), REPORTS)):.0%}",
            ]
            for n in (100, 200, 500)
        ]
    print_table(["", "Alerts"], rows)


def over_time(demo: Demo, rng: np.random.Generator, factor: float) -> list[bool]:
    """Whether 24 months report a change, and date it within a month of the 17th."""
    days = rng.integers(0, 730, 3600).astype(float)
    dataset = demo.draw(len(days), rng, lambda y: y * np.where(days >= 485, factor, 1))
    report = demo.report(replace(dataset, dates=Dates("day", days, np.empty(0), 1)))
    assert report.by_period
    is_named = report.by_period.slipped_in or any(p.faults for p in report.by_period.periods)
    return [bool(is_named), report.by_period.slipped_in in ("1971-04", "1971-05", "1971-06")]


def periods() -> None:
    """How often a change is reported, and dated."""
    with trained() as replicates:
        found = {
            factor: np.mean(replicates(partial(over_time, factor=factor), REPORTS), axis=0)
            for factor in (1, 1.05, 1.1)
        }
    print_table(
        ["Results rise by", "A change is reported", "Dated within a month"],
        ([f"{k - 1:.0%}", *(f"{share:.0%}" for share in shares)] for k, shares in found.items()),
    )


def recovery(demo: Demo, rng: np.random.Generator, change: Change, n: int) -> list[float]:
    """The CRPS before a change, after it, and once mended; and whether a gain is claimed."""
    assessment, test = demo.assessment(demo.draw(n, rng, change)), demo.draw(3000, rng)
    cdf_map, report = assessment.of_recalibration(demo.model.predictor, 1)
    mapped = RecalibratedPredictor(demo.model.predictor, cdf_map)
    changed = replace(test, observations=observe(change(test.observations.values)))
    reports = [demo.report(test), demo.report(changed), demo.report(changed, mapped)]
    return [*(each.distribution.crps_mean.value for each in reports), report.gain.is_clear]


def recalibration() -> None:
    """How much of what a change costs is won back."""
    half = np.std(synthetic_cohort()["out_cd4"]) / 2
    cases = {
        "Up by 0.5 SD, 300 patients": (lambda y: y + half, 300),
        "Down by 0.5 SD, but not under 0": (lambda y: np.maximum(y - half, 0), 300),
        "Up by 0.5 SD, 60 patients": (lambda y: y + half, 60),
        "Up by 30%, 300 patients": (lambda y: 1.3 * y, 300),
        "No change, 300 patients": (lambda y: y, 300),
    }
    rows = []
    with trained() as replicates:
        for name, (change, n) in cases.items():
            found = np.array(replicates(partial(recovery, change=change, n=n), 20))
            before, after, mended, is_claimed = found.T
            won = with_error((after - mended) / (after - before), 2) if any(after - before) else ""
            means = [f"{crps.mean():.1f}" for crps in (before, after, mended)]
            rows.append([name, *means, won, f"{is_claimed.mean():.0%}"])
    headers = ["CRPS before", "After", "Recalibrated", "Share recovered", "A gain is claimed"]
    print_table(["Results", *headers], rows)
