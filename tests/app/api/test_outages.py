"""PostgreSQL and S3 refuse, hang and come back, under two replicas that are being called."""

import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import httpx
import psutil
import pytest

from tests.product import Wrf, answers, bearing, clinic, metric, predict, spec_text, wait_until
from tests.services import Relay, running_s3

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def site(tmp_path_factory, postgres):
    """An operator's machine, and two replicas that reach the store through a relay."""
    with ExitStack() as stack:
        s3 = stack.enter_context(running_s3())
        relay = stack.enter_context(Relay(httpx.URL(s3.meta.endpoint_url).port))
        url = postgres.new_database()
        shared = {"WRF_DATABASE_URL": url, "WRF_ARTIFACT_URL": "s3://models/outages"}
        wrf = Wrf(tmp_path_factory.mktemp("operator"), shared)
        wrf.ok("db", "upgrade")
        wrf.train(spec_text(), clinic(), "--promote")
        key = wrf.ok("keys", "create", "release", "--scope", "admin")
        replica_settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.port}",
            "WRF_MAX_CONCURRENT_REQUESTS": "8",
            "WRF_SHUTDOWN_SECONDS": "2",
        }
        replicas = []
        for workers in (1, 2):
            machine = Wrf(tmp_path_factory.mktemp("replica"), shared | replica_settings)
            client = stack.enter_context(machine.process("serve", "--workers", str(workers)))
            client.headers.update({**bearing(key), "Connection": "close"})
            client.machine = machine
            wait_until(lambda c=client, n=workers: metric(c, "wrf_workers") == [n], 120)
            replicas.append(client)
        yield SimpleNamespace(wrf=wrf, url=url, key=key, store=relay, replicas=replicas)


def everywhere(site, condition, seconds):
    """Wait until a condition holds on every worker. Repeated tries reach both of a replica's."""
    wait_until(lambda: all(condition(client) for client in site.replicas * 6), seconds)


def is_ready(client):
    return client.get("/readyz").json()["status"] == "ready"


def answers_as(version):
    return lambda client: predict(client, cdf=False).json()["version"] == version


def new_version(site):
    site.wrf.train(spec_text(), clinic(seed=1))
    return site.wrf.json("models", "list")["models"][0]["versions"][-1]


def promote_new_version(site):
    before, number = predict(site.replicas[0]).json()["version"], new_version(site)
    site.wrf.ok("models", "promote", "cd4", number)
    everywhere(site, answers_as(number), 15)
    return before, number


@contextmanager
def under_load(site, *refused_keys):
    """Keep calling: valid keys must always be served, and others never. Some name no model."""
    stop = threading.Event()

    def call(url, headers, name):
        statuses = Counter()
        with httpx.Client(base_url=url, headers=headers, timeout=30) as client:
            while not stop.wait(0.1):
                statuses[predict(client, name, cdf=False).status_code] += 1
        return set(statuses)

    valid, refused = bearing(site.key), [{}, *map(bearing, ["guess"] * 9 + [*refused_keys])]
    callers = [(valid, "cd4", {200})] + [(valid, "absent", {404, 503})] * 2
    callers += [(headers, "cd4", {401}) for headers in refused]
    with ThreadPoolExecutor(2 * len(callers)) as threads:
        calls = [
            (threads.submit(call, client.base_url, headers, name), allowed)
            for client in site.replicas
            for headers, name, allowed in callers
        ]
        try:
            yield
        finally:
            stop.set()
    for statuses, allowed in calls:
        assert statuses.result()
        assert statuses.result() <= allowed


def reports_outage(part):
    def condition(client):
        state = client.get("/readyz").json()
        is_reported = (state["status"], state[f"{part}_reachable"]) == ("degraded", False)
        return is_reported and metric(client, f"wrf_{part}_reachable") == [0]

    return condition


def refuses(key):
    return lambda client: client.get("/metrics", headers=bearing(key)).status_code == 401


@pytest.mark.parametrize("fault", ["stopped", "hung"])
def test_the_database_goes_away_and_comes_back(site, postgres, fault):
    old, new = promote_new_version(site)
    revoked, doomed = (site.wrf.ok("keys", "create", label) for label in ("revoked", "doomed"))
    site.wrf.ok("keys", "revoke", "revoked")
    everywhere(site, lambda client: refuses(revoked)(client) and not refuses(doomed)(client), 15)
    with under_load(site, revoked):
        with getattr(postgres, fault)():
            everywhere(site, reports_outage("database"), 10)
            everywhere(site, lambda client: metric(client, "wrf_keys_age_seconds")[0] > 3, 10)
            everywhere(site, lambda client: client.get("/v1/models").status_code == 503, 10)
            everywhere(site, answers_as(new), 0)
        site.wrf.ok("keys", "revoke", "doomed")
        site.wrf.ok("models", "rollback", "cd4")
        everywhere(site, lambda c: refuses(doomed)(c) and answers_as(old)(c) and is_ready(c), 15)


def test_connections_that_hang_are_replaced_while_the_database_takes_new_ones(site, postgres):
    old, _ = promote_new_version(site)
    doomed = site.wrf.ok("keys", "create", "doomed")
    everywhere(site, lambda client: not refuses(doomed)(client), 15)
    with under_load(site), postgres.hung(takes_new_connections=True):
        site.wrf.ok("keys", "revoke", "doomed")
        site.wrf.ok("models", "rollback", "cd4")
        everywhere(site, lambda client: refuses(doomed)(client) and answers_as(old)(client), 15)


@pytest.mark.parametrize("fault", ["stopped", "hung"])
def test_the_store_goes_away_and_comes_back(site, fault):
    (old, served), unseen = promote_new_version(site), new_version(site)

    def says_it_is_stale(client):
        answer = predict(client, cdf=False).json()
        codes = [warning["code"] for warning in answer["warnings"]]
        return (answer["version"], codes) == (served, ["stale_version"])

    with under_load(site):
        with getattr(site.store, fault)():
            site.wrf.ok("models", "promote", "cd4", unseen)
            everywhere(
                site,
                lambda client: reports_outage("store")(client) and says_it_is_stale(client),
                10,
            )
            for client in site.replicas:
                assert set(metric(client, "wrf_served_version")) == {served}
                assert set(metric(client, "wrf_promoted_version")) == {unseen}
            site.wrf.ok("models", "rollback", "cd4")
            site.replicas[0].machine.ok("models", "rollback", "cd4")
            everywhere(site, answers_as(old), 15)
            site.wrf.ok("models", "promote", "cd4", unseen)
        everywhere(site, lambda client: answers_as(unseen)(client) and is_ready(client), 15)


def test_a_rollback_is_not_held_up_by_a_store_that_it_cannot_check(site, tmp_path):
    old, _ = promote_new_version(site)
    with site.store.hung():
        run = Wrf(tmp_path, site.replicas[0].machine.settings)("models", "rollback", "cd4")
        assert (run.status, "only servers that already have a copy" in run.err) == (0, True)
        everywhere(site, answers_as(old), 15)
    everywhere(site, is_ready, 15)


def test_a_deleted_version_leaves_no_copy_on_any_replica(site):
    _, number = promote_new_version(site)
    with site.wrf.registry() as registry:
        name = registry.resolve("cd4", number).artifact_id
    copies = [client.machine.home / "copies" for client in site.replicas]
    assert all((folder / name).is_dir() for folder in copies)
    site.wrf.ok("models", "rollback", "cd4")
    site.wrf.ok("models", "delete", "cd4", number)
    wait_until(lambda: not any(list(folder.glob(f"{name}*")) for folder in copies), 10)
    everywhere(site, lambda client: predict(client).is_success, 0)


def test_a_worker_that_dies_while_the_database_is_away_is_replaced(site, postgres):
    client = site.replicas[1]
    with postgres.stopped():
        psutil.Process(client.process.pid).children()[-1].kill()
        wait_until(lambda: "worker_died" in client.log.read_text(), 5)
        wait_until(lambda: "worker_waiting" in client.log.read_text(), 60)
        assert metric(client, "wrf_workers") == [1]
        assert all(predict(client).is_success for _ in range(20))
    wait_until(lambda: metric(client, "wrf_workers") == [2], 60)


def test_a_worker_that_is_replaced_while_the_store_hangs_answers_as_the_other_does(site):
    (_, served), unseen, client = promote_new_version(site), new_version(site), site.replicas[1]
    n_started = client.log.read_text().count("startup complete")
    with site.store.hung():
        site.wrf.ok("models", "promote", "cd4", unseen)
        psutil.Process(client.process.pid).children()[-1].kill()
        wait_until(lambda: client.log.read_text().count("startup complete") > n_started, 60)
        assert all(answers_as(served)(client) for _ in range(30))
    everywhere(site, answers_as(unseen), 15)


def test_workers_stop_when_their_supervisor_is_killed(examples):
    with examples.process("serve", "--workers", "2") as client:
        client.process.kill()
        wait_until(lambda: not answers(client, "/healthz"), 20)


def test_shutdown_keeps_to_its_time_with_the_database_hung(site, postgres):
    with postgres.hung(), ThreadPoolExecutor(2) as threads:
        for client in site.replicas:
            threads.submit(client.get, "/v1/models")
        site.replicas[1].process.send_signal(signal.SIGHUP)  # Its new worker waits in vain.
        time.sleep(1)
        for client in site.replicas:
            client.process.terminate()
        wait_until(lambda: all(client.process.poll() is not None for client in site.replicas), 5)
