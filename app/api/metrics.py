"""Prometheus metrics. Every label comes from the registry or the routes, never from a client."""

import os
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)


class Metrics:
    """One worker's metrics. With several workers they are files, and any worker reports all."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        version = ["model", "version"]

        def counter(name: str, meaning: str, labels: list[str]) -> Counter:
            return Counter(name, meaning, labels, registry=registry)

        requests = counter("wrf_requests", "Requests", ["route", *version, "status"])
        seconds = Histogram(
            "wrf_request_seconds",
            "Time to answer",
            ["route", *version],
            registry=registry,
            buckets=_SECONDS,
        )
        self.requests, self.seconds = cache(requests.labels), cache(seconds.labels)
        self.predictions = cache(counter("wrf_predictions", "Patients predicted", version).labels)
        self.out_of_range = counter(
            "wrf_out_of_range_inputs", "Values outside the training range", [*version, "feature"]
        ).labels
        self.load_failures = counter(
            "wrf_load_failures", "Versions that failed to load", version
        ).labels

    def exposition(self) -> bytes:
        """The metrics of all workers, as Prometheus reads them."""
        if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            return generate_latest(self._registry)
        everyone = CollectorRegistry()
        multiprocess.MultiProcessCollector(everyone)  # type: ignore[no-untyped-call]
        return generate_latest(everyone)
