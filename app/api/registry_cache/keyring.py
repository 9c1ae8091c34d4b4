"""The cache of API keys, which keeps working while the database is unreachable."""

import asyncio
import hashlib
import logging
import threading
import time
from contextlib import suppress
from pathlib import Path

from app.api.registry_cache.polling import Poller
from models_store import Database, UnavailableError
from models_store.keys import hash_key, list_keys
from models_store.schema import Key

_NEW_KEY_SECONDS = 1
EMPTY_TABLE_SECONDS = 10
log = logging.getLogger("wrf")


class Keyring:
    """The live keys, and whether there ever were any."""

    def __init__(self, database: Database, home: Path) -> None:
        self._database = database
        # This marker file keeps keys required across a restart while a restore has the table empty.
        name = hashlib.sha256(str(database).encode()).hexdigest()[:12]
        self._marker = home.expanduser() / f"keys-required-{name}"
        self._live: dict[str, Key] = {}
        self._revoked: set[str] = set()
        self._warned_of: set[str] = set()
        self._lock, self._as_of = threading.Lock(), 0.0
        self._polling: asyncio.Task[None] | None = None
        self.poller = Poller("keys", self._refresh)
        self.any_created = False  # A server does not listen until it has read them once.
        self.is_emptied = False

    async def identify(self, secret: str) -> Key | None:
        """The live key with this secret."""
        digest = hash_key(secret)
        if digest not in self._live and digest not in self._revoked and self.poller.is_current:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._await_refresh(), _NEW_KEY_SECONDS)
        key = self._live.get(digest)
        return None if key is None or key.has_expired else key

    async def _await_refresh(self) -> None:
        """Refresh the cache, since an unknown key may be new. Concurrent callers share a query."""
        arrived_at = time.monotonic()
        while self.poller.read_at < arrived_at and self.poller.is_current:
            if self._polling is None or self._polling.done():
                self._polling = asyncio.create_task(asyncio.to_thread(self._poll))
            await asyncio.shield(self._polling)

    def _poll(self) -> None:
        try:
            self.poller.read()
        except UnavailableError:
            time.sleep(_NEW_KEY_SECONDS)  # Back off. The poller logs the failure.

    def _refresh(self) -> None:
        asked_at = time.monotonic()
        keys = list_keys(self._database)
        with self._lock:
            if asked_at < self._as_of:
                return
            if not keys and self._live and asked_at < self._as_of + EMPTY_TABLE_SECONDS:
                # Nothing deletes keys, so a database restore must be in progress.
                raise UnavailableError("The table of API keys has become empty.")
            # A revocation is permanent, even if a restore brings the key back.
            unreported = self._revoked - self._warned_of
            if restored := [k.id for k in keys if not k.revoked_at and k.sha256 in unreported]:
                log.error("revoked_keys_are_back", extra={"facts": {"key_ids": restored}})
                self._warned_of |= {key.sha256 for key in keys if key.id in restored}
            self._revoked |= {key.sha256 for key in keys if key.revoked_at}
            self._live = {key.sha256: key for key in keys if key.sha256 not in self._revoked}
            self._as_of = asked_at
            if not self.any_created and (keys or self._marker.exists()):
                self.any_created = True
                with suppress(OSError):
                    self._marker.parent.mkdir(parents=True, exist_ok=True)
                    self._marker.touch()
            if self.any_created and not keys and not self.is_emptied:
                advice = f"Restore them or create one. To serve with none, delete {self._marker}."
                log.error("keys_are_gone", extra={"facts": {"advice": advice}})
            self.is_emptied = self.any_created and not keys
