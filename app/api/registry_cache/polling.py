"""Reading something again and again, and knowing how old the last reading is."""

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
        self.read_at = time.monotonic()  # when the last reading that succeeded began

    @property
    def age(self) -> float:
        """The seconds since the last reading that succeeded."""
        return time.monotonic() - self.read_at

    @property
    def is_current(self) -> bool:
        """A source that hangs reports no failure, so its age is judged too."""
        return not self.has_failed and self.age < STALE_SECONDS

    def read(self) -> None:
        """Read now. This blocks, and raises what the reading does."""
        began = time.monotonic()
        self._read()
        self.read_at, self.has_failed = max(began, self.read_at), False

    def start(self, stopping: threading.Event) -> threading.Thread:
        """Go on reading until told to stop."""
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
