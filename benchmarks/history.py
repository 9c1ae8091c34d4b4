"""What a history costs: building its features against fitting them, and a request with visits."""

import json
import tempfile
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import polars as pl

from app.datasets.dataset import read_dataset
from app.settings import Settings
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile
from app.training.versions import train
from benchmarks.output import print_table
from benchmarks.processes import WRF, serving
from benchmarks.turns import in_turns, spread
from benchmarks.workload import duration, timed
from engine.fitting import fit_model

_HEAD = 'id_column = "id"\nwhere = { test = "CD4" }\n[outcome]\ncolumn = "value"\n'
_SPEC = f"""name = "history"\n{_HEAD}
[history]
time_column = "date"
horizon = [1, 6]
[features]
cd4 = {{ type = "numeric", history = {{ column = "value", where = {{ test = "CD4" }} }} }}
vl = {{ type = "numeric", history = {{ column = "value", where = {{ test = "VL" }} }} }}
age = "numeric"
"""
_PLAIN = f'name = "plain"\n{_HEAD}[features]\nage = "numeric"\nlevel = "numeric"\n'


def _write(path: Path, n_rows: int, n_visits: int) -> DataFile:
    """A synthetic laboratory table, in which each visit has two tests."""
    rng, n_patients = np.random.default_rng(0), n_rows // n_visits // 2
    patients = np.repeat(np.arange(n_patients), n_visits)
    days = np.cumsum(rng.integers(1, 4, (n_patients, n_visits)), axis=1).ravel()
    level = rng.normal(size=n_patients)[patients]
    visits = {
        "id": patients,
        "date": np.datetime64("1950-01-01") + days,
        "age": patients % 60,
        "level": level.round(2),
    }
    tests = [
        pl.DataFrame(
            visits | {"test": test, "value": np.exp(5 + level + rng.normal(size=len(days))).round()}
        )
        for test in ("CD4", "VL")
    ]
    pl.concat(tests).sample(fraction=1, shuffle=True, seed=0).write_csv(path)
    return DataFile(path)


def building(folder: Path) -> None:
    """Reading a table and building its features, against tuning and fitting the smallest table."""
    spec, table, fit = parse_spec(_SPEC, "spec"), [], None
    read_dataset(spec, _write(folder / "labs.csv", 2000, 10))  # This compiles.
    for n_rows, n_visits in [(100_000, 10), (1_000_000, 10), (1_000_000, 10_000)]:
        file = _write(folder / "labs.csv", n_rows, n_visits)
        seconds, dataset = timed(partial(read_dataset, spec, file), 3)
        fit = fit or timed(partial(fit_model, dataset.cohort, spec.forest.search_space(), 2), 3)[0]
        table.append([f"{n_rows:,}", f"{n_visits:,}", duration(seconds), f"{seconds / fit:.2f}×"])
    print_table(
        ["Rows", "Visits for each patient", "Reading and building", "Over fitting 100,000 rows"],
        table,
    )


def requests(folder: Path) -> None:
    """One request at a time to a real server, whose models had default tuning."""
    settings, file = Settings(home=folder), _write(folder / "labs.csv", 20_000, 50)
    with settings.open_registry() as registry:
        for spec in (parse_spec(text, "spec") for text in (_SPEC, _PLAIN)):
            train(registry, spec, read_dataset(spec, file), promoted_by="benchmark")
    history = [
        {
            "time": str(np.datetime64("2024-01-01") + 2 * k),
            "cd4": 100 + 3 * k,
            "vl": "<50" if k % 2 else 400 + k,
        }
        for k in range(50)
    ]
    bodies = {
        "No history, from a model without one": ("plain", {"features": {"age": 30, "level": 0.1}}),
        "One visit": ("history", {"features": {"age": 30}, "horizon": 2, "history": history[:1]}),
        "50 visits": ("history", {"features": {"age": 30}, "horizon": 2, "history": history}),
    }
    with serving([WRF, "serve"], folder) as server:
        connection = HTTPConnection(server.url.removeprefix("http://"))

        def post(name: str, body: bytes) -> None:
            connection.request("POST", f"/v1/models/{name}/predict", body)
            response = connection.getresponse()
            assert response.read()
            assert response.status == 200

        def seconds(name: str, body: dict[str, object]) -> float:
            return timed(partial(post, name, json.dumps(body | {"cdf": False}).encode()), 200)[0]

        times = in_turns({label: partial(seconds, *body) for label, body in bodies.items()}, 9)
    print_table(
        ["Request", "Time", "50 visits, over this"],
        (
            [name, duration(np.median(t)), spread(times["50 visits"] / t, "{:.2f}×".format)]
            for name, t in times.items()
        ),
    )


def main() -> None:
    """Print the tables."""
    for part in (requests, building):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))
