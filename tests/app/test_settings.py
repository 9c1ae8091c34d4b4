"""Settings and files as containers supply them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import fsspec
import kubernetes_validate
import pytest
import yaml

from app.api.settings import ServerSettings
from app.errors import InputError

ROOT = Path(__file__).parents[2]


def test_a_port_that_kubernetes_injects_is_ignored_and_a_flag_beats_a_wrong_one(monkeypatch):
    monkeypatch.setenv("WRF_PORT", "tcp://10.0.0.1:80")
    assert ServerSettings.from_environment().port == 8000
    monkeypatch.setenv("WRF_PORT", "eighty")
    assert ServerSettings.from_environment(port=81).port == 81
    with pytest.raises(InputError, match="WRF_PORT"):
        ServerSettings.from_environment()


def test_a_secret_comes_from_its_file_or_its_variable_but_not_both(wrf):
    url = f"sqlite:///{wrf.folder}/elsewhere.db"
    wrf.settings["WRF_DATABASE_URL_FILE"] = str(wrf.folder / "url")
    assert "WRF_DATABASE_URL_FILE cannot be read" in wrf.refused("models", "list")
    wrf.write("url", "\n")
    assert "is empty" in wrf.refused("models", "list")
    wrf.write("url", f"{url}\r\n")
    wrf.ok("models", "list")
    assert (wrf.folder / "elsewhere.db").exists()
    wrf.settings["WRF_DATABASE_URL"] = url
    assert "Keep one" in wrf.refused("models", "list")


def test_the_credentials_of_s3_come_from_files(wrf, monkeypatch):
    opened, url_to_fs = [], fsspec.url_to_fs

    def spy(*arguments, **options):
        opened.append(url_to_fs(*arguments, **options))
        return opened[-1]

    monkeypatch.setattr(fsspec, "url_to_fs", spy)
    wrf.settings = {
        "WRF_ARTIFACT_URL": "s3://models/x",
        "AWS_ACCESS_KEY_ID": "the id",
        "AWS_SECRET_ACCESS_KEY_FILE": str(wrf.write("secret", "the secret\n")),
    }
    with wrf.registry():
        assert [(s3.key, s3.secret) for s3, _ in opened] == [("the id", "the secret")]


def test_the_health_script_finds_the_server(client):
    script = [sys.executable, ROOT / "docker/wrf-health"]
    subprocess.run(script, env={"WRF_PORT": str(client.base_url.port)}, check=True)


@pytest.mark.system
@pytest.mark.parametrize(("demo", "status"), [("false", 0), ("nope", 1)])
def test_the_set_up_script_can_leave_the_demo_out(wrf, demo, status):
    settings = {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "WRF_DEMO": demo,
        "WRF_FIRST_KEY_FILE": str(wrf.write("key", "k" * 32)),
    }
    run = subprocess.run(
        ["sh", ROOT / "docker/wrf-set-up"], env=wrf.environment | settings, check=False
    )
    assert (run.returncode, len(wrf.json("keys", "list")["keys"])) == (status, 1 - status)
    assert wrf.json("models", "list") == {"models": []}


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_kubernetes_example_fits_the_schemas_and_the_settings():
    deployment, service = yaml.safe_load_all((ROOT / "examples/kubernetes.yaml").read_text())
    for document in (deployment, service):
        kubernetes_validate.validate(document, "1.33", strict=True)
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    names = {entry["name"].removesuffix("_FILE").lower() for entry in container["env"]}
    assert {name[4:] for name in names if name[:4] == "wrf_"} <= set(ServerSettings.model_fields)
    container["livenessProbe"]["misspelt"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(deployment, "1.33", strict=True)


@pytest.mark.system
def test_threads_follow_a_quota_of_one_core(wrf):
    """The quota is a file in a mount namespace of the test's own."""
    if not shutil.which("unshare") or subprocess.call(["unshare", "-rm", "true"]):
        pytest.skip("mount namespaces are not available")
    if not re.search(r"^(0:|\d+:cpu[^:s]*):/$", Path("/proc/self/cgroup").read_text(), re.M):
        pytest.skip("this is no container")
    program = """
from contextlib import suppress
from app.cli.main import main
with suppress(SystemExit):
    main(["db", "upgrade"])
import polars, scipy.linalg, threadpoolctl
from engine.kernels.parallel import n_threads
blas = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
print(n_threads(-1), blas, polars.thread_pool_size())
"""
    quota = """mount -t tmpfs none /sys/fs/cgroup && (cd /sys/fs/cgroup && mkdir cpu &&
        echo 100000 | tee cpu/cpu.cfs_quota_us > cpu/cpu.cfs_period_us &&
        echo 100000 100000 > cpu.max && touch cgroup.controllers)"""
    script = f'{quota} && exec "$0" -c "$1"'
    command = ["unshare", "-rm", "sh", "-c", script, sys.executable, program]
    printed = subprocess.check_output(command, env=wrf.environment | {"PATH": os.environ["PATH"]})
    assert printed.split()[-3:] == [b"1"] * 3
