import pytest

from tests.product import PATIENT, predict


def what_if(client, name="cd4", features=PATIENT, **body):
    return client.post(f"/v1/models/{name}/what-if", json={"features": features, **body})


@pytest.mark.parametrize("name", ["cd4", "vl", "stage"])
def test_each_point_is_the_prediction_at_that_value(client, name):
    answer = what_if(client, name, feature="baseline", values=[100, "<50", None, 5000]).json()
    assert "does not show the effect of a treatment" in answer["note"]
    for point in answer["points"]:
        alone = predict(client, name, PATIENT | {"baseline": point.pop("value")}).json()
        assert point.items() <= alone.items()
    assert answer["points"][-1]["warnings"][0]["code"] == "outside_training_range"


def test_without_values_it_runs_over_the_levels_or_a_grid(client):
    others = {name: value for name, value in PATIENT.items() if name != "site"}
    by_site = what_if(client, features=others, feature="site").json()["points"]
    by_baseline = what_if(client, feature="baseline").json()["points"]
    assert [point["value"] for point in by_site] == ["Brazil", "Chile", "Perú"]
    assert len(by_baseline) == 21
    assert not any(point["warnings"] for point in by_baseline)
    assert by_baseline[-1]["mean"] > by_baseline[0]["mean"] + 200


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"feature": "weight"}, "feature"),
        ({"feature": "age", "values": [40, 400]}, "values.1"),
        ({"feature": "age", "values": []}, "values"),
        ({"feature": "age", "values": [40] * 201}, "values"),
        ({"feature": "age", "features": PATIENT | {"site": "Mars"}}, "features.site"),
    ],
)
def test_a_bad_question_names_its_field(client, body, field):
    assert [error["field"] for error in what_if(client, **body).json()["errors"]] == [field]
