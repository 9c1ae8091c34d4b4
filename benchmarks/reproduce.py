"""Reruns the paper's simulation study, and prints our figures beside its own.

python -m benchmarks.reproduce [--paper simulation-tables.csv] [--study tree forest cpmforest]

Each replicate draws a new test set, since the paper's fixed one is not published.
"""

import argparse
import csv
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks import scenarios
from benchmarks.output import print_machine, print_table
from engine import WilcoxonForest, WilcoxonTree
from engine.assessment import calibration
from engine.assessment.held_out import score_new_rows
from engine.assessment.row_scores import LEVELS, ScoringOptions
from engine.assessment.scored_range import ScoredRange
from engine.base import fitted
from engine.data.features import to_keys
from engine.data.observations import observe

N_TEST = 1000
SIZES = (1000, 2000, 5000)
METHODS: dict[str, dict[str, dict[str, Any]]] = {
    "tree": {
        "SSE": {"criterion": "squared_error"},
        "Wilcoxon": {},
        "Pinball": {"criterion": "pinball"},
        "CPM-probit": {"leaf_model": "cpm"},
        "CPM-logistic": {"leaf_model": "cpm", "link": "logit"},
    },
    "forest": {"QRF": {"criterion": "squared_error"}, "WRF": {}},
    "cpmforest": {"ECDF-based WRF": {}, "CPM-refined WRF": {"leaf_model": "cpm"}},
}
REPLICATES = {"tree": 200, "forest": 50, "cpmforest": 50}
RMSES = ("q10_rmse", "q50_rmse", "q90_rmse", "mean_rmse", "prob_rmse")
CRPS = ("crps_mean", "crps_median")
COVERAGE = "coverage80"


class Setting(NamedTuple):
    """One block of the paper's tables."""

    study: str
    scenario: str
    n_train: int
    min_samples_leaf: int


Figures = dict[tuple[Setting, str], dict[str, Any]]


def settings(study: str) -> Iterator[Setting]:
    """The blocks of one study, with the leaf sizes of section 4.1."""
    for scenario in scenarios.NAMES if study == "forest" else scenarios.NAMES[:2]:
        for n in (2000,) if study == "cpmforest" else SIZES:
            per_thousand = 60 if study == "tree" else 5 if scenario == "2" else 10
            yield Setting(study, scenario, n, per_thousand * n // 1000)


def replicate(setting: Setting, number: int) -> dict[str, dict[str, float]]:
    """Each method's figures on one draw."""
    generator = np.random.default_rng([setting.n_train, number])
    train, test = (
        scenarios.draw(setting.scenario, n, generator) for n in (setting.n_train, N_TEST)
    )
    figures = {}
    for method, options in METHODS[setting.study].items():
        shared = {"min_samples_leaf": setting.min_samples_leaf, "random_state": number, **options}
        model = (
            WilcoxonTree(**shared)
            if setting.study == "tree"
            else WilcoxonForest(max_features=2, n_jobs=1, **shared)
        )
        figures[method] = measure(model, train, test, scenarios.THRESHOLDS[setting.scenario])
    return figures


def measure(
    model: WilcoxonForest | WilcoxonTree,
    train: scenarios.Draw,
    test: scenarios.Draw,
    threshold: float,
) -> dict[str, float]:
    """The figures of the paper's tables, under the names of their columns."""
    started = time.thread_time()
    predictor = fitted(model.fit(train.X, train.y)).predictor
    keys, observed = (
        to_keys(test.X, predictor.forest.features),
        observe(test.y, np.zeros(N_TEST, np.int8)),
    )
    options = ScoringOptions(ScoredRange(), np.array([threshold]), np.array([False]))
    scores = score_new_rows(predictor, keys, observed, options, n_jobs=1)
    seconds = time.thread_time() - started
    quantiles = scores.quantiles[:, np.searchsorted(LEVELS, scenarios.LEVELS)]
    errors = {
        "mean": model.predict(test.X) - test.mean,
        "prob": scores.probabilities[:, 0] - test.probability,
    }
    figures = {
        "crps_mean": scores.crps.mean(),
        "crps_median": np.median(scores.crps),
        "cvm": calibration.cramer_von_mises(calibration.mid_pit(scores.pit)),
        COVERAGE: np.mean((quantiles[:, 0] <= test.y) & (test.y <= quantiles[:, 2])),
        "width80_median": np.median(quantiles[:, 2] - quantiles[:, 0]),
        "brier": np.mean((scores.probabilities[:, 0] - (test.y <= threshold)) ** 2),
        "seconds": seconds,
    }
    for level, predicted, truth in zip(
        scenarios.LEVELS, quantiles.T, test.quantiles.T, strict=True
    ):
        name = f"q{round(100 * level)}"
        errors[name] = predicted - truth
        figures[f"{name}_pinball"] = calibration.pinball_losses(test.y, predicted, level).mean()
        figures[f"nonexceedance{name[1:]}"] = np.mean(test.y <= predicted)
    for name, error in errors.items():
        figures[f"{name}_rmse"], figures[f"{name}_bias"] = np.sqrt(np.mean(error**2)), error.mean()
    return figures


def read_paper(path: Path | None) -> Figures:
    """The paper's figures: study, scenario, n_train, min_samples_leaf, method, metric, value."""
    paper: Figures = defaultdict(dict)
    for row in csv.DictReader(path.read_text().splitlines() if path else []):
        setting = Setting(
            row["study"], row["scenario"], int(row["n_train"]), int(row["min_samples_leaf"])
        )
        paper[setting, row["method"]][row["metric"]] = float(row["value"])
    return paper


def gap(metric: str, ours: float, theirs: float) -> float:
    """How far we are from the paper: as a difference for coverage, and otherwise as a share."""
    return ours - theirs if metric == COVERAGE else ours / theirs - 1


def print_block(setting: Setting, ours: Figures, paper: Figures) -> None:
    """One block: our mean ± its Monte Carlo error, and the paper's figure in brackets."""

    def cell(method: str, metric: str) -> str:
        values, theirs = ours[setting, method][metric], paper[setting, method].get(metric)
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        return f"{np.mean(values):.3f} ± {error:.3f}" + (
            "" if theirs is None else f" ({theirs:.3f})"
        )

    methods = list(METHODS[setting.study])
    print("{}, Scenario {}, {} rows, leaves of {}".format(*setting))
    metrics = sorted(ours[setting, methods[0]])
    print_table(["", *methods], ([m, *(cell(method, m) for method in methods)] for m in metrics))


def print_agreement(ours: Figures, paper: Figures) -> None:
    """For each method, the greatest gaps from the paper, and how many are past their tolerance."""
    rows = []
    for study, method in dict.fromkeys((setting.study, method) for setting, method in ours):
        keys = [key for key in ours if (key[0].study, key[1]) == (study, method)]
        row, n_past, n_figures = [study, method], 0, 0
        for metrics, tolerance in [
            (RMSES, 0.08 if study == "tree" else 0.06),
            (CRPS, 0.03),
            ((COVERAGE,), 0.015),
        ]:
            gaps = [
                gap(m, np.mean(ours[k][m]), paper[k][m])
                for k in keys
                for m in metrics
                if m in paper[k]
            ]
            row.append(format(max(gaps, key=abs), "+.3f" if COVERAGE in metrics else "+.1%"))
            n_past, n_figures = (
                n_past + sum(abs(g) > tolerance for g in gaps),
                n_figures + len(gaps),
            )
        rows.append([*row, f"{n_past} of {n_figures}"])
    print_table(
        ["Study", "Method", "Worst RMSE", "Worst CRPS", "Worst coverage", "Past tolerance"], rows
    )


def print_margins(ours: Figures, paper: Figures) -> None:
    """Whether Wilcoxon splits win here too, wherever they win by over 3% in the paper."""
    print("Where the paper's margin is over 3%:")
    for study, rival, method in [("tree", "SSE", "Wilcoxon"), ("forest", "QRF", "WRF")]:
        wins = [
            np.mean(ours[setting, method][m]) < np.mean(ours[setting, rival][m])
            for setting in settings(study)
            for m in (*RMSES, *CRPS)
            if (setting, method) in ours
            and paper[setting, method].get(m, 1) < 0.97 * paper[setting, rival].get(m, 0)
        ]
        if wins:
            print(f"{method} beats {rival} on {sum(wins)} of the {len(wins)} such figures.")


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, help="the paper's figures, one to a row")
    parser.add_argument("--study", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument(
        "--replicates", type=int, help="by default 200 for trees and 50 for forests"
    )
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Separation")
    print_machine()
    ours: Figures = {}
    paper = read_paper(arguments.paper)
    for setting in (setting for study in arguments.study for setting in settings(study)):
        numbers = range(arguments.replicates or REPLICATES[setting.study])
        runs = Parallel(-1, prefer="threads")(delayed(replicate)(setting, n) for n in numbers)
        for method, first in runs[0].items():
            ours[setting, method] = {
                metric: [run[method][metric] for run in runs] for metric in first
            }
        print_block(setting, ours, paper)
    if arguments.paper:
        print_agreement(ours, paper)
        print_margins(ours, paper)


if __name__ == "__main__":
    main()
