"""Spreading trees, folds and tuning over a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

from joblib import parallel_config

from app.errors import InputError
from engine.data import Cohort
from engine.kernels import source_digest

TIMEOUT_SECONDS = 20


@contextmanager
def on_cluster(address: str | None, cohort: Cohort) -> Iterator[None]:
    """Send the cohort to the cluster once, and run its tasks there until the block ends."""
    if address is None:
        yield
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs wilcoxon-forest's `dask` extra.") from None
    try:
        client = Client(address, timeout=TIMEOUT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"The scheduler at {address} cannot be reached: {error}") from None
    with client:
        _check_workers(client)
        try:
            with parallel_config(backend=_backend(client, cohort)):
                yield
        except (CancelledError, KilledWorker) as error:
            message = f"The cluster lost this work, and nothing was stored: {error}"
            raise InputError(message) from None


def _check_workers(client: Any) -> None:
    """Require this release on every worker, since another could silently grow other trees."""
    try:
        client.wait_for_workers(1, timeout=TIMEOUT_SECONDS)
        digests = set(client.run(source_digest).values())
    except TimeoutError:
        raise InputError("The cluster has no workers.") from None
    except (ImportError, AttributeError):
        digests = set()
    if digests != {source_digest()}:
        raise InputError("Every worker needs this same release of wilcoxon-forest installed.")


def _backend(client: Any, cohort: Cohort) -> Any:
    from joblib._dask import DaskDistributedBackend

    class Backend(DaskDistributedBackend):  # type: ignore[misc]
        def effective_n_jobs(self, n_jobs: int) -> int:
            """At least two, since joblib runs a single job here instead."""
            return max(2, int(super().effective_n_jobs(n_jobs)))

        def submit(self, func: Any, callback: Callable[[Any], object]) -> Future[Any]:
            """Also report a task that Dask gives up, for which joblib would wait for ever."""
            future: Future[Any] = super().submit(func, callback)
            future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
            return future

    return Backend(client=client, scatter=[cohort])
