"""The model that `wrf train` gives by default, beside LightGBM with its defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import lightgbm
import numpy as np

from benchmarks.output import print_table
from benchmarks.turns import in_turns, spread
from benchmarks.workload import BATCH, duration, one_by_one, stored_bytes, timed, workload
from engine import WilcoxonForest

ROUNDS = 11
NINETEEN = np.arange(1, 20) / 20
THRESHOLD = 200
WIDE = (5000, 300)


def in_turn(*contenders: Callable[[], float], rounds: int = ROUNDS) -> list[Any]:
    """Each contender's seconds in each round. One untimed call loads its kernels first."""
    for contender in contenders:
        contender()
    return list(in_turns(dict(zip("ab", contenders, strict=True)), rounds).values())


def seconds(work: Callable[[], Any], repeats: int = 1) -> Callable[[], float]:
    """A contender that times some work."""
    return lambda: timed(work, repeats)[0]


def beside_lightgbm() -> None:
    """Tuning and fitting, and each kind of prediction."""
    rows, new = workload(), workload(BATCH, seed=1).X

    def tune() -> WilcoxonForest:
        forest = WilcoxonForest(tune=True, n_jobs=2)
        return forest.fit(rows.X, rows.cd4, categorical=rows.categorical)

    def boost(y: Any, settings: list[dict[str, Any]]) -> list[lightgbm.Booster]:
        data = lightgbm.Dataset(rows.X, y, categorical_feature=rows.categorical)
        return [lightgbm.train({"num_threads": 2, "verbose": -1, **s}, data) for s in settings]

    boost_levels = partial(
        boost, rows.cd4, [{"objective": "quantile", "alpha": a} for a in NINETEEN]
    )
    forest, models = tune(), boost_levels()
    (classifier,) = boost(rows.cd4 <= THRESHOLD, [{"objective": "binary"}])
    tasks = {
        "Tuning and fitting; LightGBM's 19 quantile models, untuned": (
            seconds(tune),
            seconds(boost_levels),
        ),
        f"19 quantiles for {BATCH:,} patients": (
            seconds(lambda: forest.predict_quantiles(new, NINETEEN), 9),
            seconds(lambda: [model.predict(new, num_threads=2) for model in models], 9),
        ),
        f"One threshold for {BATCH:,} patients; LightGBM's classifier": (
            seconds(lambda: forest.predict_cdf(new, [THRESHOLD]), 51),
            seconds(lambda: classifier.predict(new, num_threads=2), 51),
        ),
        "19 quantiles for one patient": (
            lambda: one_by_one(lambda row: forest.predict_quantiles(row, NINETEEN), new[:500]),
            lambda: one_by_one(lambda r: [m.predict(r, num_threads=1) for m in models], new[:200]),
        ),
    }
    table = []
    for task, contenders in tasks.items():
        ours, theirs = in_turn(*contenders)
        table.append(
            [task, spread(ours, duration), spread(theirs, duration), spread(theirs / ours)]
        )
    sizes = stored_bytes(forest), sum(len(model.model_to_string()) for model in models)
    table.append(["Stored model", *(f"{size / 1e6:.1f} MB" for size in sizes), ""])
    print(f"Tuning chose {forest.best_params_}.\n")
    print_table(["", "The tuned forest", "LightGBM", "Times as fast"], table)


def with_many_features() -> None:
    """What the guide adds to a fit on a wide synthetic table."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=WIDE)
    y = X[:, :10].sum(axis=1) + np.sin(2 * X[:, 10]) + rng.normal(size=len(X))

    def fit(guide: str) -> WilcoxonForest:
        return WilcoxonForest(100, guide=guide, min_samples_leaf=80, n_jobs=2).fit(X, y)

    fits = seconds(partial(fit, "additive")), seconds(partial(fit, "none"))
    guided, unguided = in_turn(*fits, rounds=3 * ROUNDS)  # The short fit's time varies widely.
    task = "{:,} rows, {} features, 100 trees, leaves of 80".format(*WIDE)
    row = [task, spread(guided, duration), spread(unguided, duration), spread(guided / unguided)]
    print_table(["", "A guided fit", "An unguided fit", "Times as long"], [row])


def main() -> None:
    """Print both tables."""
    beside_lightgbm()
    with_many_features()
