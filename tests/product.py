"""The product as a user drives it: the command, a real server, and small synthetic models."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import httpx
import numpy as np
import polars as pl
import psutil
import uvicorn

from app.api.application import create_app
from app.api.server import configure
from app.api.settings import ServerSettings
from app.cli.main import main
from app.settings import Settings

WRF = str(Path(sys.executable).with_name("wrf"))
PATIENT = {"age": 40, "baseline": 300, "site": "Perú", "smoker": 1}

FEATURES = """
[features]
age = { type = "numeric", label = "Age", unit = "years", min = 0, max = 120 }
baseline = { type = "numeric", unit = "cells/µL" }
site = "categorical"
smoker = "categorical"

[forest]
n_estimators = 60
max_features = 2
min_samples_leaf = 8
"""
OUTCOMES = {
    "cd4": 'column = "cd4"\nlabel = "CD4"\nunit = "cells/µL"\nthresholds = ["<=200", ">350"]',
    "vl": 'column = "vl"\nscale = "log10"\nlower_limit = 80\nthresholds = ["<80"]',
    "assays": 'column = "vl_text"\nunit = "copies/mL"\nscale = "log10"\nthresholds = ["<80"]',
    "stage": 'column = "stage"\nlevels = ["I", "II", "III", "IV"]\nthresholds = ["<=II"]',
}


def spec_text(name="cd4"):
    return f'name = "{name}"\nid_column = "id"\n\n[outcome]\n{OUTCOMES[name]}\n{FEATURES}'


def clinic(n=400, seed=0):
    """A synthetic table with one outcome of each kind. Only `baseline` has missing values."""
    rng = np.random.default_rng(seed)
    baseline = rng.gamma(4, 80, n).round()
    vl = np.exp(6 - baseline / 150 + 2 * rng.normal(size=n)).round() + 1
    limit = rng.choice([20, 50, 400], n)
    stage = np.digitize(rng.normal(size=n) - baseline / 150, [-3, -2, -1])
    return pl.DataFrame(
        {
            "id": [f"{i:03}" for i in range(n)],
            "age": rng.uniform(18, 80, n).round(3),
            "baseline": pl.Series(np.where(rng.random(n) < 0.05, np.nan, baseline)).fill_nan(None),
            "site": rng.choice(["Perú", "Chile", "Brazil"], n),
            "smoker": rng.integers(0, 2, n),
            "cd4": (np.round((baseline + rng.gamma(2, 50, n)) / 10) * 10).astype(int),
            "vl": vl.astype(int),
            "vl_text": [
                f"<{at}" if v < at else f"{v:.0f}" for v, at in zip(vl, limit, strict=True)
            ],
            "stage": np.array(["I", "II", "III", "IV"])[stage],
        }
    )


def train_examples(wrf):
    data = wrf.write("clinic.csv", clinic())
    for name in OUTCOMES:
        wrf.ok("train", wrf.write(f"{name}.toml", spec_text(name)), data, "--promote")
    return wrf


class Run(NamedTuple):
    status: int
    out: str
    err: str


@dataclass
class Wrf:
    folder: Path
    settings: dict = field(default_factory=dict)

    @property
    def home(self):
        return self.folder / "wrf-data"

    @property
    def environment(self):
        return {"WRF_HOME": str(self.home), **self.settings}

    def __call__(self, *arguments):
        out, err = io.StringIO(), io.StringIO()
        with (
            mock.patch.dict(os.environ, self.environment),
            redirect_stdout(out),
            redirect_stderr(err),
        ):
            try:
                main([str(argument) for argument in arguments])
            except SystemExit as stop:
                return Run(stop.code, out.getvalue(), err.getvalue())
        raise AssertionError("the command did not exit")

    def ok(self, *arguments):
        run = self(*arguments)
        assert run.status == 0, run.err
        return run.out

    def json(self, *arguments):
        return json.loads(self.ok(*arguments, "--json"))

    def refused(self, *arguments):
        run = self(*arguments)
        assert run.status == 1, run
        return run.err

    def predictions(self, *arguments):
        lines = self.ok("predict", *arguments, "--format", "jsonl").splitlines()
        return [json.loads(line) for line in lines]

    def train(self, spec, data, *options):
        """Train from a spec's text and a table, or from paths."""
        spec = spec if isinstance(spec, Path) else self.write("spec.toml", spec)
        data = data if isinstance(data, Path) else self.write("data.csv", data)
        return self("train", spec, data, *options)

    def write(self, name, content):
        path = self.folder / name
        content = content.write_csv() if isinstance(content, pl.DataFrame) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def copy_to(self, folder):
        shutil.copytree(self.folder, folder)
        return Wrf(folder, dict(self.settings))

    def registry(self):
        with mock.patch.dict(os.environ, self.environment):
            return Settings.from_environment().open_registry()

    @contextmanager
    def served(self, root_path="", **settings):
        """A client of uvicorn, running in a thread on a loopback port."""
        with mock.patch.dict(os.environ, self.environment):
            settings = ServerSettings(**{"log_level": "warning", **settings})
            app = create_app(settings)
        server = uvicorn.Server(configure(app, settings, port=0, root_path=root_path))
        thread = threading.Thread(target=server.run)
        thread.start()
        try:
            wait_until(lambda: server.started or not thread.is_alive(), 120)
            port = server.servers[0].sockets[0].getsockname()[1]
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as client:
                client.service = app.state.service
                yield client
        finally:
            server.should_exit = True
            thread.join()

    @contextmanager
    def process(self, *arguments, command=WRF, limits=(), output=None, verify=None):
        """A client of the real command in its own process, which logs to `client.log`."""
        port = free_port()
        log = self.folder / f"server-{port}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [
                    *(["prlimit", *limits] if limits else []),
                    command,
                    *arguments,
                    "--port",
                    str(port),
                ],
                env=os.environ | self.environment,
                cwd=self.folder,
                stdout=output or file,
                stderr=output or file,
            )
        try:
            url = f"{'https' if verify else 'http'}://127.0.0.1:{port}"
            with httpx.Client(base_url=url, timeout=60, verify=verify or True) as client:
                client.process, client.log = process, log
                wait_until(lambda: process.poll() is not None or answers(client, "/healthz"), 240)
                assert process.poll() is None, log.read_text()
                yield client
        finally:
            process.terminate()
            process.wait(60)


def answers(client, path):
    try:
        return client.get(path).is_success
    except httpx.TransportError:
        return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} seconds"
        time.sleep(0.03)
    return result


def predict(client, name="cd4", features=PATIENT, params=None, **options):
    body = {"features": features, **options}
    return client.post(f"/v1/models/{name}/predict", json=body, params=params)


@contextmanager
def steady_load(client, features=PATIENT, *, may_lose_connections=False):
    """Keep predicting, on a new connection each time. Every request must be answered alike."""
    stop, expected = threading.Event(), predict(client, features=features).raise_for_status().json()

    def call():
        headers, n_answers = {**client.headers, "connection": "close"}, 0
        with httpx.Client(base_url=client.base_url, headers=headers, timeout=30) as caller:
            while not (stop.wait(0.01) and n_answers):
                # A worker that is killed takes with it the requests that it has accepted.
                with suppress(*[httpx.ReadError, httpx.RemoteProtocolError] * may_lose_connections):
                    assert predict(caller, features=features).json() == expected
                    n_answers += 1
        return n_answers

    with ThreadPoolExecutor(2) as threads:
        calls = [threads.submit(call) for _ in range(2)]
        try:
            yield
        finally:
            stop.set()
        assert all(call.result() for call in calls)


def workers_of(client):
    children = psutil.Process(client.process.pid).children()
    with suppress(psutil.NoSuchProcess):
        return [child for child in children if "--multiprocessing-fork" in child.cmdline()]
    return []


def features_of(table):
    """The patients of a `clinic`, as requests give them."""
    return table.select(*PATIENT).to_dicts()


def predict_batch(client, patients, name="cd4", **options):
    body = {"patients": [{"features": features} for features in patients], **options}
    return client.post(f"/v1/models/{name}/predict/batch", json=body).raise_for_status()


def messages(warnings):
    return [warning.message for warning in warnings]


def bearing(key):
    return {"Authorization": f"Bearer {key.strip()}"}


def metric(client, pattern):
    """The values of the samples whose lines begin with a pattern."""
    lines = client.get("/metrics").raise_for_status().text.splitlines()
    return [float(line.rpartition(" ")[2]) for line in lines if re.match(pattern, line)]
