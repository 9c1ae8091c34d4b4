import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from engine import WilcoxonForest
from tests.product import OUTCOMES, PATIENT, clinic, predict


def probabilities(client, name, *thresholds):
    answer = predict(client, name, thresholds=thresholds).json()["probabilities"]
    return [entry["bounds"] or entry["probability"] for entry in answer]


def fields(response, status=422):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    return {error["field"]: error["message"] for error in response.json()["errors"]}


def test_the_answer_follows_from_the_forests_weights(client):
    table = clinic()
    site = np.searchsorted(["Brazil", "Chile", "Perú"], table["site"].to_list())
    X = np.column_stack([table["age"], table["baseline"], site, table["smoker"]])
    y = table["cd4"].to_numpy()
    forest = WilcoxonForest(60, max_features=2, min_samples_leaf=8).fit(X, y, categorical=[2, 3])
    weights = forest.weights([[40, 300, 2, 1]]).toarray()[0]

    answer = predict(client, quantiles=[0.5]).json()
    values = np.unique(y[weights > 0])
    cdf = [weights[y <= value].sum() for value in values]
    assert (answer["model"], answer["version"], answer["unit"]) == ("cd4", 1, "cells/µL")
    assert answer["cdf"]["values"] == values.tolist()
    assert answer["cdf"]["probabilities"] == pytest.approx(cdf)
    assert answer["mean"] == pytest.approx(weights @ y)
    assert answer["effective_neighbours"] == pytest.approx(1 / (weights @ weights), abs=0.05)
    median = values[np.searchsorted(cdf, 0.5)]
    assert answer["quantiles"] == [
        {"level": 0.5, "value": median, "comparator": None, "text": f"{median}"}
    ]
    assert probabilities(
        client, "cd4", *(f"{sign}{median}" for sign in ["<", "<=", ">", ">="])
    ) == pytest.approx(
        [
            weights @ (y < median),
            weights @ (y <= median),
            weights @ (y > median),
            weights @ (y >= median),
        ]
    )


def test_the_specs_thresholds_are_answered_by_default(client):
    assert [p["threshold"] for p in predict(client).json()["probabilities"]] == ["<=200", ">350"]
    assert (
        predict(client, thresholds=[], cdf=False).json().items()
        >= {"cdf": None, "probabilities": []}.items()
    )


def test_a_common_limit_gives_a_tied_quantile_bounds_and_no_mean(client):
    answer = predict(client, "vl", quantiles=[0.05]).json()
    mass = answer["cdf"]["below"]["probability"]
    assert answer["quantiles"] == [{"level": 0.05, "value": 80, "comparator": "<", "text": "<80"}]
    assert answer["mean"] is None
    assert answer["cdf"]["below"]["limit"] == 80
    assert min(answer["cdf"]["values"]) >= 80
    assert answer["cdf"]["probabilities"][0] > mass > 0.05
    assert probabilities(client, "vl", "<80", "<50", ">=50") == [mass, [0, mass], [1 - mass, 1]]


def test_a_common_upper_limit_gives_a_tied_quantile_and_bounds(wrf):
    spec = 'name = "m"\n[outcome]\ncolumn = "y"\nupper_limit = 10\n[features]\nx = "numeric"'
    wrf.train(spec, "x,y\n0,1\n0,10\n0,11\n0,>50", "--promote")
    with wrf.served() as client:
        answer = predict(client, "m", {"x": 0}, quantiles=[0.9], thresholds=[">10", ">20"]).json()
    assert answer["quantiles"][0]["text"] == ">10"
    assert answer["cdf"] == {
        "below": None,
        "values": [1, 10],
        "probabilities": [0.25, 0.5],
        "above": {"limit": 10, "probability": 0.5},
        "gaps": [],
    }
    assert [(p["probability"], p["bounds"]) for p in answer["probabilities"]] == [
        (0.5, None),
        (None, [0, 0.5]),
    ]


def test_a_patient_whose_neighbours_all_had_a_high_limit_gets_bounds(wrf):
    spec = 'name = "m"\n[outcome]\ncolumn = "y"\n[features]\nx = "numeric"'
    wrf.train(
        spec, "x,y\n" + "0,<20\n0,30\n" * 20 + "1,<400\n1,900\n1,900\n1,900\n" * 20, "--promote"
    )
    with wrf.served() as client:
        low, high = (predict(client, "m", {"x": x}, thresholds=["<80"]).json() for x in (0, 1))
    assert low["probabilities"][0]["probability"] == 1
    assert high["probabilities"][0]["bounds"] == pytest.approx([0, 0.25])
    assert high["cdf"]["below"] == pytest.approx({"limit": 400, "probability": 0.25})


def test_a_probability_that_rests_on_few_results_comes_with_a_warning(wrf):
    spec = 'name = "m"\n[outcome]\ncolumn = "y"\n[features]\nx = "numeric"'
    wrf.train(spec, "x,y\n" + "0,30\n" * 10 + "0,<400\n0,900\n" * 190, "--promote")
    with wrf.served() as client:
        answer = predict(
            client, "m", {"x": 0}, thresholds=["<80", "<400"], quantiles=[0.3, 0.9]
        ).json()
    of_threshold, of_quantile = answer["warnings"]
    assert of_threshold["code"] == of_quantile["code"] == "mostly_undecided"
    assert of_threshold["message"].startswith("P(<80) rests on few results, because 95%")
    assert of_quantile["message"].startswith("The quantile at 0.3 rests")


def test_an_ordinal_outcome_is_answered_with_its_labels(client):
    answer = predict(client, "stage", quantiles=[0.001, 0.999]).json()
    masses = [level["probability"] for level in answer["levels"]]
    assert (
        [level["level"] for level in answer["levels"]]
        == answer["cdf"]["values"]
        == ["I", "II", "III", "IV"]
    )
    assert [quantile["text"] for quantile in answer["quantiles"]] == ["I", "IV"]
    assert answer["mean"] is None
    assert probabilities(client, "stage", "<=ii", "<II", ">=I") == pytest.approx(
        [sum(masses[:2]), masses[0], 1]
    )
    assert (
        "'V' is not one of the levels"
        in fields(predict(client, "stage", thresholds=["<V"]))["thresholds.0"]
    )


@pytest.mark.parametrize(
    "change",
    [
        {"site": " PERÚ "},
        {"smoker": "1"},
        {"smoker": 1.0},
        {"age": "40"},
        {"baseline": "3e2 cells/mm3"},
    ],
    ids=str,
)
def test_another_spelling_gives_the_same_answer(client, change):
    assert predict(client, features=PATIENT | change).json() == predict(client).json()


def test_a_feature_below_a_limit_is_just_below_it(client):
    def mean(baseline):
        return predict(client, features=PATIENT | {"baseline": baseline}).json()["mean"]

    assert mean("<250") == mean(249.9999) != mean(None)


def test_a_value_outside_the_training_range_is_answered_with_a_warning(client):
    (warning,) = predict(client, features=PATIENT | {"age": 101}).json()["warnings"]
    assert (warning["code"], warning["feature"]) == ("outside_training_range", "age")


@pytest.mark.parametrize(
    ("feature", "value", "message"),
    [
        ("site", "Mars", "known levels: 'Brazil', 'Chile', 'Perú'"),
        ("site", None, "never missing in training"),
        ("site", ["Chile"], "must be a level"),
        ("smoker", True, "known levels: '0', '1'"),
        ("age", 130, "the maximum is 120"),
        ("age", "NA", "never missing in training"),
        ("age", True, "must be a number"),
        ("age", "old", "'old' is not a number"),
        ("age", 10**400, "must be finite"),
        ("baseline", "1,250", "could be 1250 or 1.25"),
        ("baseline", "22 IU/mL", "not in the spec's unit"),
        ("weight", 70, "no such feature"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_feature_is_a_422_that_names_it(client, feature, value, message):
    errors = fields(predict(client, features=PATIENT | {feature: value}))
    assert message in errors[f"features.{feature}"]


def test_a_misspelt_feature_is_reported_with_the_absent_one(client):
    errors = fields(
        predict(client, features={"age": 40, "basline": 300, "site": "Chile", "smoker": 0})
    )
    assert errors.keys() == {"features.basline", "features.baseline"}
    assert "Did you mean 'baseline'" in errors["features.basline"]


@pytest.mark.parametrize("number", ["NaN", "Infinity", "-Infinity", "1e999"])
@pytest.mark.parametrize("field", ["features.baseline", "features.smoker", "quantiles.0"])
def test_a_number_that_is_not_finite_is_a_422(client, number, field):
    body = {"features": dict(PATIENT), "quantiles": [0.5]}
    part, key = field.split(".")
    body[part][0 if part == "quantiles" else key] = "?"
    content = json.dumps(body).replace('"?"', number)
    assert field in fields(client.post("/v1/models/cd4/predict", content=content))


@pytest.mark.parametrize(
    ("content", "field", "message"),
    [
        (b"", "body", "not JSON"),
        (b'{"features": ', "body", "not JSON"),
        (b"[]", "body", "must be a JSON object"),
        (b"\xff\xfe", "body", "not valid UTF-8"),
        (b'{"features": {"\\ud800": 1}}', "body", "not valid UTF-8"),
        (b'{"features": {"age": 1, "age": 2}}', "body", "'age' is given twice"),
        (b'{"features": {"age": ' + b"9" * 5000 + b"}}", "body", "too many digits"),
        (b"{}", "features", "required"),
        (b'{"features": {}, "quantile": [0.5]}', "quantile", "no such field"),
        (b'{"features": {}, "quantiles": [1]}', "quantiles.0", "less than 1"),
        (b'{"features": {}, "thresholds": ["200"]}', "thresholds.0", "is not <, <="),
        (b'{"features": {}, "cdf": "yes"}', "cdf", "boolean"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_malformed_request_names_its_fault(client, content, field, message):
    assert message in fields(client.post("/v1/models/cd4/predict", content=content))[field]


def test_a_misspelt_query_is_not_ignored(client):
    assert "query" in fields(predict(client, params={"verison": 2}))


@pytest.mark.parametrize(
    ("name", "version", "message"),
    [
        ("cd5", "1", "Known models: cd4"),
        ("cd4", "2", "newest version is 1"),
        ("cd4", "", "no version or alias"),
    ],
)
def test_an_unknown_model_or_version_is_a_404(client, name, version, message):
    response = predict(client, name, params={"version": version})
    assert fields(response, 404) == {}
    assert message in response.json()["detail"]


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_batch_equals_its_patients_alone_and_a_bad_row_has_an_error_in_place(client, name):
    rows = clinic(40, seed=3).select(*PATIENT).to_dicts()
    rows[7]["site"] = "Mars"
    patients = [{"id": f"00{i}" if i % 2 else i, "features": row} for i, row in enumerate(rows)]
    answer = client.post(
        f"/v1/models/{name}/predict/batch", json={"patients": patients, "cdf": True}
    ).json()
    assert (answer["model"], answer["version"]) == (name, 1)
    for patient, entry in zip(patients, answer["predictions"], strict=True):
        alone = predict(client, name, patient["features"]).json()
        assert entry == {
            "id": patient["id"],
            **({"error": alone} if patient["id"] == "007" else alone),
        }


def test_an_empty_batch_has_an_empty_answer(client):
    response = client.post("/v1/models/cd4/predict/batch", json={"patients": []})
    assert response.json()["predictions"] == []


def test_a_malformed_patient_is_refused_in_place(client):
    patients = [{"id": "a", "features": None}, 7, {"id": "c", "features": PATIENT}]
    response = client.post("/v1/models/cd4/predict/batch", json={"patients": patients})
    a, b, c = response.json()["predictions"]
    assert (a["id"], a["error"]["errors"][0]["field"]) == ("a", "features")
    assert (b["id"], b["error"]["status"]) == (None, 422)
    assert c["mean"] == predict(client).json()["mean"]


def test_micro_batched_requests_get_the_same_answers_as_sequential_ones(client):
    def ask(at):
        features = PATIENT | {"age": 20 + at % 50} | ({"site": "Mars"} if at % 7 == 0 else {})
        name, levels = ["cd4", "assays"][at % 2], [0.5] if at % 3 else [0.1, 0.9]
        return predict(client, name, features, quantiles=levels, cdf=False).json()

    with ThreadPoolExecutor(24) as threads:
        assert list(threads.map(ask, range(240))) == list(map(ask, range(240)))
