"""The paper's forest on the reference workload, beside other random forests."""

import pickle
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import RandomForestRegressor

from benchmarks.output import print_table
from benchmarks.turns import in_turns, spread
from benchmarks.workload import (
    BATCH,
    LEVELS,
    SETTINGS,
    Workload,
    duration,
    one_by_one,
    stored_bytes,
    timed,
    workload,
)

ROUNDS = 3


class Timings(NamedTuple):
    """Seconds, and bytes. None where a peer has no quantiles."""

    fit: float
    one: float | None
    batch: float | None
    size: float


def ours(rows: Workload, new: Workload) -> Timings:
    """wilcoxon-forest, once its kernels are loaded."""
    rows.fit(n_estimators=2).predict_quantiles(new.X, LEVELS)
    fit, forest = timed(rows.fit, 3)
    return Timings(
        fit,
        one_by_one(lambda row: forest.predict_quantiles(row, LEVELS), new.X),
        timed(lambda: forest.predict_quantiles(new.X, LEVELS), 9)[0],
        stored_bytes(forest),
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


def has_ranger() -> bool:
    """Whether R is here, with that package."""
    probe = ["Rscript", "-e", "library(ranger)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(probe, capture_output=True, check=False).returncode
    )


def ranger(rows: Workload, new: Workload) -> Timings:
    """ranger's quantile forest."""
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


def print_contest(tasks: list[str], figures: dict[str, NDArray[np.float64]]) -> None:
    """Medians, and the first contender's lead over the best of the others in each round."""
    first, *peers = figures.values()
    table = []
    for k, task in enumerate(tasks):
        show = duration if k < len(tasks) - 1 else lambda size: f"{size / 1e6:,.1f} MB"
        medians = [np.median(rounds[:, k]) for rounds in figures.values()]
        lead = np.fmin.reduce(np.broadcast_arrays(*(peer[:, k] for peer in peers))) / first[:, k]
        cells = ["" if np.isnan(median) else show(median) for median in medians]
        table.append([task, *cells, "" if np.isnan(lead).any() else spread(lead)])
    print_table(["", *figures, "Against the best peer"], table)


def main() -> None:
    """Print the table."""
    rows, new = workload(), workload(BATCH, seed=1)
    contenders = {
        "wilcoxon-forest": ours,
        "scikit-learn": scikit_learn,
        "ranger": ranger,
        "quantile-forest": quantile_forest,
    }
    if not has_ranger():
        print("ranger is skipped, since R or the package is absent.\n")
        del contenders["ranger"]
    figures = in_turns({name: partial(f, rows, new) for name, f in contenders.items()}, ROUNDS)
    figures |= in_turns({"quantile-forest, exact": partial(quantile_forest, rows, new, None)}, 1)
    batch = f"{BATCH:,} patients"
    print_contest(["Fit", "One patient, three quantiles", batch, "Stored model"], figures)
