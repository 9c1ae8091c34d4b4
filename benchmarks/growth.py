"""Time and memory as the rows grow tenfold, up to a million."""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import httpx
import numpy as np
import polars as pl

from app.demo.cohort import synthetic_cohort
from app.demo.files import write_demo_files
from benchmarks.output import print_table
from benchmarks.processes import WRF, memory, run, serving
from benchmarks.workload import LEVELS, duration, one_by_one, reference_spec, timed, workload

SIZES = (10_000, 100_000, 1_000_000)
TREES = 200
TIMES = {
    "A censored time to death": 'event = "died"\nthresholds = ["<=365"]',
    "The same, with late entry": 'event = "died"\nthresholds = ["<=365"]\nentry_column = "entry"',
    "Two competing risks": (
        'event = { column = "cause", censored = [0], causes = { first = [1], second = [2] } }'
    ),
}


def fitting() -> None:
    """The engine alone."""
    table, before, new = [], None, workload(1000, seed=1)
    for size in SIZES:
        rows = workload(size)
        rows.fit(n_estimators=1).predict_quantiles(new.X[:1], LEVELS)
        seconds, forest = timed(
            lambda rows=rows: rows.fit(n_estimators=TREES), 3 if size < SIZES[-1] else 1
        )
        one = one_by_one(lambda row, forest=forest: forest.predict_quantiles(row, LEVELS), new.X)
        del forest
        tracemalloc.start()
        rows.fit(n_estimators=TREES)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ratios = [
            f" ({now / then:.1f}×)"
            for now, then in zip((seconds, peak, one), before or (), strict=False)
        ]
        figures = [duration(seconds), f"{peak / 1e6:,.0f} MB", duration(one)]
        table.append([f"{size:,}", *map(str.__add__, figures, ratios or [""] * 3)])
        before = (seconds, peak, one)
    print_table([f"Rows, with {TREES} trees", "Fit", "Memory allocated", "One patient"], table)


def with_survival(cohort: pl.DataFrame) -> pl.DataFrame:
    """Add a synthetic time to death, which is censored for about half of the patients.

    Each death also has one of two causes, and half of the patients have a time of late entry.
    """
    rng, age, cd4 = np.random.default_rng(0), cohort["age_art"], cohort["base_cd4"]
    scale = 1500 * np.exp(((cd4.sqrt() - 15) / 10 - (age - 35) / 30).to_numpy())
    death, censoring = rng.exponential(scale), rng.uniform(30, 3000, len(cohort))
    days, died = np.ceil(np.minimum(death, censoring)), death <= censoring
    cause = died * rng.choice([1, 2], len(days), p=[0.6, 0.4])
    entry = np.floor(days * rng.uniform(-0.5, 0.5, len(days)).clip(min=0))
    return cohort.with_columns(days=days, died=died, cause=cause, entry=entry)


def a_million_rows() -> None:
    """The real commands, with default tuning and the report."""
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        small, specs = write_demo_files(home)
        cohort = with_survival(pl.DataFrame(synthetic_cohort(SIZES[-1])))
        # Over 32,767 rows need kernels of their own, which the first file compiles.
        warm_up, tenth, whole = files = [home / f"{name}.csv" for name in "abc"]
        for file, size in zip(files, (40_000, *SIZES[-2:]), strict=True):
            cohort.head(size).write_csv(file)
        cd4 = specs["cd4-6m"].read_text().replace("cd4-6m", "million")
        outcomes = {
            "CD4": cd4,
            "Viral load, with a detection limit": specs["vl-6m"].read_text(),
        }
        for outcome, keys in TIMES.items():
            head = f'name = "survival"\n[outcome]\ncolumn = "days"\n{keys}\n'
            outcomes[outcome] = head + cd4[cd4.index("[features]") :]
        table, spec = [], home / "spec.toml"
        for outcome, text in outcomes.items():
            spec.write_text(text)
            run([WRF, "train", spec, warm_up], home)
            few, many = (run([WRF, "train", spec, file], home) for file in (tenth, whole))
            table.append([outcome, *cells(*few), *cells(*many), f"{many[0] / few[0]:.1f}×"])
        headers = ["100,000 rows", "Peak memory", "A million rows", "Peak memory", "Times as long"]
        print_table(["Outcome", *headers], table)

        spec.write_text(reference_spec(specs["cd4-6m"]))
        run([WRF, "train", spec, small, "--promote"], home)
        run([WRF, "models", "promote", "million", 3], home)
        predicting = run([WRF, "predict", "cd4-6m", whole], home)
        with (
            serving([WRF, "serve"], home) as server,
            httpx.Client(base_url=server.url, trust_env=False) as client,
        ):
            example = client.get("/v1/models/million").json()["example_request"]
            client.post("/v1/models/million/predict", json=example).raise_for_status()
            ready = server.seconds_to_ready, memory(server.pid, "status", "VmHWM")
    table = [
        ["`wrf predict`, a million rows by the paper's reference forest", *cells(*predicting)],
        ["`wrf serve` of that and the CD4 model of a million rows, until ready", *cells(*ready)],
    ]
    print_table(["", "Time", "Peak memory"], table)


def cells(seconds: float, peak: float) -> list[str]:
    """A command's time and peak memory, as text."""
    return [duration(seconds), f"{peak / 1e6:,.0f} MB"]


def main() -> None:
    """Print the tables."""
    fitting()
    if sys.platform == "linux":
        a_million_rows()
