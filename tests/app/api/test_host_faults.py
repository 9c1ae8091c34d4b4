"""Faults of the machine and of clients, under load: disks, workers, the log and unread answers."""

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import polars as pl
import psutil
import pytest

from tests.product import (
    PATIENT,
    WRF,
    Wrf,
    answers,
    clinic,
    free_port,
    metric,
    predict,
    spec_text,
    steady_load,
    wait_until,
    workers_of,
)
from tests.services import SmallDisk

pytestmark = pytest.mark.system

BATCH = "/v1/models/cd4/predict/batch"


def total(client, name):
    return sum(metric(client, name))


@contextmanager
def two_workers(wrf, **options):
    with wrf.process("serve", "--workers", "2", **options) as client:
        client.headers["Connection"] = "close"
        wait_until(lambda: metric(client, "wrf_workers") == [2], 120)
        yield client


def test_a_full_disk_under_the_temporary_folder_and_the_log_stops_nothing(examples, tmp_path):
    with SmallDisk(tmp_path / "disk") as disk, (disk.folder / "log").open("a") as log:
        settings = dict.fromkeys(("TMPDIR", "PROMETHEUS_MULTIPROC_DIR"), str(disk.folder))
        with ExitStack() as fault:
            fault.enter_context(disk.full())
            with two_workers(Wrf(examples.folder, settings), output=log) as client:
                workers = workers_of(client)
                for name in ("cd4", "vl", "assays", "stage") * 25:
                    assert predict(client, name, PATIENT | {"age": 110}).is_success
                assert total(client, "wrf_predictions_total") == 100
                with steady_load(client):
                    wait_until(lambda: total(client, "wrf_log_lines_dropped_total") >= 100)
                    fault.close()
                    wait_until(lambda: "log_lines_dropped" in (disk.folder / "log").read_text())
                assert workers_of(client) == workers


def test_a_worker_that_dies_is_replaced_at_any_age_and_its_counts_stay(examples):
    with two_workers(examples) as client:
        with steady_load(client, may_lose_connections=True):
            survivor, victim = workers_of(client)
            for age in (0, 0.2, 1):
                before = total(client, "wrf_predictions_total")
                victim.kill()
                (victim,) = wait_until(lambda old=victim: set(workers_of(client)) - {survivor, old})
                assert total(client, "wrf_predictions_total") >= before
                time.sleep(age)
            wait_until(lambda: metric(client, "wrf_workers") == [2], 60)
        assert client.log.read_text().count("worker_died") == 3


def test_a_worker_that_dies_before_any_has_served_is_replaced(examples):
    with psutil.Popen(
        [WRF, "serve", "--workers", "2", "--port", str(port := free_port())],
        env=os.environ | examples.environment,
    ) as process:
        try:
            server = SimpleNamespace(process=process)
            for worker in wait_until(lambda: workers_of(server)):
                worker.kill()
            with httpx.Client(base_url=f"http://127.0.0.1:{port}") as client:
                wait_until(lambda: process.poll() is not None or answers(client, "/healthz"), 120)
                assert predict(client).is_success
        finally:
            process.terminate()


def test_a_server_whose_workers_cannot_start_exits_with_status_1(examples, tmp_path):
    (tmp_path / "fastapi_swagger.py").write_text("raise ImportError")
    environment = os.environ | examples.environment | {"PYTHONPATH": str(tmp_path)}
    command = [WRF, "serve", "--workers", "2", "--port", str(free_port())]
    run = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=False, timeout=120
    )
    assert (run.returncode, "worker_failed" in run.stderr, "failed to start" in run.stderr) == (
        1,
        True,
        True,
    )


def test_a_frozen_worker_is_replaced_after_15_seconds(examples):
    with two_workers(examples) as client, steady_load(client, may_lose_connections=True):
        frozen, other = workers_of(client)
        frozen.suspend()
        time.sleep(13)
        assert (frozen.is_running(), metric(client, "wrf_workers")) == (True, [1])
        wait_until(lambda: "worker_died" in client.log.read_text(), 4)
        wait_until(lambda: metric(client, "wrf_workers") == [2], 60)
        assert other in workers_of(client)


def test_sighup_replaces_the_workers_one_at_a_time(examples):
    with two_workers(examples) as client, steady_load(client):
        before = workers_of(client)
        for process in (client.process, *before):
            process.send_signal(signal.SIGHUP)
        wait_until(lambda: not any(worker.is_running() for worker in before), 120)
        assert (len(workers_of(client)), metric(client, "wrf_workers")) == (2, [2])
        assert "worker_died" not in client.log.read_text()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_log_reader_that_stalls_loses_lines_and_stops_nothing(examples, workers):
    reader, writer = os.pipe()
    with (
        os.fdopen(reader, "rb") as log,
        os.fdopen(writer, "wb") as output,
        examples.process("serve", "--workers", str(workers), output=output) as client,
    ):
        with steady_load(client):
            while not total(client, "wrf_log_lines_dropped_total"):
                with connect(client) as connection:
                    connection.sendall(b"GET /absent HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
                    while connection.recv(1 << 16):
                        pass
            assert client.get("/healthz").is_success
        lines = (json.loads(line) for line in log)
        assert next(line for line in lines if line["event"] == "log_lines_dropped")["count"] > 0
        for _ in range(1000):  # The pipe is full again when the server is told to stop.
            client.get("/absent")
        client.process.terminate()
        assert client.process.wait(10) == 0


def connect(client):
    return socket.create_connection(("127.0.0.1", client.base_url.port), timeout=60)


def request(path, document):
    body = json.dumps(document).encode()
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    return head.encode() + body


def batch_of(client, n_bytes):
    """A batch whose answer is just under a size."""
    one = client.post(BATCH, json={"patients": [{"features": PATIENT}], "cdf": True})
    return {"patients": [{"features": PATIENT}] * (n_bytes // len(one.content)), "cdf": True}


@pytest.fixture(scope="module")
def detailed(tmp_path_factory):
    """A model with many distinct results, and so with long CDFs."""
    wrf = Wrf(tmp_path_factory.mktemp("detailed"))
    table = clinic(1500).with_columns(pl.col("cd4") + pl.col("age") / 7)
    wrf.train(spec_text().replace("leaf = 8", "leaf = 200"), table, "--promote")
    return wrf


def test_unread_answers_of_the_largest_kind_take_bounded_memory_and_make_room(detailed):
    with detailed.process("serve") as client, ExitStack() as unread:
        largest, proc = batch_of(client, 64 << 20), Path("/proc", str(client.process.pid))
        (proc / "clear_refs").write_text("5")  # resets the peak
        before = psutil.Process(client.process.pid).memory_info().rss
        with steady_load(client):
            for _ in range(int(os.environ.get("UNREAD_ANSWERS", "12"))):
                connection = unread.enter_context(connect(client))
                connection.sendall(request(BATCH, largest))
                connection.recv(1, socket.MSG_PEEK)
            time.sleep(1)
            answer = client.post(BATCH, json=largest).raise_for_status()
        peak = int((proc / "status").read_text().split("VmHWM:")[1].split()[0]) << 10
        assert (len(answer.content) > 60 << 20, peak - before < 300e6) == (True, True)
        assert len(answer.json()["predictions"]) == len(largest["patients"])
        assert total(client, "wrf_answers_abandoned_total") >= 4


def test_clients_that_do_not_read_hold_no_slot_and_are_timed_out(detailed):
    settings = {"WRF_MAX_CONCURRENT_REQUESTS": "6", "WRF_WRITE_TIMEOUT_SECONDS": "3"}
    with Wrf(detailed.folder, settings).process("serve") as client, ExitStack() as unread:
        server = psutil.Process(client.process.pid)
        kinds = [
            request(BATCH, batch_of(client, 8 << 20)),
            request(BATCH, batch_of(client, 60_000)) * 100,
            b"GET /static/plotly/plotly.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 2,
        ]
        with steady_load(client):
            ports = set()
            for kind in kinds * 4:
                connection = unread.enter_context(socket.socket())
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
                connection.connect(("127.0.0.1", client.base_url.port))
                connection.sendall(kind)
                assert connection.recv(12) == b"HTTP/1.1 200"
                ports.add(connection.getsockname()[1])
                time.sleep(0.3)
            wait_until(
                lambda: not ports & {c.raddr.port for c in server.net_connections() if c.raddr}, 15
            )
        assert '"error"' not in client.log.read_text()


def test_a_slow_reader_gets_its_whole_answer(detailed):
    with detailed.served(write_timeout_seconds=2) as client:
        batch, pieces = batch_of(client, 20 << 20), []
        with client.stream("POST", BATCH, json=batch) as answer:
            for piece in answer.iter_bytes(1 << 20):
                pieces.append(piece)
                time.sleep(0.25)
    assert len(json.loads(b"".join(pieces))["predictions"]) == len(batch["patients"])


def test_a_server_behind_pgbouncer_answers_every_request(pgbouncer, tmp_path):
    wrf = Wrf(tmp_path, {"WRF_DATABASE_URL": pgbouncer.new_database()})
    wrf.ok("db", "upgrade")
    wrf.train(spec_text(), clinic(), "--promote")
    with two_workers(wrf) as client:
        with steady_load(client):
            for path in ("/v1/models", "/v1/models/cd4/reports", "/v1/models/cd4/drift") * 40:
                assert client.get(path).status_code == 200
            wrf.train(spec_text(), clinic(seed=1))
        wrf.ok("models", "promote", "cd4", 2)
        wait_until(lambda: set(metric(client, "wrf_served_version")) == {2})
        wait_until(lambda: client.get("/v1/models/cd4/drift?version=1").json()["predictions"])
        assert "registry_unavailable" not in client.log.read_text()
