"""Running the service under uvicorn."""

import gc
import os
import socket
import sys
import tempfile
from contextlib import ExitStack

import uvicorn
from fastapi import FastAPI

from app.api.access import require_protection
from app.api.logs import logging_config
from app.api.settings import ServerSettings
from app.errors import InputError
from models_store.keys import list_keys


def check_can_serve(settings: ServerSettings) -> None:
    """Raise, in plain words, what would stop every worker from starting."""
    with settings.open_registry() as registry:
        require_protection(settings, bool(list_keys(registry.database)))
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise InputError(
            f"Cannot listen on {settings.host} port {settings.port}: {cause}. See --port."
        ) from None


def serve(settings: ServerSettings) -> None:
    """Serve until told to stop, then finish the requests in hand."""
    check_can_serve(settings)
    os.environ["WRF_HOST"] = settings.host  # Workers read their settings from the environment.
    with ExitStack() as stack:
        if settings.workers > 1:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="wrf-metrics-"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        uvicorn.run(
            f"{__name__}:{start_worker.__name__}",
            factory=True,
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            lifespan="on",
            ws="none",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            log_config=logging_config(settings.log_level),
            timeout_graceful_shutdown=settings.shutdown_seconds,
            timeout_worker_healthcheck=60,  # A first compilation can hold the GIL for long.
        )


def start_worker() -> FastAPI:
    """Build the application in a process that does nothing else."""
    gc.disable()  # Importing makes little garbage, and collecting slows it.
    from app.api.application import create_app

    # While a batch runs, a single prediction waits this long each time that it needs the GIL.
    sys.setswitchinterval(0.0002)
    app = create_app()
    gc.freeze()  # Full collections then skip the modules, which would take tens of milliseconds.
    gc.enable()
    return app
