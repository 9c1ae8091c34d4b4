"""Forecasts from a history, through training, reports, files and the API."""

import json

import numpy as np
import polars as pl
import pytest

from tests import visits
from tests.product import Wrf, bearing
from tests.visits import day, request_of, tables

LABS, PATIENTS = tables()
NEW_LABS, NEW_PATIENTS = tables(40, seed=1)
HISTORY = [
    {"time": "2025-06-02", "cd4": 210, "vl": 5400},
    {"time": "2026-01-15", "cd4": 305, "vl": "<50"},
]
BODY = {"features": {"sex": "F"}, "history": HISTORY}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("history"))
    for kind in visits.OUTCOMES:
        visits.train(wrf, kind)
    visits.train(wrf, "cd4", 'landmark_column = "art_start"', "at-start")
    return wrf


@pytest.fixture(scope="module")
def service(models):
    key = models.ok("keys", "create", "backend", "--scope", "report")
    with models.served() as client:
        client.headers.update(bearing(key))
        client.key = key
        yield client


def post(service, name, route="predict", status=200, **body):
    response = service.post(f"/v1/models/{name}/{route}", json=body)
    assert response.status_code == status, response.text
    return response.json()


def new_files(wrf, labs=NEW_LABS):
    return wrf.write("new.csv", labs), "--join", wrf.write("new-patients.csv", NEW_PATIENTS)


def median(answer):
    return next(q["value"] for q in answer["quantiles"] if q["level"] == 0.5)


def test_the_whole_history_counts_and_not_only_its_last_result(service):
    def after(earlier):
        history = [{"time": day(100 * k), "cd4": earlier} for k in range(5)]
        history.append({"time": day(500), "cd4": 300})
        return median(post(service, "cd4", features={"sex": "F"}, history=history, horizon=120))

    assert after(150) + 60 < after(550)


@pytest.mark.parametrize("name", [*visits.OUTCOMES, "at-start"])
def test_a_file_and_a_request_give_identical_answers(models, service, name):
    horizon = {} if name == "death" else {"horizon": 120}
    options = [*new_files(models), *(["--horizon", 120] if horizon else [])]
    run = models("predict", name, *options, "--format", "jsonl")
    from_file = [json.loads(line) for line in run.out.splitlines()]
    assert [entry["id"] for entry in from_file] == NEW_LABS["patient"].unique(
        maintain_order=True
    ).to_list()
    for entry in from_file:
        patient = entry.pop("id")
        body = request_of(
            NEW_LABS, NEW_PATIENTS, patient, ["CD4", "VL", *["stage"] * (name == "stage")]
        )
        if name == "at-start":
            body["as_of"] = NEW_PATIENTS.filter(patient=patient)["art_start"].item()
        assert post(service, name, **body, **horizon) == entry


def test_a_service_answers_a_table_of_visits_as_the_registry_does(models, service):
    remote = Wrf(models.folder, {"WRF_API_KEY": service.key.strip()})
    for name, horizon in [("vl", 100), ("death", 200)]:
        arguments = "predict", name, *new_files(models), "--horizon", horizon, "--keep", "date"
        assert remote.ok(*arguments, "--url", service.base_url) == models.ok(*arguments)


@pytest.mark.parametrize("name", ["cd4", "death", "at-start"])
@pytest.mark.parametrize("seed", range(5))
def test_later_entries_their_order_gaps_and_copies_change_nothing(service, name, seed):
    rng = np.random.default_rng(seed)
    body = request_of(LABS, PATIENTS, f"{seed:03}")
    as_of = rng.choice([entry["time"] for entry in body["history"]])
    known = [entry for entry in body["history"] if entry["time"] <= as_of]
    later = [{"time": "2030-01-01", "cd4": int(rng.integers(900)), "vl": "unreadable"}]
    others = [*body["history"], *known, *later, {"time": "2001-01-01", "cd4": None}]
    others = [others[at] for at in rng.permutation(len(others))]
    asked = {"features": body["features"], "horizon": 100}
    assert post(service, name, **asked, history=others, as_of=as_of) == post(
        service, name, **asked, history=known
    )


def test_the_time_since_the_last_entry_is_added_to_the_horizon(service):
    assert post(service, "cd4", **BODY, as_of="2026-03-01", horizon=100) == post(
        service, "cd4", **BODY, horizon=145
    )


def test_for_an_event_that_time_is_free_of_it_and_answers_run_from_as_of(service):
    later = post(
        service, "death", **BODY, as_of="2026-03-01", thresholds=["<=300"], quantiles=[0.1]
    )
    given = post(
        service, "death", **BODY, event_free_until=45, thresholds=["<=345"], quantiles=[0.1]
    )
    assert later["probabilities"][0]["probability"] == given["probabilities"][0]["probability"] > 0
    assert later["quantiles"][0]["value"] == given["quantiles"][0]["value"] - 45
    assert np.add(later["cdf"]["values"], 45).tolist() == given["cdf"]["values"]
    by_then = post(service, "death", **BODY, as_of="2026-03-01", thresholds=[], horizon=300)
    assert by_then["probabilities"] == later["probabilities"]


@pytest.mark.parametrize(
    ("name", "changes", "field", "words"),
    [
        ("cd4", {"horizon": 241}, "horizon", "outside the 60 to 240 days"),
        ("cd4", {"horizon": 59}, "horizon", "outside the 60 to 240 days"),
        ("cd4", {"horizon": None}, "horizon", "how far ahead"),
        ("cd4", {"as_of": "2026-09-01"}, "horizon", "the last entry is 229 before"),
        ("cd4", {"as_of": "2026-05-01", "horizon": -5}, "horizon", "ahead"),
        ("cd4", {"as_of": "2020-01-01"}, "history", "at or before `as_of`"),
        ("cd4", {"as_of": 7}, "as_of", "not a date"),
        ("cd4", {"history": []}, "history", "needs an entry"),
        ("cd4", {"history": [{"cd4": 1}]}, "history.0.time", "a date"),
        ("cd4", {"history": [{"time": "2026-02-30", "cd4": 1}]}, "history.0.time", "no day"),
        ("cd4", {"history": [{"time": day(0), "CD4": 1}]}, "history.0.CD4", "Did you mean 'cd4'"),
        ("cd4", {"history": [{"time": day(0), "sex": "F"}]}, "history.0.sex", "in `features`"),
        ("cd4", {"history": [{"time": day(0), "cd4": "high"}]}, "history.0.cd4", "not a number"),
        ("cd4", {"history": [{"time": day(0), "vl": 90}]}, "history", "no result of cd4"),
        ("cd4", {"history": HISTORY * 5001}, "history", "limit is 10,000"),
        ("cd4", {"features": {"sex": "F", "cd4": 3}}, "features.cd4", "in `history`"),
        ("death", {"as_of": "2040-01-01"}, "as_of", "longer than training followed"),
    ],
)
def test_what_cannot_be_answered_is_refused_with_its_field(service, name, changes, field, words):
    (error,) = post(service, name, status=422, **BODY | {"horizon": 120} | changes)["errors"]
    assert (error["field"], words in error["message"]) == (field, True), error


def test_a_result_older_than_any_in_training_is_warned_of(service):
    history = [{"time": "2010-01-01", "vl": 900}, {"time": "2026-01-15", "cd4": 305}]
    answer = post(service, "cd4", features={"sex": "F"}, history=history, horizon=120)
    assert [(w["code"], w["feature"]) for w in answer["warnings"]] == [
        ("outside_training_range", "vl")
    ]


def test_a_batch_takes_a_horizon_for_all_or_for_each_and_its_example_is_answered(service):
    patients = [BODY, BODY | {"horizon": 200}, BODY | {"horizon": 999}]
    first, second, third = post(service, "cd4", "predict/batch", patients=patients, horizon=90)[
        "predictions"
    ]
    for entry, horizon in [(first, 90), (second, 200)]:
        assert entry["quantiles"] == post(service, "cd4", **BODY, horizon=horizon)["quantiles"]
    assert third["error"]["errors"][0]["field"] == "horizon"
    for name in visits.OUTCOMES:
        example = service.get(f"/v1/models/{name}").json()["example_request"]
        assert post(service, name, **example)["quantiles"]


@pytest.mark.parametrize("name", ["cd4", "death"])
def test_explanations_and_importance_name_only_the_users_features(models, service, name):
    asked = BODY | {"as_of": "2026-02-01", "horizon": 120}
    event = post(service, name, "explain", **asked)["probabilities"][0]
    parts = {part["feature"]: part["contribution"] for part in event["contributions"]}
    assert set(parts) == {"cd4", "vl", "sex"}
    assert sum(parts.values()) == pytest.approx(event["patient"] - event["reference"])
    assert event["patient"] == post(service, name, **asked)["probabilities"][0]["probability"]
    ranked = [entry["feature"] for entry in models.json("report", name)["importance"]]
    assert (ranked[0], set(ranked) - {"horizon"}) == ("cd4", set(parts))


def test_what_if_offers_only_the_horizons_that_the_gap_allows(service):
    answer = post(service, "cd4", "what-if", **BODY, as_of="2026-04-01", feature="horizon")
    assert 100 < max(point["value"] for point in answer["points"]) <= 240 - 76


def test_what_if_varies_the_last_result_or_the_horizon(service):
    changed = [HISTORY[0], HISTORY[1] | {"cd4": 600}]
    for feature, value, same in [
        ("cd4", 600, {"history": changed}),
        ("horizon", 200, {"horizon": 200}),
    ]:
        asked = BODY | {"horizon": 90}
        (point,) = post(service, "cd4", "what-if", **asked, feature=feature, values=[value])[
            "points"
        ]
        assert point["quantiles"] == post(service, "cd4", **asked | same)["quantiles"]


def pairs(labs):
    """Landmarking by its definition: each landmark, and the CD4 count before it and after it."""
    dated = labs.filter(pl.col("test") != "stage").with_columns(pl.col("date").str.to_date())
    for (patient,), own in dated.sort("date").group_by("patient", maintain_order=True):
        counts = own.filter(test="CD4").select("date", pl.col("value").cast(float)).rows()
        for landmark in own["date"].unique(maintain_order=True):
            later = [
                ((date - landmark).days, y)
                for date, y in counts
                if 60 <= (date - landmark).days <= 240
            ]
            yield patient, landmark, [y for date, y in counts if date <= landmark][-1], later[:1]


def test_a_report_counts_patients_and_lost_landmarks_and_compares_with_the_last_result(models):
    report, found = models.json("report", "cd4"), list(pairs(LABS))
    used = pl.DataFrame(
        [(p, abs(later[0][1] - last)) for p, _, last, later in found if later],
        ["id", "error"],
        orient="row",
    )
    assert (report["rows"], report["patients"]) == (used.height, used["id"].n_unique())
    assert f"{len(found) - used.height} of {len(found)} landmarks" in str(report["findings"])
    overall, *by_horizon = report["carried_forward"]
    number = used.select(pl.int_range(pl.len()).over("id") + 1).to_series().to_numpy()
    usual = np.quantile(used["id"].value_counts()["count"], 0.9)
    by_patient = np.average(used["error"], weights=np.minimum(usual / number, 1) ** 2)
    assert overall["error_of_last_result"]["value"] == pytest.approx(by_patient)
    assert overall["skill"]["low"] > 0
    groups = report["subgroups"][0]["groups"]
    assert [group["level"] for group in groups] == [entry["horizon"] for entry in by_horizon]
    assert sum(group["rows"] for group in groups) == used.height
    assert [group["column"] for group in report["checks"]["groups"]] == ["horizon"] * 4


def test_follow_up_that_ends_on_a_good_result_does_not_bias_the_observed_rate(wrf):
    rng, rows = np.random.default_rng(0), []
    for patient in range(600):
        results = rng.normal() + rng.normal(size=8)
        n_visits = 2 + np.append(results[1:-1] > 1, True).argmax()
        rows += [(patient, time, y) for time, y in enumerate(results[:n_visits])]
    table = pl.DataFrame(rows, ["id", "t", "y"], orient="row")
    spec = """name = "m"
        id_column = "id"
        outcome = { column = "y", thresholds = [">1"] }
        history = { time_column = "t", horizon = [1, 1] }
        features.y = { type = "numeric", history = true }
        forest = { n_estimators = 30, max_features = 3, min_samples_leaf = 60 }"""
    assert wrf.train(spec, table).status == 0
    (check,) = wrf.json("report", "m")["checks"]["thresholds"]
    truth = table.filter(pl.col("t") > 0).select((pl.col("y") > 1).mean()).item()
    assert check["observed_rate"]["value"] == pytest.approx(truth)
    assert check["predicted_rate"] == pytest.approx(truth, abs=0.015)


def test_a_report_of_an_event_counts_each_death_once(models):
    times = models.json("report", "death")["survival"]
    assert (times["events"], times["censored"]) == (
        PATIENTS["died"].sum(),
        (1 - PATIENTS["died"]).sum(),
    )


def test_posted_results_get_the_report_that_their_table_gets(models, service):
    posted = [
        {"id": patient, "as_of": str(landmark), "horizon": later[0][0], "outcome": later[0][1]}
        | request_of(NEW_LABS, NEW_PATIENTS, patient)
        for patient, landmark, _, later in pairs(NEW_LABS)
        if later
    ]
    copy = models.copy_to(models.folder.with_name("history-copy"))
    from_file = copy.json("evaluate", "cd4", *new_files(copy))
    report = post(service, "cd4", "reports?version=1", 201, patients=posted)
    for figure in (
        lambda r: r["distribution"]["crps_mean"],
        lambda r: r["carried_forward"][0]["skill"],
    ):
        assert figure(report) == pytest.approx(figure(from_file))


def test_a_bad_cell_refuses_its_patient_and_no_other(models):
    labs = NEW_LABS.with_columns(
        value=pl.when(patient="003", test="CD4").then(pl.lit("lost")).otherwise("value")
    )
    run = models("predict", "cd4", *new_files(models, labs), "--horizon", 90, "--format", "jsonl")
    refused = [entry["id"] for entry in map(json.loads, run.out.splitlines()) if "error" in entry]
    assert (run.status, refused, "'lost' is not a number" in run.err) == (1, ["003"], True)
    assert "how far ahead" in models.refused("predict", "cd4", *new_files(models))


def test_a_model_without_history_refuses_one(writable_examples):
    wrf = writable_examples
    assert "[history]" in wrf.refused("predict", "cd4", wrf.folder / "clinic.csv", "--horizon", 9)
    with wrf.served() as client:
        features = client.get("/v1/models/cd4").json()["example_request"]["features"]
        errors = post(client, "cd4", status=422, features=features, history=HISTORY, horizon=3)[
            "errors"
        ]
    assert [error["field"] for error in errors] == ["history", "horizon"]
