"""Times to an event, beside Cox's model and a random survival forest."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import integrated_brier_score
from sksurv.util import Surv

from benchmarks.accuracy.peers import filled
from benchmarks.accuracy.real_sets import FOLDS, RealSet, load
from benchmarks.accuracy.replicates import each, tuned
from benchmarks.output import print_table
from benchmarks.workload import duration, timed
from engine import WilcoxonForest

# The column of the event and its value; then the time and the features.
SETS = {
    "survival/rotterdam": ("death", 1, "dtime year age meno size grade nodes pgr er hormon chemo"),
    "survival/gbsg": ("status", 1, "rfstime age meno size grade nodes pgr er hormon"),
    "survival/pbc": (
        "status",
        2,
        "time age sex ascites hepato spiders edema bili chol albumin copper alk.phos ast trig "
        "platelet protime stage",
    ),
}


def _load(name: str) -> tuple[RealSet, Any]:
    column, value, columns = SETS[name]
    return load(name, columns), load(name, f"{column} age").y == value


def _survival_curves(rows: RealSet, is_event: Any, times: Any, fold: int) -> list[Any]:
    """Ours, Cox's and the survival forest's, for the held-out rows."""
    held = rows.folds == fold
    X, y, events = rows.X[~held], rows.y[~held], is_event[~held]
    forest = tuned(X, y, categorical=rows.categorical, censoring=1 * ~events)
    curves = [1 - np.mean(forest.predict_cdf_bounds(rows.X[held], times), axis=0)]
    X, new = filled(X, rows.categorical, rows.X[held], "first")
    X, new = map(StandardScaler().fit(X).transform, (X, new))  # Cox's baseline overflows on a year.
    outcome, at = Surv.from_arrays(events, y), np.searchsorted(np.unique(y), times, "right") - 1
    forests = (
        RandomSurvivalForest(100, min_samples_leaf=leaf, oob_score=True, random_state=0)
        for leaf in (3, 10, 30)
    )
    best = max(forests, key=lambda forest: forest.fit(X, outcome).oob_score_)
    for peer in (
        CoxPHSurvivalAnalysis(alpha=5),
        best.set_params(n_estimators=500, oob_score=False),
    ):
        curves.append(peer.fit(X, outcome).predict_survival_function(new, return_array=True)[:, at])
    return curves


def briers() -> None:
    """The five-fold integrated Brier score, from the 10th to the 90th percentile of event times."""
    table = []
    for name in SETS:
        rows, is_event = _load(name)
        times = np.linspace(*np.quantile(rows.y[is_event], [0.1, 0.9]), 30)
        curves = np.empty((3, len(rows.y), len(times)))
        by_fold = each(
            lambda fold, data=(rows, is_event, times): _survival_curves(*data, fold), range(FOLDS)
        )
        for fold, predicted in enumerate(by_fold):
            curves[:, rows.folds == fold] = predicted
        outcome = Surv.from_arrays(is_event, rows.y)
        ours, *others = (integrated_brier_score(outcome, outcome, curve, times) for curve in curves)
        scores = (f"{score:.4f}" for score in (ours, *others))
        table.append(
            [
                name,
                f"{len(rows.y):,}",
                f"{1 - is_event.mean():.0%}",
                *scores,
                f"{ours / min(others) - 1:+.1%}",
            ]
        )
    print_table(
        ["Set", "Rows", "Censored", "Ours", "Cox", "Survival forest", "Against the better"], table
    )


def speed() -> None:
    """Fitting 1,000 trees on two threads, with three features tried and leaves of 5."""
    table = []
    for name in SETS:
        rows, is_event = _load(name)
        X, censoring = filled(rows.X, rows.categorical, rows.X, "first")[0], 1 * ~is_event
        seconds = []
        for guide in ("none", "additive"):
            forest = WilcoxonForest(1000, guide=guide, max_features=3, n_jobs=2)
            seconds.append(
                timed(
                    lambda a=(forest, X, rows.y, censoring): a[0].fit(a[1], a[2], censoring=a[3]), 3
                )[0]
            )
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(file := Path(folder, "rows"), np.column_stack([rows.y, is_event, X]))
            script = Path(__file__).with_name("survival_forest.R")
            ranger = float(subprocess.check_output(["Rscript", script, file]))
        table.append(
            [name, duration(ranger), *(f"{duration(s)} ({ranger / s:.0f}×)" for s in seconds)]
        )
    print_table(["Set", "ranger", "The paper's forest", "Guided"], table)
