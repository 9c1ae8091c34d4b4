"""What one worker holds, and its background work."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Annotated, TypeVar

from fastapi import Depends, Request

from app.api.access import Keyring, require_protection
from app.api.metrics import Metrics
from app.api.problems import RefusalError
from app.api.served import ServedModels
from app.api.settings import ServerSettings
from models_store import UnavailableError

Result = TypeVar("Result")

REFRESH_SECONDS = 1.0
log = logging.getLogger("wrf")


class Service:
    """The registry, the loaded models, the keys and the metrics of one worker."""

    def __init__(self, settings: ServerSettings) -> None:
        self.settings, self.metrics = settings, Metrics()
        self.registry = settings.open_registry()
        self.keyring = Keyring(self.registry.database)
        self.models = ServedModels(self.registry, settings.max_model_bytes, self.metrics)
        # Batches take turns on one thread, so that single predictions keep their share of time.
        self._batch_thread = ThreadPoolExecutor(1, "batch")
        self._batch_room = settings.max_concurrent_batches

    @contextmanager
    def running(self) -> Iterator[None]:
        """Load what is in production, then follow the registry until the block ends."""
        stopping = threading.Event()
        with self.registry, self._batch_thread:
            self.keyring.refresh()
            require_protection(self.settings, self.keyring.any_created)
            self.models.refresh()
            # Keys have their own thread, so that a slow load never delays a revocation.
            threads = [
                threading.Thread(target=_repeat, args=(refresh, stopping), daemon=True)
                for refresh in (self.keyring.refresh, self.models.refresh)
            ]
            for thread in threads:
                thread.start()
            try:
                yield
            finally:
                stopping.set()
                for thread in threads:
                    thread.join(timeout=5)

    @contextmanager
    def batch_slot(self) -> Iterator[None]:
        """A place in the short queue for batches, or a 503. Call it on the event loop."""
        if not self._batch_room:
            raise RefusalError(503, "Too many batches are waiting.")
        self._batch_room -= 1
        try:
            yield
        finally:
            self._batch_room += 1

    async def in_batch_thread(self, work: Callable[[], Result]) -> Result:
        """Run long work when its turn comes."""
        return await asyncio.wrap_future(self._batch_thread.submit(work))


async def _service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


ThisService = Annotated[Service, Depends(_service_of)]


def _repeat(refresh: Callable[[], None], stopping: threading.Event) -> None:
    was_reachable = True
    while not stopping.wait(REFRESH_SECONDS):
        try:
            refresh()
        except UnavailableError as error:
            if was_reachable:
                log.warning("registry_unavailable", extra={"facts": {"cause": str(error)}})
            was_reachable = False
        except Exception:
            log.exception("refresh_failed")
        else:
            if not was_reachable:
                log.info("registry_reachable")
            was_reachable = True
