import polars as pl
import pytest

from tests.app.training.test_times import TIMES, follow_up
from tests.product import OUTCOMES, PATIENT, bearing, clinic, features_of, spec_text

NEW = clinic(150, seed=3).with_columns(id=pl.col("id").cast(int) // 2)
COLUMNS = {"cd4": "cd4", "vl": "vl", "assays": "vl_text", "stage": "stage"}
FIGURES = ["rows", "patients", "distribution", "thresholds", "subgroups", "checks", "survival"]


@pytest.fixture(scope="module")
def wrf(unserved_examples, tmp_path_factory):
    wrf = unserved_examples.copy_to(tmp_path_factory.mktemp("posted") / "own")
    wrf.train(spec_text() + '[report]\nsubgroups = ["site"]', clinic(), "--promote")
    wrf.train(TIMES, follow_up(500), "--promote")
    return wrf


@pytest.fixture(scope="module")
def client(wrf):
    key = wrf.ok("keys", "create", "backend", "--scope", "report")
    with wrf.served() as client:
        client.headers.update(bearing(key))
        yield client


def as_posted(table, name="cd4"):
    rows = zip(table["id"], features_of(table), table[COLUMNS[name]], strict=True)
    return [{"id": id_, "features": features, "outcome": y} for id_, features, y in rows]


def post(client, patients, name="cd4", **arguments):
    return client.post(f"/v1/models/{name}/reports", json={"patients": patients}, **arguments)


def assert_alike(one, other):
    if isinstance(one, dict | list):
        assert len(one) == len(other)
        for key in one if isinstance(one, dict) else range(len(one)):
            assert_alike(one[key], other[key])
    else:
        assert one == (pytest.approx(other) if isinstance(one, float) else other)


@pytest.mark.parametrize("name", OUTCOMES)
def test_posted_results_give_the_stored_report_that_their_file_gives(wrf, client, name):
    response = post(client, as_posted(NEW, name), name)
    report, of_file = response.json(), wrf.json("evaluate", name, wrf.write("new.csv", NEW))
    assert (response.status_code, report["patients"]) == (201, 75)
    for key in [*FIGURES, "findings"]:
        assert_alike(report[key], of_file[key])
    assert client.get(f"/v1/reports/{report['id']}").json() == report
    assert "posted results" in client.get(f"/v1/reports/{report['id']}/html").text


def test_a_censored_time_is_posted_as_a_limit_and_none_at_all_is_warned_of(wrf, client):
    table, name = follow_up(300, seed=1), "m"

    def posted(sign):
        return [
            {"features": {"x": x}, "outcome": days if status else f"{sign}{days}"}
            for x, days, status in table.rows()
        ]

    of_file = wrf.json("evaluate", name, wrf.write("times.csv", table))
    assert_alike(post(client, posted(">"), name).json()["survival"], of_file["survival"])
    assert (
        "No posted time is censored" in post(client, posted(""), name).json()["findings"][0]["text"]
    )


def test_many_missing_results_are_warned_of_and_a_few_are_not(client):
    for n_missing, is_warned in [(5, False), (60, True)]:
        patients = as_posted(NEW)
        for at in range(n_missing):
            patients[at]["outcome"] = [None, "", "NA"][at % 3]
        report = post(client, patients).json()
        assert report["data"]["rows_without_outcome"] == n_missing
        assert ("40% of the rows have no result" in report["findings"][0]["text"]) == is_warned
        assert ("biased sample" in str(report["findings"])) == is_warned


@pytest.mark.parametrize(
    ("name", "change", "field"),
    [
        ("cd4", {"outcome": "soon"}, "outcome"),
        ("cd4", {"outcome": True}, "outcome"),
        ("cd4", {"outcome": [1]}, "outcome"),
        ("cd4", {"outcome": 10**400}, "outcome"),
        ("cd4", {"outcome": "1,250"}, "outcome"),
        ("cd4", {"outcome": "5 mg/dL"}, "outcome"),
        ("assays", {"outcome": "not detected"}, "outcome"),
        ("assays", {"outcome": 0}, "outcome"),
        ("stage", {"outcome": "V"}, "outcome"),
        ("cd4", {"features": PATIENT | {"age": -1}}, "features.age"),
        ("cd4", {"result": 5}, "result"),
    ],
)
def test_one_bad_patient_refuses_all_and_nothing_is_stored(client, name, change, field):
    patients, before = as_posted(NEW, name), client.get(f"/v1/models/{name}/reports").json()
    patients[9] |= change
    response = post(client, patients, name)
    assert (response.status_code, response.json()["errors"][0]["field"]) == (
        422,
        f"patients.9.{field}",
    )
    assert client.get(f"/v1/models/{name}/reports").json() == before


@pytest.mark.parametrize("n_rows", [0, 1, 38])
def test_too_few_patients_to_hide_each_other_are_refused(client, n_rows):
    assert "at least 20 must" in post(client, as_posted(NEW.head(n_rows))).text


def test_posting_needs_a_key_with_the_scope_even_on_an_open_server(wrf, client, examples):
    for scope, status in [("predict", 403), ("metrics", 403), ("admin", 201)]:
        key = bearing(wrf.ok("keys", "create", scope, "--scope", scope))
        assert post(client, as_posted(NEW), headers=key).status_code == status
    assert client.put("/v1/models/cd4/aliases/x", json={"version": 1}).status_code == 403
    with examples.served() as open_client:
        assert "scope report" in post(open_client, as_posted(NEW)).json()["detail"]
