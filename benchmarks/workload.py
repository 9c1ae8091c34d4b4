"""The reference workload, and how things are timed."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.demo.cohort import SEED, SIZE, synthetic_cohort
from engine import WilcoxonForest
from engine.base import fitted

BATCH = 2000
LEVELS = [0.1, 0.5, 0.9]
SETTINGS: dict[str, Any] = {
    "n_estimators": 1000,
    "max_features": 3,
    "min_samples_leaf": 5,
    "n_jobs": 2,
}


class Workload(NamedTuple):
    """The synthetic cohort as arrays."""

    names: list[str]
    X: NDArray[np.float64]
    categorical: list[int]
    cd4: NDArray[np.float64]
    viral_load: NDArray[np.float64]

    def fit(self, **changes: Any) -> WilcoxonForest:
        """The reference forest."""
        return WilcoxonForest(**SETTINGS | changes).fit(
            self.X, self.cd4, categorical=self.categorical
        )


def workload(size: int = SIZE, seed: int = SEED) -> Workload:
    """The demo's cohort, or another like it."""
    columns = synthetic_cohort(size, seed)
    outcomes = [columns.pop(name).astype(float) for name in ("out_cd4", "out_VL")]
    categorical = [
        j
        for j, column in enumerate(columns.values())
        if column.dtype.kind == "U" or column.max() == 1
    ]
    coded = [
        np.unique(column, return_inverse=True)[1] if j in categorical else column
        for j, column in enumerate(columns.values())
    ]
    return Workload(list(columns), np.column_stack(coded).astype(float), categorical, *outcomes)


def reference_spec(demo_spec: Path, n_trees: int = SETTINGS["n_estimators"]) -> str:
    """The demo's CD4 spec with the reference forest, in place of a tuned one."""
    forest = f"n_estimators = {n_trees}\nmax_features = 3\nmin_samples_leaf = 5"
    return f"{demo_spec.read_text()}\n[forest]\n{forest}\n"


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of some runs, and the last one's result."""
    seconds, result = [], None
    for _ in range(repeats):
        del result
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), result


def one_by_one(predict: Callable[[NDArray[np.float64]], Any], X: NDArray[np.float64]) -> float:
    """The median seconds to predict one patient, a different one each call."""
    return float(np.median([timed(lambda row=row: predict(row))[0] for row in X[:, None]]))


def stored_bytes(forest: WilcoxonForest) -> int:
    """The size of a forest's artifact."""
    return sum(array.nbytes for array in fitted(forest).predictor.forest.to_arrays().values())


def duration(seconds: float) -> str:
    """Seconds, to three digits."""
    rounded = float(f"{seconds:.3g}")
    return f"{rounded:,g} s" if rounded >= 1 else f"{1000 * rounded:g} ms"
