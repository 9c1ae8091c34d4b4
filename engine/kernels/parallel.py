"""Running tasks on the same data: in threads, or wherever joblib is configured to run them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from joblib import Parallel, cpu_count, delayed, effective_n_jobs

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[int], object]
"""Called with the number of steps, such as trees, that were finished since the last call."""


def n_threads(n_jobs: int | None) -> int:
    """The number of local threads for ``n_jobs``, even while joblib is pointed at a cluster."""
    return max(1, cpu_count() + 1 + n_jobs) if n_jobs is not None and n_jobs < 0 else n_jobs or 1


def n_workers(n_jobs: int | None) -> int:
    """How many tasks `run_tasks` runs at once."""
    return 1 if n_jobs == 1 else int(effective_n_jobs(n_jobs))


def run_tasks(
    task: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    n_jobs: int | None,
) -> Iterator[Result]:
    """Yield each item's result, in order.

    The shared data are a separate argument, so a cluster that holds them is not sent them again.
    With one job nothing goes through joblib, so a task can run tasks without spreading further.
    """
    if n_jobs == 1:
        return (task(shared, item) for item in items)
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
    results: Iterator[Result] = parallel(delayed(task)(shared, item) for item in items)
    return results


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Yield each item's result, in order, from local threads.

    joblib polls for results every 10 ms, which is longer than these tasks take.
    """
    if len(items) == 1 or (width := n_threads(n_jobs)) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(width) as threads:
        yield from threads.map(function, items)
