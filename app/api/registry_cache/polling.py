"""The poller, which refreshes a cache at intervals and tracks how stale it is."""

import logging
import threading
import time
from collections.abc import Callable

from models_store import UnavailableError

STALE_SECONDS = 6
log = logging.getLogger("wrf")


class Poller:
    """Calls ``read`` on a thread of its own, so that one source's hang delays no other."""

    def __init__(self, source: str, read: Callable[[], None], interval: float = 1) -> None:
        self._source, self._read, self._interval = source, read, interval
        self.has_failed = False
        self.read_at = time.monotonic()  # when the last successful poll began

    @property
    def age(self) -> float:
        """The seconds since the last successful poll."""
        return time.monotonic() - self.read_at

    @property
    def is_current(self) -> bool:
        """Whether the last poll succeeded and is recent. A source that hangs raises no error."""
        return not self.has_failed and self.age < STALE_SECONDS

    def read(self) -> None:
        """Poll now. This blocks, and passes on any exception."""
        began = time.monotonic()
        self._read()
        self.read_at, self.has_failed = max(began, self.read_at), False

    def start(self, stopping: threading.Event) -> threading.Thread:
        """Poll on a background thread until ``stopping`` is set."""
        thread = threading.Thread(target=self._repeat, args=(stopping,), daemon=True)
        thread.start()
        return thread

    def _repeat(self, stopping: threading.Event) -> None:
        while not stopping.wait(self._interval):
            had_failed, facts = self.has_failed, {"source": self._source}
            try:
                self.read()
            except UnavailableError as error:
                self.has_failed = True
                if not had_failed:
                    facts["cause"] = str(error)
                    log.warning("registry_unavailable", extra={"facts": facts})
            except Exception:
                log.exception("refresh_failed", extra={"facts": facts})
            else:
                if had_failed:
                    log.info("registry_reachable", extra={"facts": facts})
