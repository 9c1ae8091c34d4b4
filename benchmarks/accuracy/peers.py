"""What a statistician might pick instead. Each is tuned on the training rows alone."""

import subprocess
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

LEVELS = np.arange(1, 20) / 20


def pinball(y: Any, quantiles: Any) -> Any:
    """(rows,): twice the mean pinball loss over `LEVELS`, which is close to the CRPS."""
    errors = y[:, None] - quantiles
    return 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1)


def filled(X: Any, categorical: list[int], new: Any, drop: str) -> tuple[Any, Any]:
    """Levels become indicators. A missing number becomes the median, with an indicator."""
    columns = make_column_transformer(
        (OneHotEncoder(drop=drop, sparse_output=False), categorical),
        remainder=SimpleImputer(strategy="median", add_indicator=True),
    )
    return columns.fit_transform(X), columns.transform(new)


def quantile_forest(X: Any, y: Any, categorical: list[int], new: Any) -> Any:
    """With all outcomes kept in its leaves; the best of 18 settings, out of bag."""
    X, new = filled(X, categorical, new, "if_binary")

    def fit(n_trees: int, features: Any, leaf: int) -> Any:
        return RandomForestQuantileRegressor(
            n_trees,
            max_features=features,
            min_samples_leaf=leaf,
            max_samples_leaf=None,
            random_state=0,
        ).fit(X, y)

    def loss(setting: tuple[Any, int]) -> float:
        forest = fit(150, *setting)
        predicted = forest.predict(X, list(LEVELS), weighted_leaves=True, oob_score=True)
        return pinball(y, predicted).mean()

    best = min(product(["sqrt", 0.6, 1.0], [1, 3, 5, 10, 20, 40]), key=loss)
    return fit(1000, *best).predict(new, list(LEVELS), weighted_leaves=True)


def boosting(X: Any, y: Any, categorical: list[int], new: Any) -> Any:
    """One model for each level, then sorted. Four folds choose the leaves and the rounds."""
    fixed = {"objective": "quantile", "learning_rate": 0.05, "verbose": -1, "num_threads": 1}
    fixed |= {"bagging_fraction": 0.7, "bagging_freq": 1, "min_data_per_group": 20}
    tried = [0.1, 0.5, 0.9]

    def rows() -> Any:
        return lightgbm.Dataset(X, y, categorical_feature=categorical)

    def curve(leaves: int, level: float) -> Any:
        settings = fixed | {"num_leaves": leaves, "alpha": level, "early_stopping_round": 50}
        return lightgbm.cv(settings, rows(), 1500, nfold=4, stratified=False)["valid quantile-mean"]

    curves = {leaves: [curve(leaves, level) for level in tried] for leaves in (2, 4, 8, 24)}
    leaves = min(curves, key=lambda leaves: sum(map(min, curves[leaves])))
    rounds = np.interp(LEVELS, tried, [len(losses) for losses in curves[leaves]])
    models = (
        lightgbm.train(fixed | {"num_leaves": leaves, "alpha": level}, rows(), round(count))
        for level, count in zip(LEVELS, rounds, strict=True)
    )
    return np.sort(np.column_stack([model.predict(new) for model in models]))


def ordinal_regression(X: Any, y: Any, categorical: list[int], new: Any) -> Any:
    """R's rms::orm with restricted cubic splines. AIC chooses the link, then the knots."""
    X, new = filled(X, categorical, new, "first")
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("rows", "new", "quantiles")]
        np.savetxt(files[0], np.column_stack([y, X]))
        np.savetxt(files[1], new)
        script = Path(__file__).with_name("orm.R")
        subprocess.run(["Rscript", script, *files], check=True, stdout=subprocess.DEVNULL)
        return np.loadtxt(files[2])


PEERS = {"quantile-forest": quantile_forest, "LightGBM": boosting, "rms::orm": ordinal_regression}
