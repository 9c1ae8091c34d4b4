"""Supervision of worker processes: replacing dead ones, and graceful shutdown with a deadline."""

import logging
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections import Counter
from multiprocessing.process import BaseProcess

import uvicorn
from prometheus_client.multiprocess import mark_process_dead
from uvicorn.supervisors.multiprocess import Multiprocess, Process

# Health checks run twice a second. A count, unlike a time-out, spares a worker suspended with us.
_MAX_MISSED_CHECKS = 30
_GRACE_SECONDS = 1
log = logging.getLogger("wrf")


class SingleProcessServer(uvicorn.Server):
    """A server in one process."""

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Finish the requests in flight, but exit at the deadline even if a thread is blocked."""
        exit_timer = threading.Timer(_shutdown_timeout(self.config), os._exit, [0])
        exit_timer.daemon = True
        exit_timer.start()
        await super().shutdown(sockets)


class Supervisor(Multiprocess):
    """Replaces a dead worker at once, and gives up only if none has ever served."""

    def __init__(self, config: uvicorn.Config, sockets: list[socket.socket]) -> None:
        super().__init__(config, sockets)
        self._missed_checks: Counter[int | None] = Counter()
        self._has_served = self.has_failed = False
        # uvicorn queues these, behind a restart that may be waiting for a hung database. A thread
        # sets the event, whose lock the interrupted code may hold.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: threading.Thread(target=self.should_exit.set).start())

    def keep_subprocess_alive(self) -> None:
        """Check each worker's health without blocking for long, and replace those that fail."""
        for at, worker in enumerate(self.processes):
            if self.should_exit.is_set() or self._is_healthy(worker):
                continue
            worker.kill()
            worker.process.join()
            self._forget(worker)
            log.error(
                "worker_died", extra={"facts": {"pid": worker.pid, "status": worker.exitcode}}
            )
            if self._has_served:
                self.processes[at] = Process(self.config, self.sockets)
                self.processes[at].start()
            else:
                self.has_failed = True
                self.should_exit.set()

    def handle_signals(self) -> None:
        """Handle pending signals, and drop the gauges of the workers that they stop."""
        before = list(self.processes)
        super().handle_signals()
        for worker in set(before) - set(self.processes):
            self._forget(worker)

    def join_all(self) -> None:
        """Wait for the workers to stop, and kill those that are late."""
        deadline = time.monotonic() + _shutdown_timeout(self.config)
        for listener in self.sockets:
            listener.close()  # New callers are refused, and not left to wait.
        for worker in self.processes:
            worker.process.join(max(0, deadline - time.monotonic()))
            worker.kill()
            worker.process.join()

    def _is_healthy(self, worker: Process) -> bool:
        if not worker.process.is_alive():
            return False
        is_serving = worker._healthcheck(timeout=0.05)
        self._has_served |= bool(is_serving)
        if is_serving is not None:
            self._missed_checks[worker.pid] = 0
        elif worker.pid in self._missed_checks:  # Until its first answer it is still importing.
            self._missed_checks[worker.pid] += 1
        return self._missed_checks[worker.pid] < _MAX_MISSED_CHECKS

    def _forget(self, worker: Process) -> None:
        del self._missed_checks[worker.pid]
        mark_process_dead(worker.pid)  # type: ignore[no-untyped-call]


def stop_with_supervisor() -> None:
    """Have this worker shut down if its supervisor is killed, and not keep the port."""

    def watch(supervisor: BaseProcess) -> None:
        supervisor.join()
        os.kill(os.getpid(), signal.SIGTERM)

    if supervisor := multiprocessing.parent_process():
        threading.Thread(target=watch, args=[supervisor], daemon=True).start()


def _shutdown_timeout(config: uvicorn.Config) -> float:
    return (config.timeout_graceful_shutdown or 0) + _GRACE_SECONDS
