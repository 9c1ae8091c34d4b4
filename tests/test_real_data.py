"""The public data sets in ../shared, end to end and without edits."""

import numpy as np
import polars as pl
import pytest

from app.datasets.dataset import read_dataset
from app.specs.spec_file import read_spec
from app.tables.files import DataFile
from engine import WilcoxonForest
from tests.product import predict
from tests.shared import shared

LEVELS = np.arange(1, 20) / 20


def spec(outcome, numeric, categorical=(), id_column=None):
    features = [f'"{name}" = "numeric"' for name in numeric]
    features += [f'"{name}" = "categorical"' for name in categorical]
    top = f'id_column = "{id_column}"' if id_column else ""
    lines = ['name = "real"', top, "[outcome]", outcome, "[features]", *features]
    return "\n".join([*lines, "[forest]", "n_estimators = 200"])


OLYMPIC_TEXT = spec('column = "NH4.Orig.mg.per.L"', ["Week"])
OLYMPIC_FLAG = spec(
    'column = "NH4.mg.per.L"\ncensoring = { column = "Censored", below = ["TRUE"] }', ["Week"]
)
PBC = spec(
    'column = "stage"\nlevels = [1, 2, 3, 4]\nthresholds = ["<=2"]',
    ["age", "bili", "chol", "albumin", "copper", "alk.phos", "ast", "trig", "platelet", "protime"],
    ["trt", "sex", "ascites", "hepato", "spiders", "edema"],
    "id",
)
TCE = spec(
    'column = "TCEConc"\ncensoring = { column = "TCECen", below = [true] }\nthresholds = ["<5"]',
    ["PopDensity", "PctIndLU", "Depth"],
    ["LandUse"],
)
ACTG315 = spec('column = "log10.RNA."\nlower_limit = 2', ["Day", "CD4"], id_column="Patid")


@pytest.mark.parametrize(
    ("file", "text", "n_rows", "n_used", "n_beyond"),
    [
        (
            "actg175",
            spec('column = "cd496"', ["cd40", "zprior"], ["arms"], "pidnum"),
            2139,
            1342,
            0,
        ),
        ("utidata", None, 373, 362, 33),
        ("actg315", ACTG315, 361, 361, 40),
        ("tcereg", TCE, 247, 247, 194),
        ("olympic_nh4", OLYMPIC_TEXT, 102, 102, 46),
        ("pbc", PBC, 418, 412, 0),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
@pytest.mark.system
def test_each_file_trains_and_predicts(wrf, file, text, n_rows, n_used, n_beyond):
    data = shared(f"data/{file}.csv")
    path = wrf.write("spec.toml", text) if text else shared("specs/uti-viral-load.toml")
    info = wrf.json("train", path, data, "--promote")
    read = info["lineage"]["data"]
    assert (read["rows_used"], sum(limit["rows"] for limit in read["limits"])) == (n_used, n_beyond)
    predictions = wrf.predictions(info["name"], data)
    assert len(predictions) == n_rows
    assert len({prediction["quantiles"][-2]["text"] for prediction in predictions}) > 1


def test_olympic_gives_one_model_from_its_text_and_from_its_flags(wrf):
    for text in (OLYMPIC_TEXT, OLYMPIC_FLAG):
        wrf.train(text, shared("data/olympic_nh4.csv"))
    with wrf.registry() as registry:
        from_text, from_flags = (registry.load(v).arrays for v in registry.versions("real"))
    assert all(np.array_equal(array, from_flags[name]) for name, array in from_text.items())


@pytest.mark.system
def test_actg175_is_served_as_the_command_predicts_it(wrf):
    data = shared("data/actg175.csv")
    info = wrf.json("train", shared("specs/actg175-cd4.toml"), data, "--promote")
    table = pl.read_csv(data, infer_schema_length=None, null_values="NA").head(3)
    lines = wrf.predictions("actg175-cd4", wrf.write("three.csv", table))
    with wrf.process("serve") as client:
        for line, row in zip(lines, table.to_dicts(), strict=True):
            features = {feature["name"]: row[feature["name"]] for feature in info["features"]}
            assert line == {
                "id": str(row["pidnum"]),
                **predict(client, "actg175-cd4", features).json(),
            }
    assert lines[0]["probabilities"][0]["threshold"] == "<=200"
    assert lines[0]["cdf"]["probabilities"][-1] == 1


@pytest.mark.system
def test_actg175_has_a_five_fold_pinball_loss_of_about_64():
    dataset = read_dataset(
        read_spec(shared("specs/actg175-cd4.toml")), DataFile(shared("data/actg175.csv"))
    )
    X, y = dataset.X, dataset.observations.values
    folds, quantiles = np.random.default_rng(0).permutation(len(y)) % 5, np.empty((len(y), 19))
    for fold in range(5):
        forest = WilcoxonForest(max_features=9, min_samples_leaf=20)
        forest.fit(X[folds != fold], y[folds != fold], categorical=range(6, 16))
        quantiles[folds == fold] = forest.predict_quantiles(X[folds == fold], LEVELS)
    errors = y[:, None] - quantiles
    assert 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean() == pytest.approx(
        64.2, abs=0.7
    )
