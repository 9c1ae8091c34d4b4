"""The demo's data and specs, as files that a user can open and change."""

import shutil
from pathlib import Path

import polars as pl

from app.demo.cohort import synthetic_cohort

MODELS = ("cd4-6m", "vl-6m")


def write_demo_files(folder: Path) -> tuple[Path, dict[str, Path]]:
    """Write the synthetic cohort and its specs. Return its path, and theirs by name."""
    folder.mkdir(parents=True, exist_ok=True)
    data = folder / "synthetic-cohort.csv"
    pl.DataFrame(synthetic_cohort()).write_csv(data)
    specs = {name: folder / f"{name}.toml" for name in MODELS}
    for path in specs.values():
        shutil.copyfile(Path(__file__).with_name(path.name), path)
    return data, specs
