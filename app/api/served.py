"""The versions that one worker holds in memory, kept in step with the registry."""

import logging
import threading
import time
from dataclasses import dataclass, field

from app.api.metrics import Metrics
from app.models.model import Model
from models_store import PRODUCTION, ArtifactError, Holdings, Registry, RegistryError, Version

_RETRY_SECONDS = 5
_QUICK_SECONDS = 0.002
log = logging.getLogger("wrf")

VersionKey = tuple[str, int]


@dataclass
class Served:
    """A loaded and warmed version."""

    model: Model
    is_quick: bool  # whether one prediction is brief enough to run on the event loop
    last_used: float = field(default_factory=time.monotonic)


class ServedModels:
    """Answers `find` from memory. `refresh`, called every second, follows the registry."""

    def __init__(self, registry: Registry, max_bytes: int, metrics: Metrics) -> None:
        self._registry, self._max_bytes, self._metrics = registry, max_bytes, metrics
        self._loading = threading.Lock()
        self._failures: dict[VersionKey, tuple[float, RegistryError]] = {}
        self._aliases: dict[tuple[str, str], int] = {}  # as served, which lags while one loads
        self.loaded: dict[VersionKey, Served] = {}
        self.stuck: dict[tuple[str, str], int] = {}  # aliases whose version fails to load

    def find(self, name: str, reference: str) -> Served | None:
        """The version that a number or an alias names, if it is in memory."""
        is_number = reference.isascii() and reference.isdecimal() and len(reference) < 10
        number = int(reference) if is_number else self._aliases.get((name, reference), 0)
        if served := self.loaded.get((name, number)):
            served.last_used = time.monotonic()
        return served

    def fetch(self, name: str, reference: str) -> Served:
        """Ask the registry for what `find` lacks, and load it. This blocks."""
        version = self._registry.resolve(name, reference)
        served = self._load(version)
        if not reference.isdecimal():
            self._aliases[name, reference] = version.number
        return served

    def refresh(self) -> None:
        """Move each alias in use once its new version is warm, and forget deleted versions."""
        holdings = self._registry.holdings()
        for name, held in holdings.items():
            for alias, number in held.aliases.items():
                self._follow(name, alias, number)
        self._forget_deleted(holdings)

    def _follow(self, name: str, alias: str, number: int) -> None:
        current = self._aliases.get((name, alias))
        is_in_use = (name, current) in self.loaded
        is_expected = alias == PRODUCTION and self._bytes() < self._max_bytes / 2
        if current != number and (is_in_use or is_expected):
            try:
                self._load(self._registry.resolve(name, number))
            except RegistryError:
                self.stuck[name, alias] = number
                return
        self._aliases[name, alias] = number
        self.stuck.pop((name, alias), None)

    def _load(self, version: Version) -> Served:
        key = (version.model, version.number)
        with self._loading:
            if served := self.loaded.get(key):
                return served
            retry_at, failure = self._failures.get(key, (0.0, None))
            if failure and time.monotonic() < retry_at:
                raise type(failure)(str(failure))
            facts = {"model": version.model, "version": version.number}
            try:
                served = self._warm(version)
            except RegistryError as error:
                self._failures[key] = (
                    time.monotonic() + _RETRY_SECONDS,
                    error.with_traceback(None),
                )
                self._metrics.load_failures(*key).inc()
                log.error("load_failed", extra={"facts": {**facts, "cause": str(error)}})
                raise
            self._make_room(served.model.n_bytes)
            self.loaded[key] = served
            self._failures.pop(key, None)
            log.info("loaded", extra={"facts": facts})
            return served

    def _warm(self, version: Version) -> Served:
        model = Model.load(self._registry, version)
        if model.n_bytes > self._max_bytes:
            raise ArtifactError(f"{version} has {model.n_bytes:,} bytes, past WRF_MAX_MODEL_BYTES.")
        model.warm_up()
        started = time.thread_time()
        model.warm_up()
        return Served(model, is_quick=time.thread_time() - started < _QUICK_SECONDS)

    def _bytes(self) -> int:
        return sum(served.model.n_bytes for served in list(self.loaded.values()))

    def _make_room(self, n_bytes: int) -> None:
        """Drop the versions used longest ago, and those in production only after all others."""

        def worth(key: VersionKey) -> tuple[bool, float]:
            return self._aliases.get((key[0], PRODUCTION)) == key[1], self.loaded[key].last_used

        while self._bytes() + n_bytes > self._max_bytes:
            del self.loaded[min(self.loaded, key=worth)]

    def _forget_deleted(self, holdings: dict[str, Holdings]) -> None:
        kept = {(name, number) for name, held in holdings.items() for number in held.numbers}
        kept |= {(name, number) for (name, _), number in list(self._aliases.items())}
        with self._loading:
            for key in self.loaded.keys() - kept:
                del self.loaded[key]
