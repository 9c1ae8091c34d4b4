"""Counting what a server is sent, and the routes, command and metric that report drift."""

import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from app.models.model import Model, example_features
from models_store import UnavailableError, feature_counts
from models_store.schema import now
from tests.product import (
    PATIENT,
    Wrf,
    bearing,
    clinic,
    features_of,
    metric,
    predict,
    predict_batch,
    spec_text,
    wait_until,
)

NEW = clinic(500, seed=7)


def drift(client, **query):
    client.service.drift.write()
    return client.get("/v1/models/cd4/drift", params=query).raise_for_status().json()


def stored(wrf):
    with wrf.registry() as registry:
        return feature_counts.read_counts(
            registry.database, "cd4", 1, now().date() - timedelta(9999)
        )


def test_a_halved_feature_alone_is_flagged_by_route_page_command_and_metric(writable_examples):
    halved = NEW.with_columns(pl.col("baseline") / 2)
    assert "nothing is known" in writable_examples.ok("drift", "cd4")
    with writable_examples.served() as client:
        predict_batch(client, features_of(halved))
        predict_batch(client, features_of(NEW), "vl")
        found, page = drift(client), client.get("/v1/models/cd4/drift/html").text
        wait_until(
            lambda: metric(client, 'wrf_feature_drifted{feature="baseline",model="cd4"') == [1]
        )
        assert sum(metric(client, "wrf_feature_drifted{")) == 1
    assert [f["feature"] for f in found["features"] if f["drifted"]] == ["baseline"]
    assert (found["predictions"], found["drifted"]) == (500, True)
    first = found["features"][0]
    now_, before = (float(word.strip(",")) for word in first["text"].split()[1:4:2])
    assert now_ == pytest.approx(halved["baseline"].median(), rel=0.03)
    assert before == pytest.approx(clinic()["baseline"].median(), abs=2)
    assert first["missing"] == halved["baseline"].null_count() / 500
    assert sum(entry["share"] for entry in first["shares"]) == pytest.approx(1)
    assert first["text"][1:] in page
    run = writable_examples("drift", "cd4")
    assert (run.status, "baseline has drifted" in run.out) == (3, True)
    assert "no feature has drifted" in writable_examples.ok("drift", "vl")


def test_nothing_is_stored_for_fewer_than_twenty_predictions_at_once(writable_examples):
    with writable_examples.served() as client:
        for n_sent, n_stored in [(19, 0), (1, 20), (19, 20), (3, 42)]:
            for _ in range(n_sent):
                predict(client)
            assert drift(client)["predictions"] == n_stored
        predict_batch(client, [PATIENT] * 25)
    assert [row.predictions for row in stored(writable_examples)] == [
        67
    ]  # Stopping stored the last.
    with writable_examples.served() as client:
        predict_batch(client, [PATIENT] * 19)
    assert [row.predictions for row in stored(writable_examples)] == [67]


def test_what_if_explanations_and_what_is_left_out_or_too_large_do_not_count(writable_examples):
    with writable_examples.served(max_response_bytes=50_000) as client:
        for _ in range(21):
            client.post("/v1/models/cd4/explain", json={"features": PATIENT}).raise_for_status()
            client.post(
                "/v1/models/cd4/what-if", json={"features": PATIENT, "feature": "age"}
            ).raise_for_status()
            predict(client, count_drift=False).raise_for_status()
            assert predict(client, thresholds=["?"]).status_code == 422
        predict_batch(client, [PATIENT] * 30, count_drift=False)
        body = {"patients": [{"features": PATIENT}] * 900}
        assert client.post("/v1/models/cd4/predict/batch", json=body).status_code == 413
        assert (drift(client)["predictions"], drift(client)["refusals"]) == (0, 0)
    with writable_examples.served(count_drift=False) as client:
        predict_batch(client, [PATIENT] * 30)
        assert drift(client)["predictions"] == 0


def test_refusals_are_counted_by_feature_even_when_nothing_is_predicted(writable_examples):
    stranger = PATIENT | {"site": "Atlantis", "zq7marker": 1}
    with writable_examples.served() as client:
        predict_batch(client, features_of(NEW.head(5)) + [stranger] * 30)
        for _ in range(10):
            predict(client, features=stranger)
        found = drift(client)
    assert (found["predictions"], found["refusals"]) == (0, 40)
    assert [(f["feature"], f["refused"]) for f in found["features"] if f["drifted"]] == [
        ("site", 40)
    ]
    assert found["features"][0]["text"] == "40 of 40 patients were refused for it"


@pytest.mark.system
def test_counts_keep_their_day_through_an_outage_and_a_lost_answer_doubles_none(
    writable_examples, monkeypatch
):
    def write_and_lose_the_answer(database, row):
        feature_counts.write_counts(database, row)
        raise UnavailableError("The connection was reset.")

    with writable_examples.served() as client:
        with monkeypatch.context() as patch:
            patch.setattr("app.api.answering.counting.write_counts", write_and_lose_the_answer)
            for days_ago in (40, 3):
                moment = now() - timedelta(days_ago)
                patch.setattr("app.api.answering.counting.now", lambda moment=moment: moment)
                predict_batch(client, [PATIENT] * (20 + days_ago))
                with pytest.raises(UnavailableError):
                    client.service.drift.write()
        predict_batch(client, [PATIENT] * 100)
        totals = [drift(client, days=days)["predictions"] for days in (3, 4, 40, 41)]
        assert totals == [100, 123, 123, 183]
    with writable_examples.served(drift_keep_days=4):
        wait_until(
            lambda: sorted(row.predictions for row in stored(writable_examples)) == [23, 100]
        )


def test_counts_go_with_their_version_and_a_deleted_one_stops_no_other(writable_examples):
    writable_examples.train(spec_text(), clinic(seed=1))
    with writable_examples.served() as client:
        predict_batch(client, [PATIENT] * 20)
        assert drift(client)["predictions"] == 20
        predict_batch(client, [PATIENT] * 20)
        writable_examples.ok("models", "promote", "cd4", 2)
        writable_examples.ok("models", "delete", "cd4", 1)
        wait_until(lambda: predict(client, count_drift=False).json().get("version") == 2)
        predict_batch(client, [PATIENT] * 21)
        assert drift(client)["predictions"] == 21
    assert stored(writable_examples) == []


@pytest.mark.parametrize("query", ["days=0", "days=x", "day=3", "days=1&days=2", "days=99999"])
def test_a_bad_query_is_refused(client, query):
    assert client.get(f"/v1/models/cd4/drift?{query}").status_code == 422


@pytest.mark.system
def test_no_patients_value_is_in_the_database_the_logs_or_the_metrics(writable_examples):
    key = writable_examples.ok("keys", "create", "backend", "--scope", "report")
    rng = np.random.default_rng(0)
    table = NEW.head(60).with_columns(
        id="zq7marker" + pl.col("id"),
        **{c: rng.uniform(20, 70, 60) for c in ("age", "baseline", "cd4")},
    )
    posted = [
        {"id": row["id"], "features": features, "outcome": row["cd4"]}
        for row, features in zip(table.to_dicts(), features_of(table), strict=True)
    ]
    with writable_examples.process("serve") as client:
        client.headers.update(bearing(key))
        for features in features_of(table):
            predict(client, features=features).raise_for_status()
            predict(client, features=features | {"site": "zq7marker", "zq7marker": 1})
            client.post("/v1/models/cd4/explain", json={"features": features}).raise_for_status()
        client.post("/v1/models/cd4/reports", json={"patients": posted}).raise_for_status()
        wait_until(lambda: client.get("/v1/models/cd4/drift").json()["predictions"] > 40)
        metrics = client.get("/metrics").text
    with closing(sqlite3.connect(next(writable_examples.home.glob("*.db")))) as database:
        dump = "\n".join(database.iterdump())
    assert "posted results" in dump
    kept = dump + metrics + client.log.read_text()
    values = table.select("age", "baseline", "cd4").to_numpy().ravel().tolist()
    assert [text for text in ["zq7marker", *(repr(v)[:9] for v in values)] if text in kept] == []


@pytest.mark.system
def test_two_replicas_of_two_workers_count_right_through_an_outage_and_a_restart(
    tmp_path, postgres
):
    wrf = Wrf(tmp_path, {"WRF_DATABASE_URL": postgres.new_database()})
    wrf.ok("db", "upgrade")
    wrf.train(spec_text(), clinic(), "--promote")
    parts = iter(NEW.iter_slices(20))

    def send(client, n_batches):
        client.headers["Connection"] = "close"
        for _ in range(n_batches):
            predict_batch(client, features_of(next(parts)))

    with (
        wrf.process("serve", "--workers", "2") as one,
        wrf.process("serve", "--workers", "2") as two,
    ):
        for client in (one, two):
            wait_until(lambda log=client.log: log.read_text().count("startup complete") == 2, 120)
            send(client, 5)
        wait_until(lambda: one.get("/v1/models/cd4/drift").json()["predictions"] == 200)
        with postgres.stopped():
            send(one, 4)
            send(two, 4)
            wait_until(lambda: '"drift counts"' in two.log.read_text())
            wait_until(lambda: metric(two, "wrf_drift_counts_stored") == [0])
        wait_until(lambda: two.get("/v1/models/cd4/drift").json().get("predictions") == 360)
        send(one, 3)
    with wrf.process("serve") as again:
        send(again, 4)
    found = wrf.json("drift", "cd4")
    site = next(entry for entry in found["features"] if entry["feature"] == "site")
    assert found["predictions"] == 500
    assert {entry["label"]: round(500 * entry["share"]) for entry in site["shares"]} == dict(
        NEW["site"].value_counts().rows()
    )


def test_a_file_sent_to_a_server_counts_its_own_rows_and_no_more(writable_examples):
    with writable_examples.served() as client:
        writable_examples.ok(
            "predict", "cd4", writable_examples.write("new.csv", NEW), "--url", client.base_url
        )
        assert drift(client)["predictions"] == 500
        assert metric(client, "wrf_drift_counts_stored") == [1]


def test_a_file_of_one_typical_patient_counts_as_any_other_does(writable_examples):
    with writable_examples.registry() as registry:
        typical = example_features(Model.load(registry, registry.resolve("cd4")).details)
    file = writable_examples.write("one.csv", pl.DataFrame([typical]))
    with writable_examples.served() as client:
        predict_batch(client, [PATIENT] * 20)
        writable_examples.ok("predict", "cd4", file, "--url", client.base_url)
        assert drift(client)["predictions"] == 21
