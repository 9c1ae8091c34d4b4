"""Training on a Dask cluster of real processes, all bound to loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import pytest

from app.training import cluster
from tests.app.training.test_follow_up import causes_with_entry, named
from tests.product import WRF, clinic, free_port, spec_text, wait_until

pytestmark = pytest.mark.system

DASK = [Path(sys.executable).with_name("dask")]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
TUNED = spec_text("assays").replace("leaf = 8", "leaf = [5, 40]")


@contextmanager
def started(*command, **options):
    with subprocess.Popen(command, **{"stderr": subprocess.DEVNULL, **options}) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def dask(examples, tmp_path):  # `examples` has compiled the kernels, so the workers need not.
    """A client of a scheduler with two workers, whose processes are `client.workers`."""
    port = free_port()
    with ExitStack() as stack:
        stack.enter_context(started(*DASK, "scheduler", "--port", str(port), *LOOPBACK))
        address = f"tcp://127.0.0.1:{port}"
        worker = [*DASK, "worker", address, "--no-nanny", "--nthreads", "1", *LOOPBACK]
        workers = [stack.enter_context(started(*worker, cwd=tmp_path)) for _ in range(2)]
        client = stack.enter_context(distributed.Client(address, timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        client.workers, client.option = workers, ["--scheduler", address]
        yield client


def n_finished(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def arrays(wrf, name, number):
    with wrf.registry() as registry:
        return {
            key: array.tobytes()
            for key, array in registry.load(registry.resolve(name, number)).arrays.items()
        }


def metrics(report):
    return {
        key: value for key, value in report.items() if key not in ("id", "version", "created_at")
    }


def test_a_cluster_gives_the_local_forests_of_causes_with_late_entry_and_weights(wrf, dask):
    spec, table = named(causes_with_entry, "m")
    spec = spec.replace("leaf = 30", "leaf = [10, 40]")
    for option in ([], dask.option):
        assert wrf.train(spec, table, *option).status == 0
    assert arrays(wrf, "m", 1) == arrays(wrf, "m", 2)
    assert n_finished(dask) > 0


def test_a_cluster_gives_the_local_forest_and_reports_and_gets_the_data_once(
    wrf, dask, monkeypatch
):
    spec, data = wrf.write("spec.toml", TUNED), wrf.write("clinic.csv", clinic())
    sent, scatter = [], distributed.Client.scatter
    monkeypatch.setattr(
        distributed.Client, "scatter", lambda *a, **k: sent.append(a) or scatter(*a, **k)
    )
    local, remote = (
        wrf.json("train", spec, data, *option)["report"] for option in ([], dask.option)
    )
    assert len(sent) == 1
    assert arrays(wrf, "assays", 1) == arrays(wrf, "assays", 2)
    assert metrics(local) == metrics(remote)
    assert n_finished(dask) == 8 + 30  # candidates and groves

    local, remote = (
        wrf.json("evaluate", "assays", data, "--cv", 3, *option) for option in ([], dask.option)
    )
    assert metrics(local) == metrics(remote)
    assert n_finished(dask) == 8 + 30 + 3

    monkeypatch.setattr(cluster, "source_digest", os.getpid)
    assert "this same release" in wrf.refused("train", spec, data, *dask.option)


def test_a_worker_that_dies_midway_changes_nothing_and_losing_all_stores_nothing(wrf, dask):
    spec = wrf.write("spec.toml", spec_text().replace("= 60", "= 1500"))
    command = [WRF, "train", spec, wrf.write("clinic.csv", clinic(3000)), *dask.option]
    outcomes = []
    for worker in dask.workers:
        before = n_finished(dask)
        output = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        with started(*command, env=os.environ | wrf.environment, **output) as training:
            wait_until(lambda before=before: n_finished(dask) >= before + 2, 60)
            assert n_finished(dask) < before + 20, "the work has all but ended"
            worker.kill()
            outcomes.append((training.communicate(timeout=120)[1], training.returncode))
    assert [status for _, status in outcomes] == [0, 1]
    assert "The cluster lost this work" in outcomes[1][0]
    wrf.ok(*command[1:4])
    assert arrays(wrf, "cd4", 1) == arrays(wrf, "cd4", 2)


def test_a_scheduler_that_is_not_there_is_named(wrf, monkeypatch):
    monkeypatch.setattr(cluster, "TIMEOUT_SECONDS", 0.2)
    run = wrf.train(spec_text(), clinic(), "--scheduler", f"127.0.0.1:{free_port()}")
    assert "cannot be reached" in run.err
