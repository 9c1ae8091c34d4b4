"""What platforms expect of any server: TLS, SIGHUP, a root path, and the container's limits."""

import signal
import socket
import ssl
import subprocess
import sys

import httpx
import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families

from app.api.hosting.memory import memory_limit
from app.api.settings import ServerSettings
from tests.product import answers, bearing, predict, wait_until, workers_of
from tests.shared import ROOT


def issue(folder):
    """Write a certificate of a new authority, and return a context that trusts only that."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    certificate.private_key_pem.write_to_path(folder / "key.pem")
    authority.configure_trust(context)
    return context


@pytest.mark.system
@pytest.mark.parametrize("workers", ["1", "2"])
def test_tls_is_served_and_sighup_renews_the_certificate(examples, client, tmp_path, workers):
    options = ("--tls-cert", tmp_path / "cert.pem", "--tls-key", tmp_path / "key.pem")
    with examples.process(
        "serve", "--workers", workers, *options, verify=issue(tmp_path)
    ) as secure:
        assert predict(secure).json() == predict(client).json()
        assert secure.post("/v1/models/cd4/predict", content=b" " * 20_000_000).status_code == 413
        assert secure.get("/healthz", headers={"Cookie": "a" * 200_000}).status_code == 431
        environment = {"WRF_PORT": str(secure.base_url.port), "WRF_TLS_CERT_FILE": "cert.pem"}
        subprocess.run([sys.executable, ROOT / "docker/wrf-health"], env=environment, check=True)

        secure.headers["Connection"] = "close"
        (tmp_path / "key.pem").write_text("half written")
        secure.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "PEM format" in secure.log.read_text(), 60)
        for worker in workers_of(secure):
            worker.kill()
        wait_until(lambda: answers(secure, "/healthz"), 60)

        with httpx.Client(base_url=secure.base_url, verify=issue(tmp_path)) as renewed:
            assert not answers(renewed, "/healthz")
            secure.process.send_signal(signal.SIGHUP)
            wait_until(lambda: answers(renewed, "/healthz"), 60)
            secure.process.terminate()  # The client's connection is idle, and still open.
            assert secure.process.wait(10) == 0
        assert "Traceback" not in secure.log.read_text()


def test_unusable_tls_files_are_named(wrf):
    issue(wrf.folder)
    key = wrf.write("other.pem", trustme.CA().private_key_pem.bytes())
    cert = wrf.folder / "cert.pem"
    assert "No such file" in wrf.refused("serve", "--tls-cert", wrf.folder / "absent.pem")
    assert "one of them is absent" in wrf.refused("serve", "--tls-cert", cert)
    assert "not the certificate's" in wrf.refused("serve", "--tls-cert", cert, "--tls-key", key)
    assert "needs its certificate" in wrf.refused("serve", "--tls-key", key)


@pytest.mark.system
def test_sighup_does_not_stop_a_single_worker(examples):
    with examples.process("serve") as client:
        client.process.send_signal(signal.SIGHUP)
        assert all(predict(client).is_success for _ in range(20))


def test_a_port_that_is_in_use_is_named(wrf):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in wrf.refused("serve", "--port", taken.getsockname()[1])


@pytest.mark.parametrize("root", ["/wrf", "/v1", "/wrf/"])
def test_under_a_root_path_each_route_needs_the_same_key(writable_examples, root):
    keys = {
        scope: bearing(writable_examples.ok("keys", "create", scope, "--scope", scope))
        for scope in ("metrics", "predict")
    }
    with writable_examples.served(root_path=root) as client:
        for path in (
            "/healthz",
            "/readyz",
            "/",
            "/docs",
            "/openapi.json",
            "/static/plotly/plotly.min.js",
        ):
            assert client.get(path).status_code == 200
        assert (predict(client).status_code, client.get("/metrics").status_code) == (401, 401)
        client.headers.update(keys["predict"])
        assert (predict(client).status_code, client.get("/v1/models").status_code) == (200, 200)
        client.headers.update(keys["metrics"])
        assert 'route="/v1/models/{name}/predict"' in client.get("/metrics").text
        assert predict(client).status_code == 403


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "2147483648"}, 2 << 30),
        ("0::/", {"memory.max": "max"}, None),
        ("0::/a/b", {"a/memory.max": "1000", "a/b/memory.max": "max"}, 1000),
        ("4:cpu,cpuacct:/x\n3:memory:/docker/x", {"memory/memory.limit_in_bytes": "5000"}, 5000),
    ],
)
def test_the_memory_limit_is_that_of_the_control_group(tmp_path, groups, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit(tmp_path) == limit


@pytest.mark.parametrize(
    ("limit", "expected"), [(2 << 30, 1 << 30), (1 << 62, 4 << 30), (None, 4 << 30)]
)
def test_models_may_take_half_of_the_containers_memory(monkeypatch, limit, expected):
    monkeypatch.setattr("app.api.settings.memory_limit", lambda: limit)
    assert ServerSettings().max_model_bytes == expected


def test_prometheus_can_read_the_metrics_and_the_histogram_adds_up(examples):
    with examples.served() as client:
        for _ in range(7):
            predict(client)
        families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [s for family in families for s in family.samples if s.labels.get("model") == "cd4"]
    values = {s.name: s.value for s in samples}
    buckets = [s.value for s in samples if s.name == "wrf_request_seconds_bucket"]
    assert (buckets, buckets[-1], len(buckets)) == (sorted(buckets), 7, 12)
    assert values["wrf_request_seconds_count"] == values["wrf_requests_total"] == 7
    assert values["wrf_request_seconds_sum"] > 0
