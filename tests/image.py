"""Builds the image with buildah, and runs its services as docker-compose.yml describes them.

Run it as root: `make test-image`. It needs no container engine. PostgreSQL is the tests' own, on
the loopback address, with the password that the `password` service makes.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import psutil
import yaml

from tests.product import answers, bearing, free_port, metric, wait_until
from tests.services import running_postgres
from tests.shared import ROOT

IMAGE = "localhost/wilcoxon-forest:test"
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def buildah(*arguments):
    return subprocess.check_output(["buildah", *map(str, arguments)], text=True).strip()


class Project:
    """The compose file's containers and volumes, on this machine's own network."""

    def __init__(self, stack, environment):
        self._stack, self._environment = stack, environment
        self.volumes = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        inspected = buildah("inspect", "--type=image", IMAGE)
        self.config = yaml.safe_load(inspected)["Docker"]["config"]

    def command(self, name, *instead):
        """The command that runs a service, or another program in a container like it."""
        service, container = (
            SERVICES[name],
            buildah("from", "--pull-never", "--add-host=db:127.0.0.1", IMAGE),
        )
        self._stack.callback(buildah, "rm", container)
        root = Path(buildah("mount", container))
        options = ["--isolation=chroot", "--cap-drop=ALL"]
        options += [f"--mount=type=tmpfs,target={target}" for target in service["tmpfs"]]
        for volume in service["volumes"]:
            source, target, *_ = volume.split(":")
            if not (self.volumes / source).exists():  # A new volume starts as the image's folder.
                subprocess.run(["cp", "-a", f"{root}{target}", self.volumes / source], check=True)
            options.append(f"--volume={self.volumes}/{volume}")
        for key, value in (service.get("environment", {}) | self._environment).items():
            options.append(f"--env={key}=" + re.sub(r"\$\{\w+:-(.*)\}", r"\1", str(value)))
        program = instead or (
            *self.config["Entrypoint"],
            *service.get("command", self.config["Cmd"]),
        )
        return ["buildah", "run", *options, container, "--", *program]

    def run(self, name, *instead):
        return subprocess.check_output(self.command(name, *instead), text=True)


def check(stack):
    postgres, port = stack.enter_context(running_postgres()), free_port()
    project = Project(stack, {"PGPORT": postgres.port, "WRF_HOST": "127.0.0.1", "WRF_PORT": port})
    project.run("password")
    password = (project.volumes / "password/password").read_text().strip()
    url = f"postgresql://wrf@127.0.0.1:{postgres.port}/postgres"
    postgres.execute(url, "CREATE DATABASE wrf")
    postgres.execute(url, f"ALTER ROLE wrf PASSWORD '{password}'")
    (postgres.folder / "data/pg_hba.conf").write_text("host all all 127.0.0.1/32 scram-sha-256")
    postgres.run("pg_ctl", "-D", "data", "reload")

    set_up = subprocess.run(project.command("set-up"), capture_output=True, text=True, check=False)
    assert set_up.returncode == 0, set_up.stderr
    assert "Compiling" not in set_up.stderr, "The image lacks some compiled kernel."
    assert "wrf_" not in project.run("set-up"), "A second start made another key."

    api = psutil.Popen(project.command("api"))
    stack.callback(api.wait, 30)
    stack.callback(stop, api)
    key = bearing(set_up.stdout.split()[-1])
    client = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=key))
    wait_until(lambda: answers(client, "/readyz") and metric(client, "wrf_workers") == [2], 60)
    project.run("api", *project.config["Healthcheck"]["Test"][1:])
    for model in client.get("/v1/models").json()["models"]:
        path = f"/v1/models/{model['name']}"
        body = client.get(path).json()["example_request"]
        assert client.post(f"{path}/predict", json=body).raise_for_status().json()["quantiles"]
        assert httpx.post(client.base_url.join(f"{path}/predict"), json=body).status_code == 401
    assert server_of(api).uids().real == 10001
    stop(api)
    assert api.wait(30) == 0


def server_of(api):
    return next(child for child in api.children(recursive=True) if child.name() == "wrf")


def stop(api):
    if api.poll() is None:
        server_of(api).send_signal(signal.SIGTERM)


if __name__ == "__main__":
    os.environ["no_proxy"] = "*"
    base = [f"--build-arg=BASE_IMAGE={image}" for image in sys.argv[1:]]
    options = ["--isolation=chroot", "--format=docker", "--layers", f"--tag={IMAGE}"]
    subprocess.run(["buildah", "build", *options, *base, ROOT], check=True)
    with ExitStack() as stack:
        check(stack)
    print("The image passed.")
