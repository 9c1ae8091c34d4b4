"""Intervals, late entry, case weights and competing risks, where the truth is known."""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from app.datasets.dataset import read_dataset
from app.models.model import Model
from app.progress import silent
from app.reports.assessment import Assessment
from app.settings import Settings
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile
from app.training.versions import train
from benchmarks.accuracy import follow_up_truths as truths
from benchmarks.accuracy.follow_up_truths import DESIGNS, HORIZONS, Truth
from benchmarks.accuracy.replicates import each
from benchmarks.output import print_table
from engine import WilcoxonForest

_PATIENTS, _SAMPLES, _REPORTS = 3000, 4, 100
_KEYS = {
    "event": 'event = "event"',
    "cause": 'event = { column = "cause", causes = { first = [1], second = [2] } }',
    "upper": 'upper_column = "upper"',
    "entry": 'entry_column = "entry"',
}


def _name(design: Any) -> str:
    return str(design.__name__.replace("_", " ").capitalize())


def _risks(data: dict[str, Any], X: Any) -> tuple[WilcoxonForest, Any]:
    warnings.simplefilter("ignore", UserWarning)
    forest = WilcoxonForest(tune=True, n_jobs=1).fit(**data)
    cause = 1 if "cause" in data else None
    return forest, np.mean(forest.predict_cdf_bounds(X, HORIZONS, cause=cause), axis=0)


def _errors(design: Any, truth: Truth, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    data, X = design(truth, _PATIENTS, rng), truths.central_patients(truth, rng)
    forest, risks = _risks(data, X)
    if "cause" in data:
        errors, later = risks - truths.incidences(truth, X, HORIZONS), np.full(1, np.nan)
    else:
        errors = risks - truth.risks(X, HORIZONS)
        later = np.mean(forest.predict_cdf_bounds(X, [1.5, 2], event_free_until=1), axis=0)
        later -= truth.risks(X, [1.5, 2], since=1)
    return [
        summary(np.abs(e))
        for e in (errors, later)
        for summary in (np.mean, partial(np.quantile, q=0.95))
    ]


def known_truths() -> None:
    """The mean absolute error of risks and its 95th percentile, from 0 and given no event by 1."""
    table = []
    for design in DESIGNS:
        cells = []
        for truth in (Truth(), Truth(has_interaction=True)):
            errors = np.mean(each(partial(_errors, design, truth), range(_SAMPLES)), axis=0)
            cells += [
                "" if np.isnan(e[0]) else f"{e[0]:.3f} ({e[1]:.3f})" for e in errors.reshape(2, 2)
            ]
        table.append([_name(design), *cells])
    print_table(
        ["Design", "Additive", "Given no event", "With an interaction", "Given no event"], table
    )


def _without_features(data: dict[str, Any]) -> Any:
    n_rows = len(data["y"])
    columns = [data.get("entry", np.zeros(n_rows)), data["y"], data.get("cause", data.get("event"))]
    if "upper" in data:
        columns = [data["y"], data["upper"], np.full(n_rows, -1)]
    with tempfile.TemporaryDirectory() as folder:
        rows = np.column_stack([*columns, data.get("sample_weight", np.ones(n_rows))])
        np.savetxt(file := Path(folder, "rows"), rows)
        command = ["Rscript", Path(__file__).with_name("survfit.R"), file, *map(str, HORIZONS)]
        return np.array(subprocess.check_output(command).split(), float)


def _differences(design: Any) -> list[str]:
    rng = np.random.default_rng(0)
    data = design(Truth(), 1000, rng)
    noise = rng.normal(size=(len(data["y"]), 3))[data.get("groups", slice(None))]
    expected = _without_features(data)
    constant = _risks(data | {"X": 0 * noise}, np.zeros((1, 3)))[1] - expected
    random = _risks(data | {"X": noise}, rng.normal(size=(300, 3)))[1] - expected
    return [
        _name(design),
        *(
            f"{x:.4f}"
            for x in (abs(constant).max(), abs(random.mean(axis=0)).max(), abs(random).mean())
        ),
    ]


def agreement() -> None:
    """With no useful feature, the distance from R's survfit."""
    designs = [
        d
        for d in DESIGNS
        if d not in (truths.mixed_censoring, truths.irregular_visits, truths.current_status)
    ]
    table = each(lambda k: _differences(designs[k]), range(len(designs)))
    print_table(["Design", "Constant features", "Noise: the mean", "Noise: each patient"], table)


def as_table(data: dict[str, Any]) -> pl.DataFrame:
    """A design's rows, as a file would hold them."""
    features = {f"x{j}": column for j, column in enumerate(data["X"].T)}
    return pl.DataFrame(features | {name: column for name, column in data.items() if name != "X"})


def as_spec(data: dict[str, Any], forest: str = "") -> str:
    """The spec of `as_table`."""
    head = ['id_column = "groups"'] * ("groups" in data)
    head += ['weight_column = "sample_weight"'] * ("sample_weight" in data)
    outcome = ['column = "y"', 'thresholds = ["<=1"]', *(_KEYS[k] for k in _KEYS if k in data)]
    features = [f'x{j} = "numeric"' for j in range(data["X"].shape[1])]
    return "\n".join(
        ['name = "m"', *head, "[outcome]", *outcome, "[features]", *features, "[forest]", forest]
    )


def alarm_rates(design: Any, n_training: int, n_reports: tuple[int, int]) -> list[float]:
    """How often a report on 600 new patients has an alarm; then at 1.5 times the hazard."""
    rng, rates = np.random.default_rng(0), []
    with (
        tempfile.TemporaryDirectory() as folder,
        Settings(home=Path(folder)).open_registry() as registry,
    ):
        data, file = design(Truth(), n_training, rng), Path(folder, "rows.csv")
        as_table(data).write_csv(file)
        forest = 'guide = "additive"\nn_estimators = 20\nmax_features = 2\nmin_samples_leaf = 0.6'
        spec = parse_spec(as_spec(data, forest), "spec")
        model = Model.load(
            registry, train(registry, spec, read_dataset(spec, DataFile(file)), n_jobs=1)
        )
        for truth, count in zip((Truth(), Truth(hazard_ratio=1.5)), n_reports, strict=True):
            alarms = []
            for _ in range(count):
                as_table(design(truth, 600, rng)).write_csv(file)
                dataset = read_dataset(spec, DataFile(file), model.details.features)
                report = Assessment(model.details, dataset, 1, silent).on_new_data(model.predictor)
                alarms.append(
                    any(finding.verdict == "miscalibrated" for finding in report.findings)
                )
            rates.append(float(np.mean(alarms)))
    return rates


def alarms() -> None:
    """`alarm_rates` for a model that was trained on 10,000 patients."""
    rates = each(lambda k: alarm_rates(DESIGNS[k], 10_000, (_REPORTS, 20)), range(len(DESIGNS)))
    table = [
        [_name(d), *(f"{rate:.0%}" for rate in found)]
        for d, found in zip(DESIGNS, rates, strict=True)
    ]
    print_table(["Design", "False alarms", "Shift found"], table)
