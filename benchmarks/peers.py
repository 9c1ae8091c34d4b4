"""The reference workload, beside scikit-learn, quantile-forest and ranger."""

import pickle
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import RandomForestRegressor

from benchmarks.output import print_table
from benchmarks.workload import LEVELS, SETTINGS, Workload, duration, one_by_one, timed, workload

BATCH = 2000


class Timings(NamedTuple):
    """Seconds, and bytes. None where a peer has no quantiles."""

    fit: float
    one: float | None
    batch: float | None
    size: float


def ours(rows: Workload, new: Workload) -> Timings:
    """wilcoxon-forest, once its kernels are loaded."""
    rows.fit(n_estimators=2).predict_quantiles(new.X, LEVELS)
    fit, forest = timed(rows.fit, 5)
    return Timings(
        fit,
        one_by_one(lambda row: forest.predict_quantiles(row, LEVELS), new.X),
        timed(lambda: forest.predict_quantiles(new.X, LEVELS), 9)[0],
        sum(array.nbytes for array in forest._predictor.forest.to_arrays().values()),
    )


def scikit_learn(rows: Workload, _new: Workload) -> Timings:
    """The mean-only forest."""
    fit, forest = timed(lambda: RandomForestRegressor(**SETTINGS).fit(rows.X, rows.cd4))
    return Timings(fit, None, None, len(pickle.dumps(forest)))


def quantile_forest(rows: Workload, new: Workload, max_samples_leaf: int | None = 1) -> Timings:
    """Predictions take whichever number of threads is quicker."""
    forest = RandomForestQuantileRegressor(**SETTINGS, max_samples_leaf=max_samples_leaf)
    fit, ones, batches = timed(lambda: forest.fit(rows.X, rows.cd4))[0], [], []
    for forest.n_jobs in (1, 2):
        ones.append(one_by_one(lambda row: forest.predict(row, LEVELS), new.X[:20]))
        batches.append(timed(lambda: forest.predict(new.X, LEVELS), 3)[0])
    buffers: list[pickle.PickleBuffer] = []
    size = len(pickle.dumps(forest, protocol=5, buffer_callback=buffers.append))
    return Timings(fit, min(ones), min(batches), size + sum(b.raw().nbytes for b in buffers))


def ranger(rows: Workload, new: Workload) -> Timings | None:
    """ranger's quantile forest, where R has it."""
    probe = ["Rscript", "-e", "library(ranger)"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(probe, capture_output=True, check=False).returncode
    ):
        print("ranger is skipped, since R or the package is absent.\n")
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("rows.csv", "new.csv")]
        for file, part in zip(files, (rows, new), strict=True):
            header = ",".join([*part.names, "y"])
            np.savetxt(
                file, np.column_stack([part.X, part.cd4]), delimiter=",", header=header, comments=""
            )
        script, factors = (
            Path(__file__).with_name("ranger.R"),
            [rows.names[j] for j in rows.categorical],
        )
        return Timings(
            *map(float, subprocess.check_output(["Rscript", script, *files, *factors]).split())
        )


def main() -> None:
    """Print each one's figures, and our ratio to the fastest peer."""
    rows, new = workload(), workload(BATCH, seed=1)
    own = ours(rows, new)
    peers = {
        "scikit-learn": scikit_learn(rows, new),
        "ranger": ranger(rows, new),
        "quantile-forest": quantile_forest(rows, new),
        "quantile-forest, exact": quantile_forest(rows, new, None),
    }
    present = {name: timings for name, timings in peers.items() if timings}
    table = []
    for k, task in enumerate(
        ["Fit", "One patient, three quantiles", f"{BATCH:,} patients", "Stored model"]
    ):
        figures = [timings[k] for timings in (own, *present.values())]
        show = duration if k < 3 else lambda size: f"{size / 1e6:,.1f} MB"
        ratio = min(filter(None, figures[1:])) / figures[0]
        table.append([task, *(show(f) if f else "" for f in figures), f"{ratio:,.1f}×"])
    print_table(["", "wilcoxon-forest", *present, "Against the best peer"], table)
