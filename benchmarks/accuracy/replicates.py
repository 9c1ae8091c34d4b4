"""What the studies share: a forest with nothing set by hand, and means over replicates."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from app.specs.spec import ForestSpec
from engine import WilcoxonForest
from engine.assessment.tuning.search import Tuning, tune
from engine.data import prepare_cohort
from engine.data.observations import observe

REPLICATES = 20


def forest_of(tuning: Tuning) -> WilcoxonForest:
    """The forest that tuning chose, on one thread."""
    settings = asdict(tuning.parameters)
    del settings["ccp_lambda"]
    return WilcoxonForest(**settings, n_jobs=1)


def tuned(X: Any, y: Any, *, honest: bool = False, **data: Any) -> WilcoxonForest:
    """The forest of a spec that leaves everything to tuning."""
    observed = observe(y, data.get("censoring"), data.get("groups"))
    cohort = prepare_cohort(X, observed, data.get("categorical", ()))
    tuning = tune(cohort, ForestSpec(honest=honest).search_space(), n_jobs=1)
    return forest_of(tuning).fit(X, y, **data)


def tuned_on_a_grid(X: Any, y: Any) -> WilcoxonForest:
    """The paper's forest, with the best of the fixed grid that CPM leaves are tuned on."""
    chosen = tune(
        prepare_cohort(X, observe(y)), ForestSpec(leaf_model="cpm").search_space(), n_jobs=1
    ).chosen
    return WilcoxonForest(n_jobs=1, **chosen._asdict()).fit(X, y)


def each(work: Callable[[int], Any], numbers: Iterable[int] = range(REPLICATES)) -> list[Any]:
    """Run replicates, one to a core."""
    return Parallel(-1)(delayed(work)(number) for number in numbers)


def with_error(values: Any, digits: int = 3) -> str:
    """A mean over replicates, and its Monte Carlo error."""
    return f"{np.mean(values):.{digits}f} ± {stats.sem(values):.{digits}f}"
