"""Worker processes: replacing those that die, and stopping in time."""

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

# A worker is asked twice a second. Counting, not timing, spares one that was paused with us.
_MOST_UNANSWERED = 30
_GRACE_SECONDS = 1
log = logging.getLogger("wrf")


class OnlyWorker(uvicorn.Server):
    """A server in one process."""

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Finish the requests in hand. A thread that still waits for something cannot delay it."""
        last_resort = threading.Timer(_time_to_stop(self.config), os._exit, [0])
        last_resort.daemon = True
        last_resort.start()
        await super().shutdown(sockets)


class Supervisor(Multiprocess):
    """Replaces a dead worker at once, and gives up only if none has ever served."""

    def __init__(self, config: uvicorn.Config, sockets: list[socket.socket]) -> None:
        super().__init__(config, sockets)
        self._unanswered: Counter[int | None] = Counter()
        self._has_served = self.has_failed = False
        # uvicorn queues these, behind a restart that may be waiting for a hung database. A thread
        # sets the event, whose lock the interrupted code may hold.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: threading.Thread(target=self.should_exit.set).start())

    def keep_subprocess_alive(self) -> None:
        """Look at each worker, without waiting long for any."""
        for at, worker in enumerate(self.processes):
            if self.should_exit.is_set() or self._is_well(worker):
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
        """Obey signals, and drop the gauges of the workers that they retire."""
        before = list(self.processes)
        super().handle_signals()
        for worker in set(before) - set(self.processes):
            self._forget(worker)

    def join_all(self) -> None:
        """Wait for the workers to stop, and kill those that are late."""
        deadline = time.monotonic() + _time_to_stop(self.config)
        for listener in self.sockets:
            listener.close()  # New callers are refused, and not left to wait.
        for worker in self.processes:
            worker.process.join(max(0, deadline - time.monotonic()))
            worker.kill()
            worker.process.join()

    def _is_well(self, worker: Process) -> bool:
        if not worker.process.is_alive():
            return False
        is_serving = worker._healthcheck(timeout=0.05)
        self._has_served |= bool(is_serving)
        if is_serving is not None:
            self._unanswered[worker.pid] = 0
        elif worker.pid in self._unanswered:  # Until its first answer it is still importing.
            self._unanswered[worker.pid] += 1
        return self._unanswered[worker.pid] < _MOST_UNANSWERED

    def _forget(self, worker: Process) -> None:
        del self._unanswered[worker.pid]
        mark_process_dead(worker.pid)  # type: ignore[no-untyped-call]


def stop_with_supervisor() -> None:
    """Have this worker shut down if its supervisor is killed, and not keep the port."""

    def watch(supervisor: BaseProcess) -> None:
        supervisor.join()
        os.kill(os.getpid(), signal.SIGTERM)

    if supervisor := multiprocessing.parent_process():
        threading.Thread(target=watch, args=[supervisor], daemon=True).start()


def _time_to_stop(config: uvicorn.Config) -> float:
    return (config.timeout_graceful_shutdown or 0) + _GRACE_SECONDS
