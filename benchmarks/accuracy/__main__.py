"""Prints the figures of docs/method.md that go beyond the paper's simulation tables.

python -m benchmarks.accuracy [tuning] [limits] [confidence] [suppression] [--actg175 SPEC DATA]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from app.datasets.dataset import read_dataset
from app.specs.spec_file import read_spec
from app.tables.files import DataFile
from benchmarks import scenarios
from benchmarks.output import print_table
from benchmarks.workload import workload
from engine import WilcoxonForest
from engine.assessment.calibration import pinball_losses
from engine.assessment.tuning import tune
from engine.data.cohort import prepare_cohort
from engine.data.parameters import Parameters, Recipe

REPLICATES = 20
PAPER_RMSES = {"1.2": (1.282, 1.091, 1.940), "2": (0.617, 0.437, 0.860)}
"""The paper's WRF at 2,000 rows, from its tables 1 and 2."""


def with_error(values: Any, digits: int = 3) -> str:
    """A mean over replicates, and its Monte Carlo error."""
    return f"{np.mean(values):.{digits}f} ± {stats.sem(values):.{digits}f}"


def tuned(X: Any, y: Any, *, honest: bool = False, **data: Any) -> WilcoxonForest:
    """The forest of a spec that leaves everything to tuning."""
    best, _ = tune(prepare_cohort(X, y, **data), Recipe(Parameters(honest=honest), [], []), -1)
    forest = WilcoxonForest(
        max_features=best.max_features, min_samples_leaf=best.min_samples_leaf, honest=honest
    )
    return forest.fit(X, y, **data)


def draws(scenario: str, n: int) -> list[tuple[scenarios.Draw, ...]]:
    """Each replicate's training and test rows."""
    generators = (np.random.default_rng([n, number]) for number in range(REPLICATES))
    return [tuple(scenarios.draw(scenario, size, g) for size in (n, 1000)) for g in generators]


def tuning() -> None:
    """Default tuning against the paper's fixed settings, at 2,000 rows."""
    table = []
    for scenario, paper in PAPER_RMSES.items():
        rmses, covered = [], []
        for rows, new in draws(scenario, 2000):
            quantiles = tuned(rows.X, rows.y).predict_quantiles(new.X, scenarios.LEVELS)
            rmses.append(np.sqrt(np.mean((quantiles - new.quantiles) ** 2, axis=0)).mean())
            covered.append(np.mean((quantiles[:, 0] <= new.y) & (new.y <= quantiles[:, 2])))
        change = f"{np.mean(rmses) / np.mean(paper) - 1:+.0%}"
        table.append(
            [scenario, f"{np.mean(paper):.3f}", with_error(rmses), change, with_error(covered)]
        )
    print_table(["Scenario", "The paper's quantile RMSE", "Tuned", "Change", "80% coverage"], table)


def limits() -> None:
    """P(Y < 80) with five limits, against substituting half the limit."""
    table = []
    for name in ("At random", "By a feature"):
        errors = []
        for number in range(REPLICATES):
            rng = np.random.default_rng(number)
            X = rng.random((7000, 5))
            mean = np.log(60) + 3 * (X[:, 0] - 0.5) + 1.5 * (X[:, 1] > 0.5) - 0.75
            y = np.exp(mean + 1.5 * rng.normal(size=7000))[:5000]
            assay = rng.random(5000) if name == "At random" else X[:5000, 2]
            limit = np.array([20, 40, 50, 80, 400])[np.digitize(assay, [0.15, 0.3, 0.45, 0.6])]
            truth, below = stats.norm.cdf((np.log(80) - mean[5000:]) / 1.5), y < limit
            forest, own = WilcoxonForest(300, max_features=3, min_samples_leaf=50), []
            for stand_in, censoring in [(limit, -below.astype(int)), (limit / 2, None)]:
                forest.fit(X[:5000], np.where(below, stand_in, y), censoring=censoring)
                own.append(forest.predict_cdf(X[5000:], [80], strict=True)[:, 0] - truth)
            errors.append(own)
        bias, rmse = np.mean(errors, axis=2), np.sqrt(np.mean(np.square(errors), axis=2))
        table.append([name, *map(with_error, (bias[:, 0], rmse[:, 0], bias[:, 1], rmse[:, 1]))])
    print_table(["Limits", "Bias", "RMSE", "Bias, half the limit", "RMSE, half the limit"], table)


def confidence() -> None:
    """The coverage of 95% confidence intervals, at 5,000 rows."""
    table = []
    for scenario in PAPER_RMSES:
        for name in ("Tuned", "All features, leaves of 1"):
            figures = []
            for rows, new in draws(scenario, 5000):
                if name == "Tuned":
                    forest = tuned(rows.X, rows.y, honest=True)
                else:
                    forest = WilcoxonForest(honest=True, max_features=None, min_samples_leaf=1).fit(
                        rows.X, rows.y
                    )
                low, high = forest.cdf_confidence_intervals(new.X, [scenarios.THRESHOLDS[scenario]])
                under, over = forest.quantile_confidence_intervals(new.X, scenarios.LEVELS)
                truth = new.probability[:, None]
                of_quantiles = np.mean((under <= new.quantiles) & (new.quantiles <= over), axis=0)
                figures.append(
                    [np.mean((low <= truth) & (truth <= high)), np.mean(high - low), *of_quantiles]
                )
            of_cdf, width, *others = np.transpose(figures)
            table.append(
                [
                    scenario,
                    name,
                    with_error(of_cdf),
                    f"{width.mean():.2f}",
                    ", ".join(f"{o.mean():.2f}" for o in others),
                ]
            )
    print_table(
        [
            "Scenario",
            "Forest",
            "Covers P(Y<=c)",
            "Mean width",
            "Covers the 0.1, 0.5, 0.9 quantiles",
        ],
        table,
    )


def suppression() -> None:
    """Section 5.3 on the synthetic cohort: the ten-fold Brier score for P(VL < 80)."""
    rows = workload()
    X, is_below = rows.X.copy(), rows.viral_load < 80
    X[:, rows.names.index("base_VL")] = np.log10(X[:, rows.names.index("base_VL")])
    splines = SplineTransformer(
        n_knots=4, knots="quantile", extrapolation="linear", include_bias=False
    )
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), rows.categorical), remainder=splines
    )
    logistic = make_pipeline(columns, LogisticRegression(C=1e6, solver="newton-cholesky"))
    forest = WilcoxonForest(max_features=3, min_samples_leaf=20)
    folds, predicted = np.random.default_rng(0).permutation(len(X)) % 10, np.empty((4, len(X)))
    for held in (folds == fold for fold in range(10)):
        known, events = X[~held], is_below[~held]
        predicted[0, held] = events.mean()
        predicted[1, held] = logistic.fit(known, events).predict_proba(X[held])[:, 1]
        forest.fit(
            known,
            rows.viral_load[~held].clip(80),
            censoring=-1 * events,
            categorical=rows.categorical,
        )
        predicted[2, held] = forest.predict_cdf(X[held], [80], strict=True)[:, 0]
        # On two results, the rank criterion picks the splits that Gini impurity would.
        predicted[3, held] = forest.fit(known, events, categorical=rows.categorical).predict(
            X[held]
        )
    names = [
        "Uninformative",
        "Logistic regression with splines",
        "Wilcoxon forest",
        "Forest on the binary endpoint",
    ]
    scores = (with_error(losses, 4) for losses in (predicted - is_below) ** 2)
    print_table(
        ["", "Brier score, synthetic cohort", "The paper's cohort"],
        zip(names, scores, [0.14, 0.127, 0.116, 0.085], strict=True),
    )


def actg175(spec: Path, data: Path) -> None:
    """Twice the mean pinball loss over 19 levels, five-fold."""
    dataset, levels = read_dataset(read_spec(spec), DataFile(data)), np.arange(1, 20) / 20
    X, y = dataset.X, dataset.outcomes.values
    categorical = [j for j, feature in enumerate(dataset.features) if feature.levels]
    folds, quantiles = np.random.default_rng(0).permutation(len(y)) % 5, np.empty((4, len(y), 19))
    for held in (folds == fold for fold in range(5)):
        peer = RandomForestQuantileRegressor(
            1000, min_samples_leaf=20, max_features=0.6, max_samples_leaf=None, random_state=0
        )
        fixed = WilcoxonForest(max_features=9, min_samples_leaf=20)
        quantiles[0, held] = np.quantile(y[~held], levels)
        quantiles[1, held] = peer.fit(X[~held], y[~held]).predict(
            X[held], list(levels), weighted_leaves=True
        )
        quantiles[2, held] = fixed.fit(
            X[~held], y[~held], categorical=categorical
        ).predict_quantiles(X[held], levels)
        quantiles[3, held] = tuned(X[~held], y[~held], categorical=categorical).predict_quantiles(
            X[held], levels
        )
    losses = 2 * pinball_losses(y[:, None], quantiles, levels).mean(axis=(1, 2))
    names = [
        "Ignoring the features",
        "quantile-forest",
        "Ours, 9 features and leaves of 20",
        "Ours, tuned",
    ]
    print_table(
        ["ACTG 175", "Pinball loss"], zip(names, (f"{loss:.2f}" for loss in losses), strict=True)
    )


def main() -> None:
    """Run the studies that are named, or all."""
    studies = {study.__name__: study for study in (tuning, limits, confidence, suppression)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(studies))
    parser.add_argument("--actg175", nargs=2, type=Path, metavar=("SPEC", "DATA"))
    arguments = parser.parse_args()
    if arguments.actg175:
        actg175(*arguments.actg175)
    for name in arguments.studies or ([] if arguments.actg175 else studies):
        studies[name]()


if __name__ == "__main__":
    main()
