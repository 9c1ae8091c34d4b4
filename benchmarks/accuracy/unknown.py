"""Patients who lack the most important feature, on real data."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.accuracy.peers import LEVELS, pinball
from benchmarks.accuracy.real_sets import FOLDS, SETS, RealSet, load
from benchmarks.accuracy.replicates import each, tuned
from benchmarks.output import print_table
from engine import WilcoxonForest


def _held_out(rows: RealSet, j: int, fold: int) -> Any:
    """Each held-out row's loss by the mixture, whether it is covered, and the refitted loss."""
    held = rows.folds == fold
    X, y, new, truth = rows.X[~held], rows.y[~held], rows.X[held], rows.y[held]
    new[:, j] = np.nan
    forest = tuned(X, y, categorical=rows.categorical, optional=[j])
    low, high = forest.predict_quantiles(new, [0.1, 0.9]).T
    categorical = [k - (k > j) for k in rows.categorical if k != j]
    without = tuned(np.delete(X, j, axis=1), y, categorical=categorical)
    return np.column_stack(
        [
            pinball(truth, forest.predict_quantiles(new, LEVELS)),
            (low <= truth) & (truth <= high),
            pinball(truth, without.predict_quantiles(np.delete(new, j, axis=1), LEVELS)),
        ]
    )


def without_the_best_feature() -> None:
    """The pinball loss over that of a model trained without the feature, and 80% coverage."""
    table, found = [], []
    for name, columns in SETS.items():
        rows = load(name, columns)
        forest = WilcoxonForest(200).fit(rows.X, rows.y, categorical=rows.categorical)
        j = int(forest.importance().argmax())
        by_row = np.vstack(each(partial(_held_out, rows, j), range(FOLDS)))
        loss, covered, refitted = by_row.mean(axis=0)
        found.append((loss / refitted, covered))
        table.append([name, columns.split()[j + 1].rstrip("*"), *(f"{x:.3f}" for x in found[-1])])
    table.append(["On average", "", *(f"{x:.3f}" for x in np.mean(found, axis=0))])
    print_table(["Set", "Unknown", "Loss ratio", "80% coverage"], table)
