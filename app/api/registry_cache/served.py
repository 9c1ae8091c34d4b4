"""Which version answers for each name, kept in step with the registry."""

import threading
import time
from concurrent.futures import Future, wait
from typing import NamedTuple

from app.api.metrics import Metrics
from app.api.registry_cache.loaded import LoadedVersions, Served
from app.api.registry_cache.polling import Poller
from models_store import PRODUCTION, Registry, Snapshot, Stored, UnavailableError
from models_store.object_storage import ObjectStorage
from models_store.queries import retired_error

_PATIENCE_SECONDS = 5  # for a promoted version to load, before answers say that they are stale
_RESTORE_SECONDS = 30

AliasKey = tuple[str, str]


class _Lag(NamedTuple):
    promoted: Stored
    since: float


class ServedModels:
    """Answers from memory. An alias moves once its new version is warm."""

    def __init__(self, registry: Registry, max_bytes: int, metrics: Metrics) -> None:
        self._registry, self._metrics = registry, metrics
        self._updating, self._as_of = threading.RLock(), 0.0
        self._lags: dict[AliasKey, _Lag] = {}
        self.snapshot = Snapshot({}, {}, set())
        self.aliases: dict[AliasKey, Stored] = {}  # as served
        self.versions = LoadedVersions(registry, max_bytes, metrics, self._is_in_production)
        self.poller = Poller("aliases", self._refresh)
        self.store_poller = Poller("store", self._probe_store, interval=2)

    def named(self, name: str, reference: str) -> Stored | None:
        """The version that a number or an alias names, as far as this worker knows."""
        if name in self.snapshot.retired:
            raise retired_error(name)
        if reference.isascii() and reference.isdecimal() and len(reference) < 10:
            return self.snapshot.versions.get((name, int(reference)))
        served, lag = self.aliases.get((name, reference)), self._lags.get((name, reference))
        return (
            lag.promoted if lag and (not served or lag.promoted in self.versions.held) else served
        )

    def look_up(self, name: str, reference: str) -> Stored:
        """Ask the registry for what `named` does not know. This blocks."""
        found = self._registry.resolve(name, reference)
        self.poller.read()
        return self.named(name, reference) or Stored(
            name, found.number, found.artifact_id, found.manifest_sha256
        )

    def stale_for(self, name: str, alias: str) -> str | None:
        """Why an alias does not answer with the version that was promoted, once that is overdue."""
        if not (lag := self._lags.get((name, alias))) or lag.promoted in self.versions.held:
            return None
        if self.versions.has_failed(lag.promoted):
            return f"Version {lag.promoted.number} was promoted but failed to load"
        if time.monotonic() > lag.since + _PATIENCE_SECONDS:
            return f"Version {lag.promoted.number} was promoted but has not loaded yet"
        return None

    @property
    def n_stale(self) -> int:
        """How many aliases are overdue."""
        return sum(bool(self.stale_for(*key)) for key in list(self._lags))

    def start(self) -> None:
        """Load what is in production, one version at a time while there is room. This blocks."""
        snapshot = self._registry.snapshot()
        for (name, alias), number in snapshot.aliases.items():
            if alias == PRODUCTION and self.versions.is_half_empty:
                error = self.versions.load(snapshot.versions[name, number]).exception()
                if isinstance(error, UnavailableError):  # The others can fail side by side.
                    break
        self.poller.read()
        wait([self.versions.load(lag.promoted) for lag in list(self._lags.values())])
        # Where the promoted version does not load, answer with what the other workers do.
        for (name, alias), number in self._metrics.served_by_others().items():
            old = self.snapshot.versions.get((name, number))
            if old and self.stale_for(name, alias) and not self.versions.load(old).exception():
                with self._updating:
                    self.aliases.setdefault((name, alias), old)

    def _refresh(self) -> None:
        storage, asked_at = self._registry.storage, time.monotonic()
        # Listed first, so that a copy of a version registered in between is not taken for a stray.
        copies = storage.copies() if isinstance(storage, ObjectStorage) else []
        snapshot = self._registry.snapshot()
        with self._updating:
            if asked_at < self._as_of:  # A slow answer must not undo a newer one.
                return
            # Only retiring removes an alias. If all others go at once, a restore is at work.
            were_kept = {name for name, _ in self.snapshot.aliases} - snapshot.retired
            if were_kept and not snapshot.aliases and asked_at < self._as_of + _RESTORE_SECONDS:
                raise UnavailableError("The registry has no aliases, and had some before.")
            self.snapshot, self._as_of = snapshot, asked_at
            self._follow()
            kept = {*snapshot.versions.values(), *self.aliases.values()}
        self.versions.keep_only({v for v in kept if v.model not in snapshot.retired})
        if isinstance(storage, ObjectStorage):
            for artifact_id in set(copies) - {version.artifact_id for version in kept}:
                storage.remove_copy(artifact_id)

    def _follow(self, _finished: Future[Served] | None = None) -> None:
        with self._updating:
            snapshot = self.snapshot
            for key, number in snapshot.aliases.items():
                self._follow_alias(key, snapshot.versions[key[0], number])
            for key in (self.aliases.keys() | self._lags.keys()) - snapshot.aliases.keys():
                self.aliases.pop(key, None)
                self._lags.pop(key, None)

    def _follow_alias(self, key: AliasKey, promoted: Stored) -> None:
        current, held = self.aliases.get(key), self.versions.held
        is_expected = key[1] == PRODUCTION and self.versions.is_half_empty
        if promoted in held or current == promoted or not (current in held or is_expected):
            self.aliases[key] = promoted
            self._lags.pop(key, None)
            return
        if current not in held:  # Nothing could answer in its place.
            self.aliases.pop(key, None)
        load = self.versions.load(promoted)
        if key not in self._lags or self._lags[key].promoted != promoted:
            self._lags[key] = _Lag(promoted, time.monotonic())
            load.add_done_callback(self._follow)

    def _probe_store(self) -> None:
        if versions := list(self.snapshot.versions.values()):
            self._registry.storage.probe(versions[-1].artifact_id)

    def _is_in_production(self, version: Stored) -> bool:
        return self.aliases.get((version.model, PRODUCTION)) == version
