"""Running the real command, and measuring its processes. This needs Linux's /proc."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import httpx

WRF = str(Path(sys.executable).with_name("wrf"))


class Server(NamedTuple):
    """A running server."""

    url: str
    pid: int
    seconds_to_ready: float


def run(command: Sequence[object], home: Path) -> tuple[float, float]:
    """Run a command to its end. Return its seconds, and its peak resident bytes."""
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    environment = os.environ | {"WRF_HOME": str(home)}
    with subprocess.Popen(
        list(map(str, command)), env=environment, stdout=quiet, stderr=quiet
    ) as process:
        peak = 0.0
        while process.poll() is None:  # A child's rusage would count its parent's memory too.
            peak = max(peak, memory(process.pid, "status", "VmHWM"))
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - started, peak


def memory(pid: int, file: str, field: str) -> float:
    """A figure in bytes from one of a process's files."""
    try:
        lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    except OSError:
        return 0
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


@contextmanager
def serving(command: Sequence[str], home: Path) -> Iterator[Server]:
    """Run a server on a loopback port. Its log goes to a file, as it would in production."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    url, environment = f"http://127.0.0.1:{port}", os.environ | {"WRF_HOME": str(home)}
    with (home / f"server-{port}.log").open("w") as log, httpx.Client(trust_env=False) as client:
        started = time.perf_counter()
        with subprocess.Popen(
            [*command, "--port", str(port)], env=environment, stderr=log
        ) as process:
            try:
                while process.poll() is None and time.perf_counter() < started + 300:
                    try:
                        client.get(f"{url}/readyz")
                        break
                    except httpx.TransportError:
                        time.sleep(0.02)
                yield Server(url, process.pid, time.perf_counter() - started)
            finally:
                process.terminate()
