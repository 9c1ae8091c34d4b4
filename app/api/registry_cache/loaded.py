"""The LRU cache of loaded versions. Those in production are pinned: they are evicted last."""

import logging
import threading
import time
from collections.abc import Callable, Container
from concurrent.futures import Future
from dataclasses import dataclass, field

from app.api.metrics import Metrics
from app.models.model import Model
from models_store import ArtifactError, Registry, RegistryError, Stored

_BACKOFF_SECONDS = 3
_QUICK_SECONDS = 0.002
_MAX_VERSIONS = 500  # Each maps dozens of files, and Linux allows 65,530 mappings.
log = logging.getLogger("wrf")


@dataclass
class Served:
    """A loaded and warmed version."""

    version: Stored
    model: Model
    runs_on_event_loop: bool  # whether one prediction is brief enough to run on the event loop
    last_used: float = field(default_factory=time.monotonic)


class LoadedVersions:
    """Loads each version on a thread of its own, so that a slow download holds up no other."""

    def __init__(
        self,
        registry: Registry,
        max_bytes: int,
        metrics: Metrics,
        is_pinned: Callable[[Stored], bool],
    ) -> None:
        self._registry, self._max_bytes, self._metrics = registry, max_bytes, metrics
        self._is_pinned = is_pinned
        self._lock, self._warm_up_lock = threading.Lock(), threading.Lock()
        self._loads: dict[Stored, Future[Served]] = {}
        self._failed_at: dict[Stored, float] = {}
        self.cached: dict[Stored, Served] = {}

    @property
    def can_preload(self) -> bool:
        """Whether the cache is under half full, so that versions may be preloaded."""
        return self._bytes() < self._max_bytes / 2 and len(self.cached) < _MAX_VERSIONS / 2

    def has_failed(self, version: Stored) -> bool:
        """Whether the last finished attempt to load a version failed."""
        return version in self._failed_at

    def load(self, version: Stored) -> Future[Served]:
        """Start to load a version, unless it is cached, loading, or in back-off after a failure."""
        with self._lock:
            load = self._loads.get(version)
            since_failure = time.monotonic() - self._failed_at.get(version, time.monotonic())
            if load is None or (load.done() and since_failure > _BACKOFF_SECONDS):
                load = self._loads[version] = Future()
                load.set_running_or_notify_cancel()  # A caller's time-out must not cancel it.
                threading.Thread(target=self._load, args=(version, load), daemon=True).start()
            return load

    def keep_only(self, kept: Container[Stored]) -> None:
        """Evict every version that is not in ``kept``."""
        with self._lock:
            for version, load in list(self._loads.items()):
                if load.done() and version not in kept:
                    self._evict(version)

    def _load(self, version: Stored, load: Future[Served]) -> None:
        facts = {"model": version.model, "version": version.number}
        try:
            served = self._warm(version)
        except Exception as error:
            is_bug = not isinstance(error, RegistryError)
            cause = f"{version} failed to load." if is_bug else str(error)
            log.error("load_failed", exc_info=is_bug, extra={"facts": {**facts, "cause": cause}})
            self._metrics.count("wrf_load_failures", version.model, version.number)
            self._failed_at[version] = time.monotonic()
            load.set_exception((ArtifactError if is_bug else type(error))(cause))
            return
        with self._lock:
            self._evict_to_fit(served.model.n_bytes)
            self.cached[version] = served
            self._failed_at.pop(version, None)
        log.info("loaded", extra={"facts": facts})
        load.set_result(served)

    def _warm(self, version: Stored) -> Served:
        model = Model.load(self._registry, version)
        if model.n_bytes > self._max_bytes:
            raise ArtifactError(
                f"{version} has {model.n_bytes:,} bytes, which is more than WRF_MAX_MODEL_BYTES."
            )
        with self._warm_up_lock:
            model.warm_up()
            started = time.thread_time()
            model.warm_up()
            return Served(
                version, model, runs_on_event_loop=time.thread_time() - started < _QUICK_SECONDS
            )

    def _bytes(self) -> int:
        return sum(served.model.n_bytes for served in list(self.cached.values()))

    def _evict_to_fit(self, n_bytes: int) -> None:
        """Evict the least recently used versions, pinned ones last, until ``n_bytes`` more fit."""
        while self._bytes() + n_bytes > self._max_bytes or len(self.cached) >= _MAX_VERSIONS:
            victim = min(self.cached, key=lambda v: (self._is_pinned(v), self.cached[v].last_used))
            self._evict(victim)

    def _evict(self, version: Stored) -> None:
        for mapping in (self.cached, self._loads, self._failed_at):
            mapping.pop(version, None)
