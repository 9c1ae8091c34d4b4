"""Trains each kind of model on seeded synthetic data, and collects its answers and reports.

After a deliberate change to the numbers, record them again and read the difference:

    python -m tests.recorded.models
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl

from engine import WilcoxonForest
from tests.product import FEATURES, OUTCOMES, Wrf, bearing, clinic, features_of

FOLDER = Path(__file__).parent
FIXED = "max_features = 2\nmin_samples_leaf = 15\nn_estimators = "
GUIDED = f'guide = "additive"\n{FIXED}'
TIMES = 'column = "days"\nevent = "status"\nthresholds = ["<=250", ">500"]'
# By name: the outcome, and the forest. An empty forest is tuned.
MODELS = {
    "guided": (OUTCOMES["vl"], f"{GUIDED}200\nhonest = true"),
    "blended": (OUTCOMES["assays"], f"{GUIDED}30\nblend = {{ share = 0.4, n_estimators = 40 }}"),
    "tuned": (OUTCOMES["cd4"], ""),
    "censored": (OUTCOMES["assays"], f"{FIXED}60"),
    "survival": (TIMES, ""),
    "ordinal": (OUTCOMES["stage"], f'{FIXED}10\nleaf_model = "cpm"'),
    "recalibrated": (OUTCOMES["cd4"], f"{GUIDED}30"),
}
# These say when and by what a report was made, or repeat the spec.
UNRECORDED = {"id", "created_at", "card", "sha256", "net_benefit"}


def patients(seed):
    """A clinic in which the site decides the assay's limit, and age the length of follow-up."""
    limit = pl.when(pl.col("site") == "Chile").then(400).otherwise(20)
    follow_up = (700 - 7 * pl.col("age")).round()
    table = clinic(300, seed).with_columns(
        vl_text=pl.when(pl.col("vl") < limit).then("<" + limit.cast(str)).otherwise("vl"),
        days=pl.min_horizontal("cd4", follow_up),
        status=(pl.col("cd4") <= follow_up).cast(int),
        year=2020 + pl.col("id").cast(int) // 100,
    )
    return table.with_columns(id=(pl.col("id").cast(int) * 5 // 6).cast(str))


def posted(table, column):
    outcomes = table[column].to_list()
    if column == "days":
        outcomes = [d if s else f">{d}" for d, s in table.select("days", "status").rows()]
    rows = zip(table["id"], features_of(table), outcomes, strict=True)
    return [{"id": id_, "features": row, "outcome": outcome} for id_, row, outcome in rows]


def through_the_product(wrf, name):
    outcome, forest = MODELS[name]
    features = FEATURES.partition("[forest]")[0]
    spec = f'name = "{name}"\nid_column = "id"\n[outcome]\n{outcome}\n{features}'
    spec += f'[forest]\n{forest}\n[report]\nsubgroups = ["smoker"]'
    trained = wrf.train(spec, patients(0), "--promote", "--json")
    found = {"training": json.loads(trained.out)["report"]}
    if name == "recalibrated":
        local = wrf.write("local.csv", patients(2).with_columns(pl.col("cd4") + 40))
        found["recalibration"] = wrf.json("recalibrate", name, local)["report"]
        wrf.ok("models", "promote", name, 2)

    new = patients(1)
    found["new data"] = wrf.json("evaluate", name, wrf.write("new.csv", new), "--by", "year")
    options = ["--confidence", "0.9"] * ("honest" in forest)
    found["answers"] = wrf.predictions(
        name, wrf.write("few.csv", new.head(6)), "--no-cdf", *options
    )
    found["cdf"] = wrf.predictions(name, wrf.write("one.csv", new.head(1)))[0]["cdf"]
    key = wrf.ok("keys", "create", "backend", "--scope", "report")
    with wrf.served() as client:

        def post(route, **body):
            answer = client.post(f"/v1/models/{name}/{route}", json=body, headers=bearing(key))
            return answer.raise_for_status().json()

        found["explanation"] = post("explain", features=features_of(new)[0])
        column = outcome.split('"')[1]
        found["posted findings"] = post("reports", patients=posted(new, column))["findings"]
    return found


def through_python():
    train, new = patients(0), patients(1)
    X, X_new = (table.select("age", "baseline", "site", "smoker") for table in (train, new))

    def limits(table):
        y = table["vl_text"].str.strip_prefix("<").cast(float)
        return {"y": y, "censoring": -table["vl_text"].str.starts_with("<").cast(int)}

    blend = {"guide": "additive", "min_samples_leaf": 20, "blend": {"share": 0.3}}
    cases = {
        "tuned": (WilcoxonForest(tune=True), lambda table: {"y": table["cd4"]}),
        "blended": (WilcoxonForest(40, **blend), limits),
        "survival": (WilcoxonForest(60), lambda t: {"y": t["days"], "event": t["status"]}),
    }
    found = {}
    with warnings.catch_warnings(action="ignore"):
        for name, (forest, outcome) in cases.items():
            forest.fit(X, **outcome(train), groups=train["id"])
            answers = {
                "quantiles": forest.predict_quantiles(X_new[:4], [0.1, 0.9], return_censoring=True),
                "bounds": forest.predict_cdf_bounds(X_new[:4], [10, 100, 300]),
                "out of bag": forest.predict_cdf_bounds(None, [300])[0][:4],
                "neighbours": forest.effective_neighbours(X_new[:4]),
                "score": forest.score(X_new, **outcome(new)),
                "importance": forest.importance(),
            }
            found[name] = {key: np.asarray(value).tolist() for key, value in answers.items()}
    return found


def trimmed(found):
    if isinstance(found, dict):
        return {key: trimmed(value) for key, value in found.items() if key not in UNRECORDED}
    return list(map(trimmed, found)) if isinstance(found, list) else found


def collect(name, folder):
    return trimmed(through_python() if name == "python" else through_the_product(Wrf(folder), name))


NAMES = [*MODELS, "python"]

if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else FOLDER
    for name in NAMES:
        with tempfile.TemporaryDirectory() as scratch:
            parts = collect(name, Path(scratch)).items()
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in parts)
        (target / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
