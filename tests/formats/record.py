"""Records a registry of the present format, from synthetic data: python -m tests.formats.record N

Run it when a format changes, with the next number. A recorded folder is never made again.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl

from tests.product import Wrf, clinic, features_of, predict_batch, spec_text

FORESTS = {
    "cd4": 'n_estimators = 3\nmax_features = 2\nmin_samples_leaf = [8, 16]\nleaf_model = "cpm"',
    "vl": "n_estimators = 200\nmax_features = 2\nmin_samples_leaf = 8\nhonest = true",
    "assays": "n_estimators = 12\nmax_features = 4\nmin_samples_leaf = 5",
    "stage": "single_tree = true\nccp_lambda = 100",
}
GUIDED = 'guide = "additive"\nmax_features = 2\nmin_samples_leaf = 10\nn_estimators = '
TIMES = """name = "times"
outcome = { column = "days", event = "status", thresholds = ["<=100"] }
features = { age = "numeric", seen = "date" }
forest = { n_estimators = 10, max_features = 1, min_samples_leaf = 10 }
"""
CAUSES = (
    TIMES.replace("times", "causes")
    .replace(
        'event = "status"',
        'entry_column = "entry", event = { column = "cause", causes = { a = [1], b = [2] } }',
    )
    .replace("10 }", '10, guide = "additive" }')
    + 'weight_column = "weight"'
)
INTERVALS = TIMES.replace("times", "intervals").replace(
    '"days", event = "status"', '"seen_last", upper_column = "seen_next"'
)
HISTORY = """name = "history"
id_column = "person"
outcome = { column = "cd4", thresholds = ["<=300"] }
history = { time_column = "seen", horizon = [7, 14] }
features = { cd4 = { type = "numeric", history = true }, age = "numeric" }
forest = { n_estimators = 10, max_features = 3, min_samples_leaf = 5 }
"""
OPTIONS = {name: ["--confidence", "0.9"] for name in ("vl", "guided")}
OPTIONS["history"] = ["--horizon", "7"]


def spec(name, outcome, forest):
    head = spec_text(outcome).partition("[forest]")[0]
    return head.replace(f'name = "{outcome}"', f'name = "{name}"') + f"[forest]\n{forest}"


SPECS = {
    **{name: spec(name, name, forest) for name, forest in FORESTS.items()},
    "guided": spec("guided", "cd4", f"{GUIDED}200\nhonest = true"),
    "blend": spec("blend", "assays", f"{GUIDED}10\nblend = {{ share = 0.4, n_estimators = 10 }}"),
    "recalibrated": spec("recalibrated", "cd4", f"{GUIDED}10"),
    "times": TIMES,
    "causes": CAUSES,
    "intervals": INTERVALS,
    "history": HISTORY,
    "optional": TIMES.replace("times", "optional").replace(
        'age = "numeric"', 'baseline = { type = "numeric", optional = true }'
    ),
}


def patients(seed):
    """With enough levels for level lists, and a follow-up that the date of entry foretells."""
    day, time = pl.col("id").cast(int) * 7, pl.col("cd4")
    table = clinic(90, seed).with_columns(
        site="site " + pl.col("id"),
        seen=(day + 19_000).cast(pl.Date),
        days=pl.min_horizontal(time, 650 - day),
        status=(time <= 650 - day).cast(int),
    )
    row, last = pl.int_range(90), pl.col("days") // 60 * 60
    return table.with_columns(
        cause=pl.col("status") * (1 + row % 2),
        entry=(row % 3 == 0) * pl.col("days") // 2,
        weight=1 + row % 4,
        person=row // 6,
        seen_last=last,
        seen_next=pl.when(status=1).then(last + 60),
    )


def record(folder):
    folder.mkdir()
    table = patients(0)
    with tempfile.TemporaryDirectory() as scratch:
        wrf = Wrf(Path(scratch))
        for text in SPECS.values():
            wrf.ok(
                "train",
                wrf.write("spec.toml", text),
                wrf.write("synthetic.csv", table),
                "--promote",
            )
        local = wrf.write("local.csv", patients(1).with_columns(pl.col("cd4") + 40))
        wrf.ok("evaluate", "times", local, "--by", "seen")
        wrf.ok("recalibrate", "recalibrated", local)
        wrf.ok("models", "promote", "recalibrated", 2)
        with wrf.served() as client:
            predict_batch(client, features_of(table.head(30)), "recalibrated")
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
            for name in SPECS
        }
        (folder / "answers.json").write_text(json.dumps(answers))
        shutil.copytree(wrf.home, folder / "registry")


if __name__ == "__main__":
    record(Path(__file__).with_name(sys.argv[1]))
