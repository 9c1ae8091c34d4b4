"""Several limits, against the usual substitution."""

import numpy as np
from scipy import stats

from benchmarks.accuracy.replicates import REPLICATES, with_error
from benchmarks.output import print_table
from engine import WilcoxonForest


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
            forest, pair = WilcoxonForest(300, max_features=3, min_samples_leaf=50), []
            for stand_in, censoring in [(limit, -below.astype(int)), (limit / 2, None)]:
                forest.fit(X[:5000], np.where(below, stand_in, y), censoring=censoring)
                pair.append(forest.predict_cdf(X[5000:], [80], strict=True)[:, 0] - truth)
            errors.append(pair)
        bias, rmse = np.mean(errors, axis=2), np.sqrt(np.mean(np.square(errors), axis=2))
        table.append([name, *map(with_error, (bias[:, 0], rmse[:, 0], bias[:, 1], rmse[:, 1]))])
    print_table(["Limits", "Bias", "RMSE", "Bias, half the limit", "RMSE, half the limit"], table)
