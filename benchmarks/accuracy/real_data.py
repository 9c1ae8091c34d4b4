"""The tuned forest beside its peers, by five-fold pinball loss on real data."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.accuracy.peers import LEVELS, PEERS, pinball
from benchmarks.accuracy.real_sets import FOLDS, SETS, RealSet, load
from benchmarks.accuracy.replicates import each, tuned
from benchmarks.output import print_table


def ours(X: Any, y: Any, categorical: list[int], new: Any) -> Any:
    """With nothing set by hand."""
    return tuned(X, y, categorical=categorical).predict_quantiles(new, LEVELS)


def losses(method: Callable[..., Any], rows: RealSet, kept: Path | None = None) -> Any:
    """(rows,): each row's loss while it is held out."""
    if kept and kept.exists():
        return np.load(kept)

    def predict(fold: int) -> Any:
        held = rows.folds == fold
        return method(rows.X[~held], rows.y[~held], rows.categorical, rows.X[held])

    quantiles = np.empty((len(rows.y), len(LEVELS)))
    for fold, predicted in enumerate(each(predict, range(FOLDS))):
        quantiles[rows.folds == fold] = predicted
    if kept:
        kept.parent.mkdir(exist_ok=True)
        np.save(kept, pinball(rows.y, quantiles))
    return pinball(rows.y, quantiles)


def compare(keep: Path | None) -> None:
    """Print every set's losses, and ours against the best peer's with its standard error."""
    table, ratios = [], []
    for name, columns in SETS.items():
        rows = load(name, columns)
        loss = losses(ours, rows)
        others = [
            losses(method, rows, keep and keep / f"{name.replace('/', '-')} {peer}.npy")
            for peer, method in PEERS.items()
        ]
        best = min(others, key=np.mean)
        ratios.append([loss.mean() / other.mean() - 1 for other in (*others, best)])
        gap = f"{ratios[-1][-1]:+.1%} ± {stats.sem(loss - best) / best.mean():.1%}"
        means = (f"{part.mean():#.4g}" for part in (loss, *others))
        table.append([name, columns.split()[0], f"{len(loss):,}", *means, gap])
    table.append(
        ["Ours against each, on average", "", "", "", *(f"{r:+.1%}" for r in np.mean(ratios, 0))]
    )
    print_table(["Set", "Outcome", "Rows", "Ours", *PEERS, "Against the best peer"], table)
