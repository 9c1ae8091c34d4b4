"""The real command, with two workers, keys and PostgreSQL."""

import json
import logging
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import httpx
import pytest

from app.api.logs import JsonFormatter
from tests.product import PATIENT, Wrf, answers, clinic, metric, predict, spec_text, wait_until

pytestmark = pytest.mark.system

MARKER = "zq7marker"


@pytest.fixture(scope="module")
def wrf(tmp_path_factory, postgres):
    wrf = Wrf(tmp_path_factory.mktemp("production"), {"WRF_DATABASE_URL": postgres.new_database()})
    assert "wrf db upgrade" in wrf.refused("models", "list")
    wrf.ok("db", "upgrade")
    for seed in range(4):
        wrf.train(spec_text(), clinic(seed=seed), "--promote")
    return wrf


@pytest.fixture(scope="module")
def client(wrf):
    key = wrf.ok("keys", "create", "release", "--scope", "admin").strip()
    with wrf.process("serve", "--workers", "2") as client:
        # A new connection for each request lets both workers have some.
        client.headers.update({"Authorization": f"Bearer {key}", "Connection": "close"})
        wait_until(lambda: client.log.read_text().count("startup complete") == 2, 120)
        yield client


def total(client, pattern):
    return sum(metric(client, pattern))


def all_answer_as(client, version):
    return all(predict(client, cdf=False).json()["version"] == version for _ in range(12))


def test_promotions_and_a_database_restart_under_load_fail_no_prediction(wrf, client, postgres):
    file, stop = wrf.write("one.jsonl", json.dumps(PATIENT)), threading.Event()
    expected = {n: wrf.predictions("cd4", file, "--version", n)[0] for n in range(1, 5)}
    assert len({answer["mean"] for answer in expected.values()}) == 4

    def steady_load():
        seen = set()
        with httpx.Client(base_url=client.base_url, headers=client.headers) as caller:
            for _ in range(20_000):
                answer = predict(caller).raise_for_status().json()
                assert answer == expected[answer["version"]]
                seen.add(answer["version"])
                if stop.wait(0.01):
                    break
        return seen

    with ThreadPoolExecutor(2) as threads:
        loads = [threads.submit(steady_load) for _ in range(2)]
        try:
            for promotion in range(20):
                number = promotion % 4 + 1
                client.put(
                    "/v1/models/cd4/aliases/production", json={"version": number}
                ).raise_for_status()
                if promotion % 3 == 0:  # The other promotions come faster than workers poll.
                    wait_until(lambda number=number: all_answer_as(client, number), 5)
                if promotion == 9:
                    with postgres.stopped():
                        wait_until(lambda: client.get("/readyz").json()["status"] == "degraded")
                        assert client.get("/v1/models").status_code == 503
                        assert all_answer_as(client, number)
                    wait_until(lambda: total(client, "wrf_database_reachable") == 1)  # for all
            wait_until(lambda: all_answer_as(client, 4), 5)
        finally:
            stop.set()
        assert [load.result() for load in loads] == [{1, 2, 3, 4}] * 2


def test_metrics_cover_all_workers(client):
    metrics = [
        r'wrf_predictions_total{model="cd4",version="\d"}',
        r'wrf_requests_total{model="cd4",route="/v1/models/{name}/predict",status="200",version="\d"}',
        r'wrf_out_of_range_inputs_total{feature="age",model="cd4",version="\d"}',
    ]
    before = [total(client, name) for name in metrics]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: predict(client, features=PATIENT | {"age": 110}), range(60)))
    wait_until(lambda: [total(client, name) - 60 for name in metrics] == before, 5)


def test_logs_are_json_with_request_ids_and_no_patient_data(wrf, client):
    marked = [PATIENT | {"site": MARKER}, PATIENT | {MARKER: 1}, PATIENT | {"age": 117.654321}]
    patients = [{"id": MARKER, "features": features} for features in marked]
    for features in marked:
        predict(client, features=features, params={"version": 1})
    client.post("/v1/models/cd4/predict/batch", json={"patients": patients})
    client.post("/v1/models/cd4/predict", content=f'{{"{MARKER}')
    client.get(f"/v1/models/{MARKER}?id={MARKER}")
    client.get(f"/{MARKER}")
    assert (
        client.get("/v1/models", headers={"X-Request-ID": "last-1"}).headers["x-request-id"]
        == "last-1"
    )
    wait_until(lambda: "last-1" in client.log.read_text())

    lines = [json.loads(line) for line in client.log.read_text().splitlines()]
    assert all(line["request_id"] for line in lines if line["event"] == "request")
    with wrf.registry() as registry:
        stored = repr([vars(row) for row in (*registry.versions("cd4"), *registry.reports("cd4"))])
    for record in (client.log.read_text(), client.get("/metrics").text, stored):
        assert MARKER not in record
        assert "117.654321" not in record
    assert client.headers["Authorization"][7:] not in client.log.read_text()


def test_a_bug_is_logged_with_its_stack_and_not_its_message(examples, caplog, monkeypatch):
    def fail(_model, features, _question):
        raise ValueError(features)

    with examples.served() as client, caplog.at_level(logging.ERROR):
        monkeypatch.setattr("app.models.model.Model.predict_rows", fail)
        caplog.clear()
        response = predict(client, features=PATIENT | {"age": 117.654321})
    (line,) = map(JsonFormatter().format, caplog.records)
    assert response.status_code == 500
    assert response.headers["x-request-id"] in response.json()["detail"]
    assert json.loads(line)["exception"] == "ValueError"
    assert "117.654321" not in line + response.text


def test_a_request_in_flight_is_finished_on_shutdown(examples):
    body = json.dumps({"features": PATIENT, "cdf": False}).encode()
    head = b"POST /v1/models/cd4/predict HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\n"
    with examples.process("serve") as client:
        with socket.create_connection(
            ("127.0.0.1", client.base_url.port), timeout=20
        ) as connection:
            connection.sendall(head + b"Content-Length: %d\r\n\r\n" % len(body))
            assert connection.recv(100).startswith(b"HTTP/1.1 100")
            client.process.send_signal(signal.SIGTERM)
            wait_until(lambda: "Shutting down" in client.log.read_text())
            connection.sendall(body)
            assert connection.recv(100).startswith(b"HTTP/1.1 200")
        client.process.wait(30)
    assert "shutdown complete" in client.log.read_text()


@pytest.mark.parametrize("is_reused", [False, True])
def test_a_request_that_arrives_just_after_sigterm_is_answered(examples, is_reused):
    with examples.process("serve") as client:
        with closing(HTTPConnection("127.0.0.1", client.base_url.port, timeout=20)) as caller:
            caller.connect()
            if is_reused:
                caller.request("GET", "/healthz")
                caller.getresponse().read()
            assert answers(client, "/healthz")  # The earlier connection has been accepted too.
            client.process.send_signal(signal.SIGTERM)
            wait_until(lambda: "Shutting down" in client.log.read_text())
            caller.request("POST", "/v1/models/cd4/predict", json.dumps({"features": PATIENT}))
            response = caller.getresponse()
            assert (response.status, response.getheader("connection")) == (200, "close")
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", client.base_url.port))
        assert client.process.wait(30) == 0
