"""The registry cache of aliases: which version each one serves, kept up to date by polling."""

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

_LOAD_GRACE_SECONDS = 5  # for a promoted version to load, before answers say that they are stale
RESTORE_SECONDS = 30

AliasKey = tuple[str, str]


class _PendingPromotion(NamedTuple):
    promoted: Stored
    since: float


class ServedModels:
    """Resolves aliases from memory. An alias moves only once its new version is warmed up."""

    def __init__(self, registry: Registry, max_bytes: int, metrics: Metrics) -> None:
        self._registry, self._metrics = registry, metrics
        self._lock, self._as_of = threading.RLock(), 0.0
        self._pending: dict[AliasKey, _PendingPromotion] = {}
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
        served, pending = self.aliases.get((name, reference)), self._pending.get((name, reference))
        if pending and (not served or pending.promoted in self.versions.cached):
            return pending.promoted
        return served

    def look_up(self, name: str, reference: str) -> Stored:
        """Ask the registry for what `named` does not know. This blocks."""
        found = self._registry.resolve(name, reference)
        self.poller.read()
        stored = Stored(name, found.number, found.artifact_id, found.manifest_sha256)
        return self.named(name, reference) or stored

    def staleness_reason(self, name: str, alias: str) -> str | None:
        """Why an alias does not yet serve its promoted version, or None unless that is overdue."""
        pending = self._pending.get((name, alias))
        if not pending or pending.promoted in self.versions.cached:
            return None
        if self.versions.has_failed(pending.promoted):
            return f"Version {pending.promoted.number} was promoted but failed to load"
        if time.monotonic() > pending.since + _LOAD_GRACE_SECONDS:
            return f"Version {pending.promoted.number} was promoted but has not loaded yet"
        return None

    @property
    def n_stale(self) -> int:
        """The number of aliases whose promoted version failed to load or is overdue."""
        return sum(bool(self.staleness_reason(*key)) for key in list(self._pending))

    def start(self) -> None:
        """Preload the production versions one at a time, until the cache is half full. Blocks."""
        snapshot = self._registry.snapshot()
        for (name, alias), number in snapshot.aliases.items():
            if alias == PRODUCTION and self.versions.can_preload:
                error = self.versions.load(snapshot.versions[name, number]).exception()
                if isinstance(error, UnavailableError):  # Let the others time out in parallel.
                    break
        self.poller.read()
        wait([self.versions.load(pending.promoted) for pending in list(self._pending.values())])
        # Where the promoted version does not load, answer with what the other workers do.
        for (name, alias), number in self._metrics.served_by_others().items():
            old = self.snapshot.versions.get((name, number))
            if (
                old
                and self.staleness_reason(name, alias)
                and not self.versions.load(old).exception()
            ):
                with self._lock:
                    self.aliases.setdefault((name, alias), old)

    def _refresh(self) -> None:
        storage, asked_at = self._registry.storage, time.monotonic()
        # List copies first, or that of a version registered in between would look like an orphan.
        copies = storage.copies() if isinstance(storage, ObjectStorage) else []
        snapshot = self._registry.snapshot()
        with self._lock:
            if asked_at < self._as_of:  # A slow answer must not undo a newer one.
                return
            # Only retiring removes an alias, so if all the others vanish, a restore is in progress.
            had_aliases = {name for name, _ in self.snapshot.aliases} - snapshot.retired
            if had_aliases and not snapshot.aliases and asked_at < self._as_of + RESTORE_SECONDS:
                raise UnavailableError("The registry's table of aliases has become empty.")
            self.snapshot, self._as_of = snapshot, asked_at
            self._sync_aliases()
            kept = {*snapshot.versions.values(), *self.aliases.values()}
        self.versions.keep_only({v for v in kept if v.model not in snapshot.retired})
        if isinstance(storage, ObjectStorage):
            for artifact_id in set(copies) - {version.artifact_id for version in kept}:
                storage.remove_copy(artifact_id)

    def _sync_aliases(self, _finished: Future[Served] | None = None) -> None:
        with self._lock:
            snapshot = self.snapshot
            for key, number in snapshot.aliases.items():
                self._sync_alias(key, snapshot.versions[key[0], number])
            for key in (self.aliases.keys() | self._pending.keys()) - snapshot.aliases.keys():
                self.aliases.pop(key, None)
                self._pending.pop(key, None)

    def _sync_alias(self, key: AliasKey, promoted: Stored) -> None:
        current, cached = self.aliases.get(key), self.versions.cached
        should_preload = key[1] == PRODUCTION and self.versions.can_preload
        if promoted in cached or current == promoted or not (current in cached or should_preload):
            self.aliases[key] = promoted
            self._pending.pop(key, None)
            return
        if current not in cached:  # No loaded version can serve in the meantime.
            self.aliases.pop(key, None)
        load = self.versions.load(promoted)
        if key not in self._pending or self._pending[key].promoted != promoted:
            self._pending[key] = _PendingPromotion(promoted, time.monotonic())
            load.add_done_callback(self._sync_aliases)

    def _probe_store(self) -> None:
        if versions := list(self.snapshot.versions.values()):
            self._registry.storage.probe(versions[-1].artifact_id)

    def _is_in_production(self, version: Stored) -> bool:
        return self.aliases.get((version.model, PRODUCTION)) == version
