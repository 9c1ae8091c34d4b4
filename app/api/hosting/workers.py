"""Supervision of worker processes: replacing those that die or freeze, and shutting down."""

import logging
import multiprocessing
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from app.api.hosting.status import Readings, Status, Totals

MAX_SILENT_SECONDS = 15
_MAX_IMPORT_SECONDS = 60  # before a worker's first answer
_FAILED_STARTS_PER_WORKER = 3
_CHECK_SECONDS, _TICK_SECONDS, _FRESH_METRICS_SECONDS = 0.5, 0.1, 0.5
_STALE_GAUGE_SECONDS = 5
_GROUP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGHUP") if hasattr(signal, name)]
log = logging.getLogger("wrf")

WorkerMain = Callable[[Connection, Connection], None]


class _Worker:
    """A worker process. Only its two threads wait for it, so it cannot block the supervisor."""

    def __init__(self, main: WorkerMain, totals: Callable[[], Totals]) -> None:
        context = multiprocessing.get_context("spawn")
        (checks, their_checks), (queries, their_queries) = context.Pipe(), context.Pipe()
        self.process = context.Process(target=main, args=(their_checks, their_queries))
        # A terminal sends these to the whole group. A worker inherits that they are ignored.
        handlers = {number: signal.signal(number, signal.SIG_IGN) for number in _GROUP_SIGNALS}
        try:
            self.process.start()
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        their_checks.close()
        their_queries.close()
        self.status: Status | None = None
        self.checked_at = time.monotonic()  # when the status was asked for
        self.silent_seconds = 0.0
        self.check_now = threading.Event()
        threading.Thread(target=self._check_health, args=[checks], daemon=True).start()
        threading.Thread(target=_answer_queries, args=[queries, totals], daemon=True).start()

    @property
    def is_serving(self) -> bool:
        return self.status is not None and self.status.idle_seconds is not None

    @property
    def has_failed(self) -> bool:
        limit = MAX_SILENT_SECONDS if self.status else _MAX_IMPORT_SECONDS
        return not self.process.is_alive() or self.silent_seconds > limit

    def _check_health(self, checks: Connection) -> None:
        with checks, suppress(EOFError, OSError):
            while True:
                self.check_now.clear()
                asked_at = time.monotonic()
                checks.send(None)
                status: Status = checks.recv()
                self.status, self.checked_at = status, asked_at
                self.silent_seconds = min(self.silent_seconds, status.idle_seconds or 0)
                self.check_now.wait(_CHECK_SECONDS)


def _answer_queries(queries: Connection, totals: Callable[[], Totals]) -> None:
    with queries, suppress(EOFError, OSError):
        while True:
            queries.recv()
            queries.send(totals())


class Supervisor:
    """Keeps some workers running, and gives up only if none has ever served."""

    def __init__(
        self,
        main: WorkerMain,
        n_workers: int,
        read_own_metrics: Callable[[], Readings],
        before_restart: Callable[[], None],
    ) -> None:
        self._main, self._n_workers, self._read_own_metrics = main, n_workers, read_own_metrics
        self._before_restart = before_restart
        self._workers: list[_Worker] = []
        self._outdated: list[_Worker] = []  # to be replaced, one at a time
        self._stopping: dict[_Worker, float] = {}  # with the time at which each was told to stop
        self._lock = threading.Lock()
        self._ended = Totals({}, {})
        self._signals: deque[int] = deque()
        self._has_served, self._n_failures = False, 0

    def run(self, shutdown_seconds: float, before_shutdown: Callable[[], None]) -> bool:
        """Supervise until SIGINT or SIGTERM. Return whether that is what ended it."""
        for number in (signal.SIGTERM, *_GROUP_SIGNALS):
            signal.signal(number, lambda number, _: self._signals.append(number))
        try:
            while (
                self._has_served or self._n_failures < _FAILED_STARTS_PER_WORKER * self._n_workers
            ):
                if self._signals:
                    if self._signals.popleft() in (signal.SIGINT, signal.SIGTERM):
                        return True
                    self._before_restart()
                    log.info("workers_restarting")
                    self._outdated = list(self._workers)
                self._replace_failed()
                self._replace_outdated()
                self._reap(shutdown_seconds)
                self._tick()
            return False
        finally:
            before_shutdown()
            for worker in list(self._workers):
                self._stop(worker)
            while self._stopping:
                time.sleep(_TICK_SECONDS / 4)
                self._reap(shutdown_seconds)

    def totals(self) -> Totals:
        """Ask every worker for its metrics, and add them up. A frozen one's last counts stand."""
        asked_at = time.monotonic()
        awaited = [w for w in list(self._workers) if w.status and w.silent_seconds < 2]
        for worker in awaited:
            worker.check_now.set()
        while any(worker.checked_at < asked_at for worker in awaited):
            if time.monotonic() > asked_at + _FRESH_METRICS_SECONDS:
                break
            time.sleep(0.001)
        totals = Totals(self._read_own_metrics().counts, {})
        with self._lock:
            totals.add(self._ended.counts)
            for worker in {*self._workers, *self._stopping}:
                if status := worker.status:
                    totals.add(status.readings.counts)
                    if worker in self._workers and worker.silent_seconds < _STALE_GAUGE_SECONDS:
                        totals.gauges_by_pid[worker.process.pid or 0] = status.readings.gauges
        return totals

    def _tick(self) -> None:
        """Wait a moment. Time in which this process was itself suspended counts against nobody."""
        began = time.monotonic()
        time.sleep(_TICK_SECONDS)
        for worker in self._workers:
            worker.silent_seconds += min(time.monotonic() - began, 1)

    def _replace_failed(self) -> None:
        self._has_served |= any(worker.is_serving for worker in self._workers)
        for worker in [worker for worker in self._workers if worker.has_failed]:
            was_frozen = worker.process.is_alive()
            self._end(worker)
            self._n_failures += 1
            facts = {"pid": worker.process.pid, "status": worker.process.exitcode}
            log.error("worker_died", extra={"facts": {**facts, "was_frozen": was_frozen}})
            if self._outdated and worker not in self._outdated:
                log.error("restart_abandoned", extra={"facts": {"kept": len(self._outdated)}})
                self._outdated = []
        if len(self._workers) < self._n_workers:
            self._start()

    def _replace_outdated(self) -> None:
        """Start one more worker, and stop an outdated one once all the new ones are serving."""
        self._outdated = [worker for worker in self._outdated if worker in self._workers]
        if not self._outdated:
            return
        new = [worker for worker in self._workers if worker not in self._outdated]
        if len(self._workers) <= self._n_workers:
            self._start()
        elif all(worker.is_serving for worker in new):
            self._stop(self._outdated[0])

    def _start(self) -> None:
        try:
            self._workers.append(_Worker(self._main, self.totals))
        except OSError as error:  # The machine is out of memory or processes, perhaps briefly.
            self._n_failures += 1
            log.error("worker_not_started", extra={"facts": {"cause": error.strerror}})
            time.sleep(1)

    def _stop(self, worker: _Worker) -> None:
        with self._lock:
            self._stopping[worker] = time.monotonic()
            self._workers.remove(worker)
        worker.process.terminate()

    def _reap(self, shutdown_seconds: float) -> None:
        for worker, since in list(self._stopping.items()):
            if not worker.process.is_alive() or time.monotonic() > since + shutdown_seconds:
                self._end(worker)

    def _end(self, worker: _Worker) -> None:
        worker.process.kill()
        worker.process.join(1)  # One that waits for a hung disk dies only later.
        with self._lock:
            self._ended.add(worker.status.readings.counts if worker.status else {})
            if self._stopping.pop(worker, None) is None:
                self._workers.remove(worker)
