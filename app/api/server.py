"""Running the service under uvicorn."""

import asyncio
import gc
import itertools
import logging
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection as Pipe
from typing import Any

import uvicorn
from fastapi import FastAPI

from app.api.access import require_protection
from app.api.hosting.connections import Connection
from app.api.hosting.status import SupervisorLink
from app.api.hosting.tls import Certificate
from app.api.hosting.workers import Supervisor
from app.api.logs import dropped_lines, log_queue, start_logging
from app.api.registry_cache.keyring import Keyring
from app.api.settings import ServerSettings
from app.errors import InputError
from models_store import UnavailableError
from models_store.keys import list_keys

_GRACE_SECONDS = 1  # after the time that requests in flight have to finish
_LAST_REQUEST_SECONDS = 1
log = logging.getLogger("wrf")


def check_can_serve(settings: ServerSettings) -> None:
    """Raise, in plain words, what would stop every worker from starting."""
    _certificate(settings)
    with settings.open_registry() as registry:
        keyring = Keyring(registry.database, settings.home)
        keyring.poller.read()
        require_protection(settings, keyring.any_created)
    _bind(settings).close()


def serve(settings: ServerSettings) -> None:
    """Serve until SIGINT or SIGTERM arrives, then finish the requests in flight."""
    check_can_serve(settings)
    certificate = _certificate(settings)
    reload = certificate.reload if certificate else lambda: None
    start_logging(settings.log_level)
    _raise_file_limit()
    with _bind(settings) as listener:
        log.info("starting", extra={"facts": {"url": settings.url, "workers": settings.workers}})
        if settings.workers == 1:
            if sys.platform != "win32":
                signal.signal(signal.SIGHUP, lambda *_: reload())
            has_served = _run_worker(settings, listener, certificate, None)
        else:
            main = partial(_run_supervised, settings, listener, certificate)
            supervisor = Supervisor(main, settings.workers, dropped_lines, reload)
            # Closing the listener refuses new callers, who would otherwise be left to wait.
            has_served = supervisor.run(settings.shutdown_seconds + _GRACE_SECONDS, listener.close)
            log_queue().flush()
    if not has_served:
        raise InputError("The server failed to start. Its log says why.")


def configure(app: Any, settings: ServerSettings, **options: Any) -> uvicorn.Config:
    """uvicorn's configuration for these settings."""
    return uvicorn.Config(
        app,
        http=partial(  # type: ignore[arg-type]
            Connection,
            header_seconds=settings.header_timeout_seconds,
            write_seconds=settings.write_timeout_seconds,
        ),
        lifespan="on",
        ws="none",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        log_config=None,
        timeout_keep_alive=settings.keep_alive_seconds,
        timeout_graceful_shutdown=settings.shutdown_seconds,
        **options,
    )


def _run_supervised(
    settings: ServerSettings, listener: socket.socket, certificate: Certificate | None, *pipes: Pipe
) -> None:
    start_logging(settings.log_level)
    try:
        sys.exit(not _run_worker(settings, listener, certificate, SupervisorLink(*pipes)))
    except Exception as error:
        facts = {"cause": str(error)} if isinstance(error, InputError) else {}
        log.exception("worker_failed", extra={"facts": facts})
        log_queue().flush()
        sys.exit(1)


def _run_worker(
    settings: ServerSettings,
    listener: socket.socket,
    certificate: Certificate | None,
    supervisor: SupervisorLink | None,
) -> bool:
    """Serve in this process. Return False if the application failed to start."""
    options: dict[str, Any] = {}
    if certificate:
        options["ssl_context_factory"] = lambda *_: certificate.context
    if supervisor:

        async def note_turn() -> None:
            supervisor.note_turn()

        options |= {"callback_notify": note_turn, "timeout_notify": 0}
    # uvicorn takes the signal over while it runs, and raises it again once it has shut down.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _wait_for_database(settings)
        server = _Server(configure(_build_application(settings, supervisor), settings, **options))
        server.run([listener])
    except KeyboardInterrupt:
        return True
    except SystemExit:  # uvicorn's answer to an application that fails to start
        return False
    finally:
        log_queue().flush()
    return server.started


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Finish the requests in flight, but exit at the deadline even if a thread is blocked."""
        seconds = self.config.timeout_graceful_shutdown or 0
        exit_timer = threading.Timer(seconds + _GRACE_SECONDS, os._exit, [0])
        exit_timer.daemon = True
        exit_timer.start()
        for server in self.servers:
            server.close()
        await asyncio.sleep(0)  # A connection that has just been accepted is now listed.
        # A connection that seems idle may have a request on its way, and one that is still in
        # its TLS handshake is not listed. uvicorn's "lame duck" period lets each send one more.
        if self.server_state.connections or self.config.ssl:
            self.config.timeout_lame_duck = min(seconds, _LAST_REQUEST_SECONDS)
            self.config.timeout_graceful_shutdown = seconds - self.config.timeout_lame_duck
        await super().shutdown(sockets)


def _build_application(settings: ServerSettings, supervisor: SupervisorLink | None) -> FastAPI:
    gc.disable()  # Importing makes little garbage, and collecting slows it.
    from app.api.application import create_app

    # While a batch runs, a single prediction waits this long each time that it needs the GIL.
    sys.setswitchinterval(0.0002)
    app = create_app(settings, supervisor)
    gc.freeze()  # Full collections then skip the modules, which would take tens of milliseconds.
    gc.enable()
    return app


def _wait_for_database(settings: ServerSettings) -> None:
    """Wait for the database, or this worker would refuse requests that the others can answer."""
    with settings.open_registry() as registry:
        for attempt in itertools.count():
            try:
                list_keys(registry.database)
                return
            except UnavailableError as error:
                if not attempt:
                    log.warning("worker_waiting", extra={"facts": {"cause": str(error)}})
                time.sleep(1)


def _certificate(settings: ServerSettings) -> Certificate | None:
    if settings.tls_cert_file:
        return Certificate(settings.tls_cert_file, settings.tls_key_file)
    if settings.tls_key_file:
        raise InputError("A TLS key needs its certificate: set WRF_TLS_CERT_FILE or --tls-cert.")
    return None


def _bind(settings: ServerSettings) -> socket.socket:
    """Bind the port without listening, so that callers are refused until a worker is ready."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if sys.platform != "win32":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.host, settings.port))
    except OSError as error:
        listener.close()
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        message = f"Cannot listen on {settings.host} port {settings.port}: {cause}. See --port."
        raise InputError(message) from None
    return listener


def _raise_file_limit() -> None:
    """Each connection takes a descriptor, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
