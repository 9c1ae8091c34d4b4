"""One worker's state: its registry cache, executors and background pollers."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Annotated, TypeVar

from fastapi import Depends, Request
from joblib import cpu_count

from app.api.access import require_protection
from app.api.answering.micro_batching import MicroBatcher
from app.api.capacity import BoundedExecutor
from app.api.hosting.status import SupervisorLink
from app.api.metrics import Metrics
from app.api.problems import REGISTRY_UNREACHABLE, RefusalError
from app.api.registry_cache.drift_monitor import DriftMonitor
from app.api.registry_cache.keyring import Keyring
from app.api.registry_cache.loaded import Served
from app.api.registry_cache.polling import Poller
from app.api.registry_cache.served import ServedModels
from app.api.settings import ServerSettings
from models_store import Registry, Stored, UnavailableError

Result = TypeVar("Result")

_LOAD_SECONDS, _LAST_WRITE_SECONDS = 60, 1.5


class Service:
    """The registry, the loaded models, the keys and the metrics of one worker."""

    def __init__(self, settings: ServerSettings, supervisor: SupervisorLink | None) -> None:
        self.settings, self.metrics = settings, Metrics(supervisor)
        self.registry = settings.open_registry()
        self.keyring = Keyring(self.registry.database, settings.home)
        self.models = ServedModels(self.registry, settings.max_model_bytes, self.metrics)
        self.drift = DriftMonitor(self.registry.database, settings, self.metrics, self._in_service)
        # Each kind of long job runs on one thread, so that single predictions are not starved.
        self.batches = BoundedExecutor("batches", settings.max_concurrent_batches)
        self.explanations = BoundedExecutor("explanations", settings.max_concurrent_explanations)
        self.reports = BoundedExecutor("reports", settings.max_concurrent_batches)
        self.micro_batcher = MicroBatcher()
        self.prediction_threads = ThreadPoolExecutor(settings.threads or cpu_count(), "predict")
        # Registry calls have a separate executor, and may take at most half of the request slots.
        half = max(1, settings.max_concurrent_requests // 2)
        self._lookups = BoundedExecutor("requests for the registry", half, n_threads=8)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Preload the production versions, then poll the registry until the block ends."""
        stopping, keys, models = threading.Event(), self.keyring.poller, self.models
        threads = []
        with self.registry:
            try:
                keys.read()
                require_protection(self.settings, self.keyring.any_created)
                threads += [keys.start(stopping), models.store_poller.start(stopping)]
                models.start()
                for poller in (models.poller, Poller("metrics", self.publish_state)):
                    poller.read()
                    threads.append(poller.start(stopping))
                threads += [self.drift.writer.start(stopping), self.drift.detector.start(stopping)]
                yield
            finally:
                stopping.set()
                self.prediction_threads.shutdown(wait=False, cancel_futures=True)
                for executor in (self.batches, self.explanations, self.reports, self._lookups):
                    executor.threads.shutdown(wait=False, cancel_futures=True)
                self._write_last_counts()
                deadline = time.monotonic() + 0.5
                for thread in threads:
                    thread.join(max(0, deadline - time.monotonic()))

    def _write_last_counts(self) -> None:
        def write() -> None:
            with suppress(UnavailableError):
                self.drift.write()

        thread = threading.Thread(target=write, daemon=True)
        thread.start()
        thread.join(_LAST_WRITE_SECONDS)

    def _in_service(self) -> list[Served]:
        """The loaded versions that an alias names."""
        cached = map(self.models.versions.cached.get, set(self.models.aliases.copy().values()))
        return [served for served in cached if served]

    @property
    def database_is_reachable(self) -> bool:
        """Whether the keys and the aliases were both read a moment ago."""
        return self.keyring.poller.is_current and self.models.poller.is_current

    def publish_state(self) -> None:
        """Bring the gauges up to date."""
        models = self.models
        self.metrics.publish(
            database_is_reachable=self.database_is_reachable,
            store_is_reachable=models.store_poller.is_current,
            counts_are_stored=not self.drift.writer.has_failed,
            keys_age=self.keyring.poller.age,
            served={key: version.number for key, version in list(models.aliases.items())},
            promoted=models.snapshot.aliases,
        )

    async def call_registry(self, call: Callable[[Registry], Result]) -> Result:
        """Run a registry call on a thread, or raise a 503 at once if the database is down."""
        if not self.models.poller.is_current:
            raise RefusalError(503, REGISTRY_UNREACHABLE)
        return await self._lookups.run(lambda: call(self.registry))

    async def served(self, name: str, reference: str) -> Served:
        """The version that a number or an alias names, loaded if need be."""
        models = self.models
        version = models.named(name, reference) or await self.call_registry(
            lambda _: models.look_up(name, reference)
        )
        served = models.versions.cached.get(version) or await self._loaded(version)
        served.last_used = time.monotonic()
        return served

    async def _loaded(self, version: Stored) -> Served:
        load = self.models.versions.load(version)
        # A retry goes on in the background. Nobody need wait for it to fail again.
        is_retry = self.models.versions.has_failed(version) and not load.done()
        with self._lookups.slot():
            finished, _ = await asyncio.wait(
                [waiting := asyncio.wrap_future(load)], timeout=1 if is_retry else _LOAD_SECONDS
            )
        if not finished:
            waiting.cancel()
            raise RefusalError(503, f"{version} is still being loaded.")
        if error := waiting.exception():  # Re-raising one instance would accumulate tracebacks.
            raise type(error)(str(error))
        return waiting.result()


async def _service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


ThisService = Annotated[Service, Depends(_service_of)]
