"""Linear algebra whose bits do not depend on how many cores the machine has."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy  # Its submodules load on first use, which a server never comes to.
from threadpoolctl import threadpool_limits


class _OneThread:
    """The limit belongs to the process, so the first user sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._n_users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                _ = scipy.linalg  # Only a library that is loaded can be limited.
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._limit.close()


one_blas_thread = _OneThread()
"""A context manager in which BLAS and LAPACK add numbers up in one fixed order."""
