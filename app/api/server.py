"""Running the service under uvicorn."""

import gc
import itertools
import logging
import os
import signal
import socket
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from typing import Any

import uvicorn
from fastapi import FastAPI

from app.api.access import require_protection
from app.api.hosting.connections import Connection
from app.api.hosting.shared_metrics import FOLDER_VARIABLE
from app.api.hosting.workers import SingleProcessServer, Supervisor, stop_with_supervisor
from app.api.logs import logging_config
from app.api.registry_cache.keyring import Keyring
from app.api.settings import ServerSettings
from app.errors import InputError
from models_store import UnavailableError
from models_store.keys import list_keys

log = logging.getLogger("wrf")


def check_can_serve(settings: ServerSettings) -> None:
    """Raise, in plain words, what would stop every worker from starting."""
    with settings.open_registry() as registry:
        keyring = Keyring(registry.database, settings.home)
        keyring.poller.read()
        require_protection(settings, keyring.any_created)
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        message = f"Cannot listen on {settings.host} port {settings.port}: {cause}. See --port."
        raise InputError(message) from None


def serve(settings: ServerSettings) -> None:
    """Serve until a signal arrives, then finish the requests in flight."""
    check_can_serve(settings)
    _raise_file_limit()
    config = configure(partial(start_worker, settings), settings, factory=True)
    if settings.workers == 1:
        worker = SingleProcessServer(config)
        with suppress(KeyboardInterrupt):
            worker.run()
        has_failed = not worker.started
    else:
        with tempfile.TemporaryDirectory(prefix="wrf-metrics-") as folder:
            os.environ[FOLDER_VARIABLE] = folder
            supervisor = Supervisor(config, [config.bind_socket()])
            supervisor.run()
        has_failed = supervisor.has_failed
    if has_failed:
        raise InputError("The server failed to start. Its log says why.")


def configure(app: Any, settings: ServerSettings, **options: Any) -> uvicorn.Config:
    """uvicorn's configuration for these settings."""
    defaults: dict[str, Any] = {
        "host": settings.host,
        "port": settings.port,
        "workers": settings.workers,
        "http": partial(Connection, header_seconds=settings.header_timeout_seconds),
        "lifespan": "on",
        "ws": "none",
        "access_log": False,
        "proxy_headers": False,
        "server_header": False,
        "log_config": logging_config(settings.log_level),
        "timeout_keep_alive": settings.keep_alive_seconds,
        "timeout_graceful_shutdown": settings.shutdown_seconds,
        "timeout_worker_healthcheck": 60,
    }
    return uvicorn.Config(app, **defaults | options)


def start_worker(settings: ServerSettings) -> FastAPI:
    """Build the application in a process that does nothing else."""
    stop_with_supervisor()
    _wait_for_database(settings)
    gc.disable()  # Importing makes little garbage, and collecting slows it.
    from app.api.application import create_app

    # While a batch runs, a single prediction waits this long each time that it needs the GIL.
    sys.setswitchinterval(0.0002)
    app = create_app(settings)
    gc.freeze()  # Full collections then skip the modules, which would take tens of milliseconds.
    gc.enable()
    return app


def _wait_for_database(settings: ServerSettings) -> None:
    """Wait for the database, or this worker would refuse requests that the others can answer."""
    handlers = {s: signal.signal(s, signal.SIG_DFL) for s in (signal.SIGINT, signal.SIGTERM)}
    with settings.open_registry() as registry:
        for attempt in itertools.count():
            try:
                list_keys(registry.database)
                break
            except UnavailableError as error:
                if not attempt:
                    log.warning("worker_waiting", extra={"facts": {"cause": str(error)}})
                time.sleep(1)
    for number, handler in handlers.items():
        signal.signal(number, handler)


def _raise_file_limit() -> None:
    """Each connection takes a descriptor, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
