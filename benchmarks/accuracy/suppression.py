"""The paper's application, on the synthetic cohort."""

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from benchmarks.accuracy.replicates import with_error
from benchmarks.output import print_table
from benchmarks.workload import workload
from engine import WilcoxonForest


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
