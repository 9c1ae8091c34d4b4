"""Records a registry of the present format, from synthetic data: python -m tests.formats.record N

Run it when a format changes, with the next number. A recorded folder is never made again.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl

from tests.product import Wrf, clinic, spec_text

FORESTS = {
    "cd4": 'n_estimators = 3\nmax_features = 2\nmin_samples_leaf = [8, 16]\nleaf_model = "cpm"',
    "vl": "n_estimators = 200\nmax_features = 2\nmin_samples_leaf = 8\nhonest = true",
    "assays": "n_estimators = 12\nmax_features = 4\nmin_samples_leaf = 5",
    "stage": "single_tree = true\nccp_lambda = 100",
}
OPTIONS = {"vl": ["--confidence", "0.9"]}


def record(folder):
    folder.mkdir()
    table = clinic(90).with_columns(site="site " + pl.col("id"))  # Enough levels for level lists.
    with tempfile.TemporaryDirectory() as scratch:
        wrf = Wrf(Path(scratch))
        for name, forest in FORESTS.items():
            spec = spec_text(name).partition("[forest]")[0] + f"[forest]\n{forest}"
            wrf.ok(
                "train",
                wrf.write("spec.toml", spec),
                wrf.write("synthetic.csv", table),
                "--promote",
            )
        wrf.ok("keys", "create", "recorded")
        wrf.ok("keys", "revoke", "recorded")
        wrf.ok("models", "export", "assays", 1, folder / "assays.zip")
        table.head(3).write_csv(folder / "patients.csv")
        answers = {
            name: {
                "predictions": wrf.predictions(
                    name, folder / "patients.csv", *OPTIONS.get(name, [])
                ),
                "findings": wrf.json("report", name)["findings"],
            }
            for name in FORESTS
        }
        (folder / "answers.json").write_text(json.dumps(answers))
        shutil.copytree(wrf.home, folder / "registry")


if __name__ == "__main__":
    record(Path(__file__).with_name(sys.argv[1]))
