"""A bounded queue in front of the log, so that a reader that stalls cannot stop the server."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable

MAX_LINES = 10_000
_PAUSE_SECONDS = 0.02  # Waking the writer for each line would cost more than writing it.
_ATOMIC_BYTES = 4096  # A pipe takes this much whole, so the lines of several workers do not mix.


class LogQueue:
    """Writes lines to a file descriptor from a thread. It drops and counts those it cannot hold."""

    def __init__(self, descriptor: int, describe_loss: Callable[[int], bytes]) -> None:
        self._descriptor, self._describe_loss = descriptor, describe_loss
        self._lines: deque[bytes] = deque()
        self._counting = threading.Lock()
        self._n_reported, self._is_writing, self._is_within_line = 0, False, False
        self.n_dropped = 0
        threading.Thread(target=self._run, name="log", daemon=True).start()

    def put(self, line: bytes) -> None:
        """Queue a line, given without its line break. This never blocks."""
        if len(self._lines) < MAX_LINES:
            self._lines.append(line)
        else:
            self._count_dropped(1)

    def flush(self, seconds: float = 0.5) -> None:
        """Wait until the queue is written, or the time is up."""
        deadline = time.monotonic() + seconds
        while (self._lines or self._is_writing) and time.monotonic() < deadline:
            time.sleep(_PAUSE_SECONDS / 4)

    def _run(self) -> None:
        while True:
            time.sleep(_PAUSE_SECONDS)
            self._is_writing = True
            while self._lines:
                self._count_dropped(self._write(self._take_block()))
            n_lost = self.n_dropped - self._n_reported
            if n_lost and not self._write(self._describe_loss(n_lost) + b"\n"):
                self._n_reported += n_lost
            self._is_writing = False

    def _take_block(self) -> bytes:
        block = self._lines.popleft() + b"\n"
        while self._lines and len(block) + len(self._lines[0]) < _ATOMIC_BYTES:
            block += self._lines.popleft() + b"\n"
        return block

    def _write(self, block: bytes) -> int:
        """Write whole lines, and return how many were lost to a full disk or a closed pipe."""
        try:
            if self._is_within_line:
                os.write(self._descriptor, b"\n")
                self._is_within_line = False
            while block:
                try:
                    n_written = os.write(self._descriptor, block)
                except BlockingIOError:
                    time.sleep(_PAUSE_SECONDS)
                else:
                    self._is_within_line = not block[:n_written].endswith(b"\n")
                    block = block[n_written:]
        except OSError:
            return block.count(b"\n")
        return 0

    def _count_dropped(self, n_lines: int) -> None:
        with self._counting:
            self.n_dropped += n_lines
