"""What a user waits for, over what the engine or the libraries alone would take."""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import polars as pl

from app.demo.cohort import synthetic_cohort
from app.demo.files import write_demo_files
from app.models.predictions import DEFAULT_QUANTILES
from benchmarks.output import print_table
from benchmarks.processes import WRF, run
from benchmarks.turns import in_turns, spread
from benchmarks.workload import duration, reference_spec, timed, workload

ROUNDS = 3
PREDICTED, TRAINED, TREES = 100_000, 110_000, 200


def main() -> None:
    """Print each command's time, and its ratio to its yardstick."""
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        small, specs = write_demo_files(home)
        cohort = pl.DataFrame(synthetic_cohort(TRAINED))
        files = {n: home / f"{n}.csv" for n in (1, PREDICTED, TRAINED)}
        for n, file in files.items():
            cohort.head(n).write_csv(file)
        reference, large = home / "reference.toml", home / "large.toml"
        reference.write_text(reference_spec(specs["cd4-6m"]))
        large.write_text(reference_spec(specs["cd4-6m"], TREES).replace("cd4-6m", "large"))
        rows, forest = workload(TRAINED), workload().fit()

        def wrf(*arguments: object) -> float:
            return run([WRF, *arguments], home)[0]

        def compiling() -> float:
            with (
                tempfile.TemporaryDirectory() as cache,
                mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
            ):
                return wrf("train", reference, small) - wrf("train", reference, small)

        wrf("train", reference, small, "--promote")
        pairs = {
            f"`wrf predict`, {PREDICTED:,} rows; the engine's quantiles for them": (
                lambda: wrf("predict", "cd4-6m", files[PREDICTED]),
                lambda: timed(
                    lambda: forest.predict_quantiles(rows.X[:PREDICTED], DEFAULT_QUANTILES)
                )[0],
            ),
            f"`wrf train`, {TRAINED:,} rows and {TREES} trees; the fit": (
                lambda: wrf("train", large, files[TRAINED]),
                lambda: timed(lambda: rows.fit(n_estimators=TREES))[0],
            ),
            "`wrf predict`, one row; importing numba, polars, SQLAlchemy and pydantic": (
                lambda: wrf("predict", "cd4-6m", files[1]),
                lambda: run(
                    [sys.executable, "-c", "import numba, polars, sqlalchemy, pydantic"], home
                )[0],
            ),
        }
        table = []
        for name, (command, yardstick) in pairs.items():
            rounds = in_turns({"ours": command, "other": yardstick}, 1 + ROUNDS)
            ours, other = (seconds[1:] for seconds in rounds.values())  # The first may compile.
            table.append(
                [name, spread(ours, duration), spread(other, duration), spread(ours / other)]
            )
        first = in_turns({"first": compiling}, ROUNDS)["first"]
        table.append(["Compiling, in a first `wrf train`", spread(first, duration), "", ""])
    print_table(["", "Command", "Yardstick", "Ratio"], table)
