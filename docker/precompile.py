"""Fills numba's cache, by training and loading one small synthetic model of each kind."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from app.datasets.dataset import read_dataset
from app.models.model import Model
from app.settings import Settings
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile
from app.training.recalibrating import recalibrate
from app.training.versions import train
from engine.model import possible_ranges

SPEC = """
name = "sample"
outcome = {{ column = "{outcome}", thresholds = ["<3"] }}
features = {{ x = {{ type = "numeric", optional = true }} }}
forest = {{ max_features = 1, min_samples_leaf = 0.1, {forest} }}
"""
TUNED_HISTORY = """
name = "history"
id_column = "patient"
outcome = { column = "exact" }
history = { time_column = "visit", horizon = [1, 2] }
features = { past = { type = "numeric", history = { column = "exact" } } }
"""
FOLLOW_UP = [
    'entry_column = "entry", event = { column = "cause", causes = { a = [1], b = [2] } }',
    'upper_column = "upper"',
]
KINDS = [
    ("exact", "n_estimators = 200, honest = true"),
    ("exact", 'n_estimators = 10, leaf_model = "cpm"'),
    ("exact", 'n_estimators = 10, criterion = "pinball"'),
    ("limited", "n_estimators = 10"),
    ("exact", 'n_estimators = 200, honest = true, guide = "additive"'),
    ("limited", 'n_estimators = 10, guide = "additive"'),
    ("limited", 'n_estimators = 10, guide = "additive", blend = { share = 0.5 }'),
]

with (
    tempfile.TemporaryDirectory() as folder,
    Settings(home=Path(folder)).open_registry() as registry,
):
    for n_rows in (6000, 33_000):  # Kernels are compiled apart for 16-bit and 32-bit row numbers.
        x, y, limit = np.random.default_rng(0).integers(1, 9, (3, n_rows))
        y[0] = 20  # The results then have no ceiling, so predictions are checked against their end.
        limited = np.where(y < limit, np.char.add("<", limit.astype(str)), y.astype(str))
        columns = {"x": x, "exact": y, "limited": limited, "upper": y + x, "cause": limit % 3}
        columns["patient"], columns["visit"] = np.divmod(np.arange(n_rows), 10)
        pl.DataFrame(columns | {"entry": y // 2}).write_csv(Path(folder, "rows.csv"))
        spec = parse_spec(TUNED_HISTORY, "history")
        dataset = read_dataset(spec, DataFile(Path(folder, "rows.csv")))
        Model.load(registry, train(registry, spec, dataset)).warm_up()
        for keys in FOLLOW_UP:
            text = SPEC.format(outcome="exact", forest='n_estimators = 10, guide = "additive"')
            spec = parse_spec(text.replace("thresholds", f"{keys}, thresholds"), "sample")
            dataset = read_dataset(spec, DataFile(Path(folder, "rows.csv")))
            Model.load(registry, train(registry, spec, dataset)).warm_up()
        for outcome, forest in KINDS:
            spec = parse_spec(SPEC.format(outcome=outcome, forest=forest), "sample")
            dataset = read_dataset(spec, DataFile(Path(folder, "rows.csv")))
            version = train(registry, spec, dataset)
            model = Model.load(registry, version)
            model.warm_up()
        possible_ranges(model.predictor.forest, 0, np.zeros((1, 2)))
        pl.read_csv(Path(folder, "rows.csv")).head(200).write_csv(Path(folder, "local.csv"))
        local = read_dataset(spec, DataFile(Path(folder, "local.csv")), dataset.features)
        Model.load(registry, recalibrate(registry, version, local)).warm_up()
