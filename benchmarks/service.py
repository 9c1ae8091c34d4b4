"""One worker, with keys, metrics and logs on, beside a bare FastAPI route. This needs wrk."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import httpx
import numpy as np
import polars as pl

from app.api.answering.counting import FeatureCounter
from app.demo.cohort import synthetic_cohort
from app.demo.files import write_demo_files
from app.models.model import Model
from app.reports.monitoring.drift import find_drift
from app.settings import Settings
from benchmarks.output import print_table
from benchmarks.processes import WRF, run, serving
from benchmarks.turns import in_turns, spread
from benchmarks.workload import duration, reference_spec, timed

SECONDS = 2
ROUNDS = 7
ROUTE = "/v1/models/cd4-6m/predict"
ECHO = [sys.executable, "-m", "uvicorn", "benchmarks.echo:app", "--no-access-log"]


class Load(NamedTuple):
    """What wrk measured."""

    rate: float
    p50: float
    p99: float


def load(
    url: str, key: str, bodies: list[Any], connections: int, home: Path, seconds: int = SECONDS
) -> Load:
    """Post the bodies in turn, for a few seconds."""
    file = home / "bodies.jsonl"
    file.write_text("".join(json.dumps(body) + "\n" for body in bodies))
    headers = ["-H", f"Authorization: Bearer {key}", "-H", "Content-Type: application/json"]
    script = Path(__file__).with_name("patients.lua")
    command = [
        "wrk",
        "-t1",
        f"-c{connections}",
        f"-d{seconds}",
        *headers,
        "-s",
        script,
        url,
        "--",
        file,
    ]
    *figures, failures = map(
        float, subprocess.check_output(command, text=True).splitlines()[-1].split()
    )
    if failures:
        raise RuntimeError(f"{failures:.0f} requests failed.")
    return Load(*figures)


def beside(url: str, key: str, bodies: list[Any], other: str, body: Any, home: Path) -> list[float]:
    """The p99 of single predictions while another request runs back to back; and its seconds."""
    content, seconds = json.dumps(body), []
    deadline = time.monotonic() + 4 * SECONDS + 1

    def post_others() -> None:
        while time.monotonic() < deadline:
            seconds.append(post(other, key, content))

    poster = threading.Thread(target=post_others)
    poster.start()
    time.sleep(0.5)
    figures = load(url, key, bodies, 1, home, 4 * SECONDS)
    poster.join()
    return [figures.p99, seconds[0]]


def post(url: str, key: str, content: str) -> float:
    """The seconds that one request takes."""
    headers = {"Authorization": f"Bearer {key}"}
    with httpx.Client(headers=headers, timeout=120, trust_env=False) as client:
        return timed(lambda: client.post(url, content=content).raise_for_status())[0]


def unlike(patients: list[Any]) -> dict[str, Any]:
    """A request to explain a difference in every feature."""
    first = patients[0]
    other = {key: next(p[key] for p in patients if p[key] != first[key]) for key in first}
    return {"features": first, "reference": other}


def counting_seconds(patients: list[Any], home: Path) -> list[float]:
    """In each round, the time for one patient of counting, storing and comparing them all."""
    with Settings(home=home).open_registry() as registry:
        model = Model.load(registry, registry.resolve("cd4-6m"))
        counter, rows = (
            FeatureCounter(model),
            [model.encoder.encode_patient(patient) for patient in patients],
        )

        def count() -> None:
            for row in rows:
                counter.hold(row)
            counter.close()
            counter.write(registry.database)
            find_drift(registry.database, model)

        return [timed(count)[0] / len(rows) for _ in range(ROUNDS)]


def artifact_memory(pid: int) -> float:
    """The proportional resident bytes of mapped artifacts, over a process and its children."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    maps = "".join(Path(f"/proc/{process}/smaps").read_text() for process in (pid, *children))
    return 1024 * sum(map(int, re.findall(r"\.npy\n(?:.*\n)*?Pss: +(\d+)", maps)))


def main() -> None:
    """Print rates and latencies, then start-up and memory."""
    if not shutil.which("wrk"):
        print("The service is skipped, since wrk is absent.\n")
        return
    patients = pl.DataFrame(synthetic_cohort(10_000, seed=1)).drop("out_cd4", "out_VL").to_dicts()
    full = [{"features": patient} for patient in patients]
    brief = [{**body, "cdf": False} for body in full]
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        run([WRF, "demo", "--no-serve"], home)
        data, specs = write_demo_files(home)
        specs["cd4-6m"].write_text(reference_spec(specs["cd4-6m"]))
        run([WRF, "train", specs["cd4-6m"], data, "--promote"], home)
        environment = os.environ | {"WRF_HOME": folder}
        key = subprocess.check_output(
            [WRF, "keys", "create", "wrk"], env=environment, text=True, stderr=subprocess.DEVNULL
        ).strip()
        with serving([WRF, "serve"], home):
            pass  # The first start may have kernels to compile.
        with (
            serving(ECHO, home) as bare,
            serving([WRF, "serve"], home) as one,
            mock.patch.dict(os.environ, WRF_COUNT_DRIFT="false"),
            serving([WRF, "serve"], home) as uncounted,
        ):
            url = one.url + ROUTE
            cases = {
                "The bare route": (f"{bare.url}/echo", key, brief, 8),
                "The default model": (f"{url}?version=1", key, brief, 8),
                "The paper's forest": (url, key, brief, 8),
                "The paper's forest, with the whole CDF": (url, key, full, 8),
                "The paper's forest, on one connection": (url, key, brief, 1),
            }
            loads = in_turns(
                {name: partial(load, *case, home) for name, case in cases.items()}, ROUNDS
            )
            counting = in_turns(
                {
                    name: partial(load, server.url + ROUTE, key, brief, 8, home, 1)
                    for name, server in [("on", one), ("off", uncounted)]
                },
                5 * ROUNDS,
            )
            why = {
                name: f"{one.url}/v1/models/{name}/explain?version=1"
                for name in ("cd4-6m", "vl-6m")
            }
            asked = json.dumps(unlike(patients))
            explaining = in_turns(
                {name: partial(post, at, key, asked) for name, at in why.items()}, 21
            )
            others = {
                "10,000-row batches": (f"{url}/batch", {"patients": full}),
                "explanations": (why["vl-6m"], unlike(patients)),
            }
            busy = in_turns(
                {
                    name: partial(beside, url, key, brief, *work, home)
                    for name, work in others.items()
                },
                3,
            )
        with serving([WRF, "serve"], home) as one:
            load(one.url + ROUTE, key, brief, 8, home)
            mapped = [artifact_memory(one.pid)]
        with serving([WRF, "serve", "--workers", "2"], home) as two:
            time.sleep(10)  # The second worker may still be loading.
            load(two.url + ROUTE, key, brief, 8, home)
            mapped.append(artifact_memory(two.pid))
        each = np.array(counting_seconds(patients[:5000], home))
        help_seconds, _ = run([WRF, "--help"], home)
    bare_rates = next(iter(loads.values()))[:, 0]
    print_table(
        ["", "Requests a second", "Share of the bare route", "p50", "p99"],
        (
            [
                name,
                f"{np.median(rounds[:, 0]):,.0f}",
                spread(rounds[:, 0] / bare_rates, "{:.0%}".format),
                *map(duration, np.median(rounds[:, 1:], axis=0)),
            ]
            for name, rounds in loads.items()
        ),
    )
    rows = [
        *(
            [f"p99 of one connection during {name}", spread(rounds[:, 0], duration)]
            for name, rounds in busy.items()
        ),
        [
            "A 10,000-row batch, beside that load",
            spread(busy["10,000-row batches"][:, 1], duration),
        ],
        *(
            [f"Explaining ten features by `{n}`", spread(seconds, duration)]
            for n, seconds in explaining.items()
        ),
        [
            "The rate with drift counted, over that without",
            spread(counting["on"][:, 0] / counting["off"][:, 0], "{:.3f}".format),
        ],
        [
            "Counting for drift, timed alone, as a share of a request's time",
            spread(each * np.median(counting["off"][:, 0]), "{:.2%}".format),
        ],
        ["Ready, with three models and a warm compile cache", duration(one.seconds_to_ready)],
        ["`wrf --help`", duration(help_seconds)],
        [
            "The models in memory: one worker, and two",
            " and ".join(f"{size / 1e6:.0f} MB" for size in mapped),
        ],
    ]
    print_table(["", "Measured"], rows)
