"""Time and memory as the rows grow tenfold, up to a million."""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import httpx
import polars as pl

from app.demo.cohort import synthetic_cohort
from app.demo.files import write_demo_files
from benchmarks.output import print_table
from benchmarks.processes import WRF, memory, run, serving
from benchmarks.workload import LEVELS, duration, one_by_one, reference_spec, timed, workload

SIZES = (10_000, 100_000, 1_000_000)
TREES = 200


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
        cells = [duration(seconds), f"{peak / 1e6:,.0f} MB", duration(one)]
        table.append([f"{size:,}", *map(str.__add__, cells, ratios or [""] * 3)])
        before = (seconds, peak, one)
    print_table([f"Rows, with {TREES} trees", "Fit", "Memory allocated", "One patient"], table)


def a_million_rows() -> None:
    """The real commands, with default tuning."""
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        small, specs = write_demo_files(home)
        data, tenth, spec = home / "million.csv", home / "tenth.csv", home / "million.toml"
        cohort = pl.DataFrame(synthetic_cohort(SIZES[-1]))
        cohort.write_csv(data)
        cohort.head(SIZES[-2]).write_csv(tenth)
        spec.write_text(specs["cd4-6m"].read_text().replace("cd4-6m", "million"))
        specs["cd4-6m"].write_text(reference_spec(specs["cd4-6m"]))
        run([WRF, "train", specs["cd4-6m"], small, "--promote"], home)
        cohort.head(40_000).write_csv(warm_up := home / "warm-up.csv")
        run([WRF, "train", spec, warm_up], home)  # Over 32,767 rows need kernels of their own.
        figures = {
            "`wrf train`, 100,000 rows, with its report": run([WRF, "train", spec, tenth], home),
            "`wrf train`, a million rows, with its report": run(
                [WRF, "train", spec, data, "--promote"], home
            ),
            "`wrf predict`, a million rows by the reference model": run(
                [WRF, "predict", "cd4-6m", data], home
            ),
        }
        with (
            serving([WRF, "serve"], home) as server,
            httpx.Client(base_url=server.url, trust_env=False) as client,
        ):
            example = client.get("/v1/models/million").json()["example_request"]
            client.post("/v1/models/million/predict", json=example).raise_for_status()
            figures["`wrf serve` of both, until ready"] = (
                server.seconds_to_ready,
                memory(server.pid, "status", "VmHWM"),
            )
    print_table(
        ["", "Time", "Peak memory"],
        ([n, duration(s), f"{peak / 1e6:,.0f} MB"] for n, (s, peak) in figures.items()),
    )


def main() -> None:
    """Print both tables."""
    fitting()
    if sys.platform == "linux":
        a_million_rows()
