import json
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.product import PATIENT, predict, wait_until

BATCH = "/v1/models/cd4/predict/batch"


@pytest.fixture(scope="module")
def strict(examples):
    limits = {
        "max_body_bytes": 2000,
        "max_batch_rows": 3,
        "max_quantiles": 2,
        "max_thresholds": 2,
        "max_response_bytes": 3000,
        "max_concurrent_batches": 1,
        "body_timeout_seconds": 1,
    }
    with examples.served(**limits) as client:
        yield client


def batch(n, **options):
    return {"patients": [{"features": PATIENT}] * n, "quantiles": [], **options}


def half_a_request(client, length=100):
    connection = socket.create_connection((client.base_url.host, client.base_url.port), timeout=20)
    head = "POST /v1/models/cd4/predict HTTP/1.1\r\nHost: localhost\r\n"
    connection.sendall(f"{head}Content-Length: {length}\r\n\r\n{{".encode())
    return connection


def test_a_body_at_the_limit_is_read_and_one_past_it_is_not_even_if_chunked(strict):
    body = json.dumps({"features": PATIENT, "cdf": False}).encode()
    for size, status in [(2000, 200), (2001, 413)]:
        padded = body.ljust(size)
        for content in (padded, iter([padded[:900], padded[900:]])):
            assert strict.post("/v1/models/cd4/predict", content=content).status_code == status


def test_a_declared_length_past_the_limit_is_refused_before_the_body_comes(strict):
    with half_a_request(strict, 10**9) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_body_that_never_comes_times_out(strict):
    with half_a_request(strict) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 408")


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (batch(3), 200, "predictions"),
        (batch(4), 413, "patients: there are 4, and the limit is 3"),
        (batch(3, cdf=True), 413, "more than 3,000 bytes"),
        (batch(1, quantiles=[0.5] * 3), 422, "quantiles: there are 3"),
        (batch(1, thresholds=["<1"] * 3), 422, "thresholds: there are 3"),
    ],
    ids=range(5),
)
def test_each_limit_is_named(strict, body, status, message):
    response = strict.post(BATCH, json=body)
    assert response.status_code == status
    assert message in response.text


def test_deep_nesting_is_refused_but_brackets_in_a_string_are_not_nesting(client):
    assert "nested more than 8 deep" in client.post(BATCH, content="[" * 1_000_000).text
    patient = {"id": '[[[[[[[[[[\\"[[[[', "features": PATIENT}
    assert (
        client.post(BATCH, json={"patients": [patient]}).json()["predictions"][0]["id"]
        == patient["id"]
    )


def test_a_running_batch_blocks_nothing_else_and_a_full_queue_answers_503(strict):
    release = threading.Event()
    strict.service.batches.threads.submit(release.wait, 30)
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(strict.post, BATCH, json=batch(1))
        wait_until(lambda: strict.service.batches.free_slots == 0)
        refused = strict.post(BATCH, json=batch(1))
        assert predict(strict, cdf=False).is_success
        assert strict.get("/readyz").is_success
        assert not waiting.done()
        release.set()
        assert waiting.result().is_success
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")


def test_overload_gets_503_but_probes_are_answered(examples):
    with examples.served(max_concurrent_requests=2) as client:
        with ExitStack() as stack:
            for _ in range(2):
                stack.enter_context(half_a_request(client))
            wait_until(lambda: predict(client).status_code == 503)
            assert predict(client).headers["retry-after"] == "1"
            assert client.get("/healthz").is_success
        wait_until(lambda: predict(client).is_success)


def test_a_list_too_long_to_parse_is_still_named(client):
    response = predict(client, quantiles=[5] * 500_000)
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, "quantiles")
    response = client.post(BATCH, json=batch(40_000))
    assert (response.status_code, response.json()["errors"][0]["field"]) == (413, "patients")


def test_large_bodies_share_a_budget_and_leave_small_ones_alone(examples):
    large = json.dumps({"features": PATIENT}).ljust(900_000)
    with examples.served(max_body_bytes=10**6, max_concurrent_batches=1) as client:
        with ExitStack() as stack:
            senders = [stack.enter_context(half_a_request(client, 10**6)) for _ in range(3)]
            for connection in senders:
                connection.sendall(b" " * 900_000)
            (refused,), _, _ = select.select(senders, [], [], 20)
            assert refused.recv(100).startswith(b"HTTP/1.1 503")
            assert predict(client).is_success
        wait_until(lambda: client.post(BATCH[:-6], content=large).is_success)
