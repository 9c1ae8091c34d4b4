"""The versions that one worker holds in memory."""

import logging
import threading
import time
from collections.abc import Callable, Container
from concurrent.futures import Future
from dataclasses import dataclass, field

from app.api.metrics import Metrics
from app.models.model import Model
from models_store import ArtifactError, Registry, RegistryError, Stored

_RETRY_SECONDS = 3
_QUICK_SECONDS = 0.002
_MOST_VERSIONS = 500  # Each maps dozens of files, and Linux allows 65,530 mappings.
log = logging.getLogger("wrf")


@dataclass
class Served:
    """A loaded and warmed version."""

    version: Stored
    model: Model
    is_quick: bool  # whether one prediction is brief enough to run on the event loop
    last_used: float = field(default_factory=time.monotonic)


class LoadedVersions:
    """Loads each version on a thread of its own, so that a slow download holds up no other."""

    def __init__(
        self,
        registry: Registry,
        max_bytes: int,
        metrics: Metrics,
        is_precious: Callable[[Stored], bool],
    ) -> None:
        self._registry, self._max_bytes, self._metrics = registry, max_bytes, metrics
        self._is_precious = is_precious
        self._changing, self._warming = threading.Lock(), threading.Lock()
        self._loads: dict[Stored, Future[Served]] = {}
        self._failed_at: dict[Stored, float] = {}
        self.held: dict[Stored, Served] = {}

    @property
    def is_half_empty(self) -> bool:
        """Whether there is room to load what nobody has asked for yet."""
        return self._bytes() < self._max_bytes / 2 and len(self.held) < _MOST_VERSIONS / 2

    def has_failed(self, version: Stored) -> bool:
        """Whether the last finished attempt to load a version failed."""
        return version in self._failed_at

    def load(self, version: Stored) -> Future[Served]:
        """Begin to load a version, unless it is held, is being loaded or has just failed."""
        with self._changing:
            load = self._loads.get(version)
            rested = time.monotonic() - self._failed_at.get(version, time.monotonic())
            if load is None or (load.done() and rested > _RETRY_SECONDS):
                load = self._loads[version] = Future()
                load.set_running_or_notify_cancel()  # One who stops waiting cannot cancel it.
                threading.Thread(target=self._load, args=(version, load), daemon=True).start()
            return load

    def keep_only(self, kept: Container[Stored]) -> None:
        """Forget all other versions."""
        with self._changing:
            for version, load in list(self._loads.items()):
                if load.done() and version not in kept:
                    self._forget(version)

    def _load(self, version: Stored, load: Future[Served]) -> None:
        facts = {"model": version.model, "version": version.number}
        try:
            served = self._warm(version)
        except Exception as error:
            is_bug = not isinstance(error, RegistryError)
            cause = f"{version} failed to load." if is_bug else str(error)
            log.error("load_failed", exc_info=is_bug, extra={"facts": {**facts, "cause": cause}})
            self._metrics.load_failures(version.model, version.number).inc()
            self._failed_at[version] = time.monotonic()
            load.set_exception((ArtifactError if is_bug else type(error))(cause))
            return
        with self._changing:
            self._make_room(served.model.n_bytes)
            self.held[version] = served
            self._failed_at.pop(version, None)
        log.info("loaded", extra={"facts": facts})
        load.set_result(served)

    def _warm(self, version: Stored) -> Served:
        model = Model.load(self._registry, version)
        if model.n_bytes > self._max_bytes:
            raise ArtifactError(f"{version} has {model.n_bytes:,} bytes, past WRF_MAX_MODEL_BYTES.")
        with self._warming:
            model.warm_up()
            started = time.thread_time()
            model.warm_up()
            return Served(version, model, is_quick=time.thread_time() - started < _QUICK_SECONDS)

    def _bytes(self) -> int:
        return sum(served.model.n_bytes for served in list(self.held.values()))

    def _make_room(self, n_bytes: int) -> None:
        """Drop the versions used longest ago, and the precious ones only after all others."""
        while self._bytes() + n_bytes > self._max_bytes or len(self.held) >= _MOST_VERSIONS:
            self._forget(
                min(self.held, key=lambda v: (self._is_precious(v), self.held[v].last_used))
            )

    def _forget(self, version: Stored) -> None:
        for place in (self.held, self._loads, self._failed_at):
            place.pop(version, None)
