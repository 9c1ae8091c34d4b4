"""The demo's data and specs, as files that a user can open and change."""

import shutil
from pathlib import Path

import polars as pl

from app.demo.cohort import synthetic_cohort
from app.demo.visits import synthetic_visits
from app.tables.files import DataFile

_COHORT, _LABS, _PATIENTS = "synthetic-cohort.csv", "synthetic-labs.csv", "synthetic-patients.csv"
MODELS = {"cd4-6m": [_COHORT], "vl-6m": [_COHORT], "cd4-next": [_LABS, _PATIENTS]}


def write_demo_files(folder: Path) -> tuple[Path, dict[str, Path]]:
    """Write the synthetic tables and their specs. Return the cohort's path, and theirs by name."""
    folder.mkdir(parents=True, exist_ok=True)
    tables = synthetic_cohort(), *synthetic_visits()
    for name, columns in zip((_COHORT, _LABS, _PATIENTS), tables, strict=True):
        pl.DataFrame(columns).write_csv(folder / name)
    specs = {name: folder / f"{name}.toml" for name in MODELS}
    for path in specs.values():
        shutil.copyfile(Path(__file__).with_name(path.name), path)
    return folder / _COHORT, specs


def training_file(folder: Path, model: str) -> DataFile:
    """The table that one of the demo's models is trained on, with any that is joined to it."""
    data, *joined = (folder / name for name in MODELS[model])
    return DataFile(data, joins=tuple(joined))
