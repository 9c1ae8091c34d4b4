"""The API keys, as the database last gave them. They still serve while it is away."""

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
_EMPTY_TABLE_SECONDS = 10
log = logging.getLogger("wrf")


class Keyring:
    """The live keys, and whether there ever were any."""

    def __init__(self, database: Database, home: Path) -> None:
        self._database = database
        # A file outlasts a restart in the middle of a restore, when the table is empty.
        name = hashlib.sha256(str(database).encode()).hexdigest()[:12]
        self._mark = home.expanduser() / f"keys-required-{name}"
        self._live: dict[str, Key] = {}
        self._revoked: set[str] = set()
        self._warned_of: set[str] = set()
        self._updating, self._as_of = threading.Lock(), 0.0
        self._looking: asyncio.Task[None] | None = None
        self.poller = Poller("keys", self._refresh)
        self.any_created = False  # A server does not listen until it has read them once.
        self.is_emptied = False

    async def identify(self, secret: str) -> Key | None:
        """The live key with this secret."""
        digest = hash_key(secret)
        if digest not in self._live and digest not in self._revoked and self.poller.is_current:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._read_afresh(), _NEW_KEY_SECONDS)
        key = self._live.get(digest)
        return None if key is None or key.has_expired else key

    async def _read_afresh(self) -> None:
        """An unknown key may be brand new. All who wait here share one query."""
        arrived_at = time.monotonic()
        while self.poller.read_at < arrived_at and self.poller.is_current:
            if self._looking is None or self._looking.done():
                self._looking = asyncio.create_task(asyncio.to_thread(self._look))
            await asyncio.shield(self._looking)

    def _look(self) -> None:
        try:
            self.poller.read()
        except UnavailableError:
            time.sleep(_NEW_KEY_SECONDS)  # The poller logs it. Do not hammer the database.

    def _refresh(self) -> None:
        asked_at = time.monotonic()
        keys = list_keys(self._database)
        with self._updating:
            if asked_at < self._as_of:
                return
            if not keys and self._live and asked_at < self._as_of + _EMPTY_TABLE_SECONDS:
                # Nothing deletes keys, so this is a restore at work.
                raise UnavailableError("The table of keys is empty, and was not before.")
            # A revocation is for good, even if a restore brings the key back.
            if back := [
                key.id
                for key in keys
                if not key.revoked_at and key.sha256 in self._revoked - self._warned_of
            ]:
                log.error("revoked_keys_are_back", extra={"facts": {"key_ids": back}})
                self._warned_of |= {key.sha256 for key in keys if key.id in back}
            self._revoked |= {key.sha256 for key in keys if key.revoked_at}
            self._live = {key.sha256: key for key in keys if key.sha256 not in self._revoked}
            self._as_of = asked_at
            if not self.any_created and (keys or self._mark.exists()):
                self.any_created = True
                with suppress(OSError):
                    self._mark.parent.mkdir(parents=True, exist_ok=True)
                    self._mark.touch()
            if self.any_created and not keys and not self.is_emptied:
                advice = f"Restore them or create one. To serve with none, delete {self._mark}."
                log.error("keys_are_gone", extra={"facts": {"advice": advice}})
            self.is_emptied = self.any_created and not keys
