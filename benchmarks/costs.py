"""What reports, tuning, other methods and awkward data cost, as multiples of a plain forest."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from app.datasets.dataset import read_dataset
from app.demo.files import write_demo_files
from app.models.details import Details
from app.progress import silent
from app.reports.assessment import Assessment
from app.specs.forest_spec import ForestSpec
from app.specs.spec_file import read_spec
from app.tables.files import DataFile
from benchmarks import scenarios
from benchmarks.output import print_table
from benchmarks.workload import (
    LEVELS,
    SETTINGS,
    duration,
    one_by_one,
    stored_bytes,
    timed,
    workload,
)
from engine import WilcoxonForest
from engine.assessment.tuning.search import tune
from engine.cpm.guide_fitting import fit_guide
from engine.data import prepare_cohort
from engine.data.observations import observe
from engine.fitting import fit_model


def training() -> None:
    """The parts of `wrf train` on the reference workload."""
    with tempfile.TemporaryDirectory() as folder:
        data, specs = write_demo_files(Path(folder))
        spec = read_spec(specs["cd4-6m"])
        dataset = read_dataset(spec, DataFile(data))
    cohort = dataset.cohort
    details = Details(
        spec=spec,
        features=dataset.features,
        parameters={},
        data=dataset.summary,
        package_version="",
    )
    assessment = Assessment(details, dataset, 2, silent)
    fixed = ForestSpec(max_features=3, min_samples_leaf=5).search_space()
    fit, reference = timed(lambda: fit_model(cohort, fixed, 2), 3)
    tuning, tuned = timed(lambda: fit_model(cohort, spec.forest.search_space(), 2), 3)
    parts = {
        "Fitting the paper's forest": fit,
        "Its report, with importance": timed(lambda: assessment.of_training(reference), 3)[0],
        "Tuning the paper's forest on a grid": timed(
            lambda: tune(cohort, ForestSpec(leaf_model="cpm").search_space(), 2), 3
        )[0],
        "Tuning and fitting the default model": tuning,
        "That model's report": timed(lambda: assessment.of_training(tuned), 3)[0],
    }
    print_table(
        ["", "Time", "Times the fit"],
        ([name, duration(s), f"{s / fit:.1f}×"] for name, s in parts.items()),
    )


def guide() -> None:
    """Fitting the guide alone, as the data grow in each direction."""
    rows, many, rng = workload(), workload(1_000_000), np.random.default_rng(0)
    n = len(rows.X)
    cases = {
        "Reference": (rows.X, rows.cd4, []),
        "A million rows": (many.X, many.cd4, []),
        "500 features": (np.column_stack([rows.X, rng.normal(size=(n, 490))]), rows.cd4, []),
        "A 1,000-level category": (
            np.column_stack([rows.X, rng.integers(0, 1000, n)]),
            rows.cd4,
            [10],
        ),
    }
    table = []
    for name, (X, y, more) in cases.items():
        cohort = prepare_cohort(X, observe(y), [*rows.categorical, *more])
        table.append([name, duration(timed(lambda cohort=cohort: fit_guide(cohort, 2))[0])])
    print_table(["", "Fitting the guide"], table)


def cpm() -> None:
    """The paper's setting for CPM forests (S2.4), and the reference workload."""
    warnings.filterwarnings("ignore", "Separation")
    generator, reference = np.random.default_rng(0), workload()
    rows, new = (scenarios.draw("1.2", n, generator) for n in (2000, 1000))

    def seconds(**leaves: str) -> list[float]:
        forest = WilcoxonForest(max_features=2, min_samples_leaf=20, n_jobs=2, **leaves)
        fit = timed(lambda: forest.fit(rows.X, rows.y), 3)[0]
        predict = timed(lambda: forest.predict_quantiles(new.X, LEVELS), 3)[0]
        return [fit, fit + predict, timed(lambda: reference.fit(**leaves))[0]]

    tasks = ["Fit, 2,000 rows", "Fit, and predict 1,000", "Fit, reference workload"]
    pairs = zip(tasks, seconds(), seconds(leaf_model="cpm"), strict=True)
    print_table(
        ["", "Plain", "CPM", "Ratio"],
        ([t, duration(a), duration(b), f"{b / a:.1f}×"] for t, a, b in pairs),
    )


def shapes() -> None:
    """The reference workload, changed in one way at a time."""
    rows, rng = workload(), np.random.default_rng(0)
    n = len(rows.X)
    limits, level = rng.choice([20, 40, 50, 80, 400], n), rng.integers(0, 1000, n)
    uncensored = np.where(rows.viral_load < 80, rng.integers(1, 80, n), rows.viral_load)

    def censored(at: Any) -> dict[str, Any]:
        return {"y": np.maximum(uncensored, at), "censoring": -(uncensored < at).astype(int)}

    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "Reference": ({}, {}),
        "Viral load: 83% tied, leaves of 20": (censored(80), {"min_samples_leaf": 20}),
        "Five limits, leaves of 20": (censored(limits), {"min_samples_leaf": 20}),
        "500 features, 22 tried": (
            {"X": np.column_stack([rows.X, rng.normal(size=(n, 490))])},
            {"max_features": 22},
        ),
        "A 1,000-level category": (
            {"X": np.column_stack([rows.X, level]), "categorical": [*rows.categorical, 10]},
            {},
        ),
    }
    figures = {}
    for name, (changes, settings) in cases.items():
        data = {"X": rows.X, "y": rows.cd4, "categorical": rows.categorical, **changes}
        fit, forest = timed(
            lambda data=data, s=settings: WilcoxonForest(**SETTINGS | s).fit(**data), 2
        )

        def predict(X: Any, forest: WilcoxonForest = forest) -> Any:
            return forest.predict_quantiles(X, LEVELS, return_censoring=True)

        size = stored_bytes(forest)
        figures[name] = (
            fit,
            one_by_one(predict, data["X"][:500]),
            timed(lambda d=data: predict(d["X"][:2000]), 3)[0],
            size,
        )
    print_table(
        ["", "Fit", "One patient", "2,000 patients", "Stored"],
        (
            [
                name,
                *(
                    f"{duration(s)} ({s / base:.1f}×)"
                    for s, base in zip(costs[:3], figures["Reference"], strict=False)
                ),
                f"{costs[3] / 1e6:.0f} MB",
            ]
            for name, costs in figures.items()
        ),
    )


def main() -> None:
    """Print the tables."""
    training()
    guide()
    cpm()
    shapes()
