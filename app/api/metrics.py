"""Prometheus metrics. Every label comes from the registry or the routes, never from a client."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from app.api.hosting import shared_metrics
from app.reports.monitoring.drift import Drift

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)


class Metrics:
    """One worker's metrics. Several workers share theirs through files, so any can report all."""

    def __init__(self) -> None:
        self._all_workers = shared_metrics.share()
        self._registry = registry = CollectorRegistry()
        version, feature = ["model", "version"], ["model", "version", "feature"]
        counter = partial(Counter, registry=registry)
        histogram = partial(Histogram, registry=registry, buckets=_SECONDS)
        requests = counter("wrf_requests", "Requests", ["route", *version, "status"])
        seconds = histogram("wrf_request_seconds", "Time to answer", ["route", *version])
        self.requests, self.seconds = cache(requests.labels), cache(seconds.labels)
        self.predictions = cache(counter("wrf_predictions", "Patients predicted", version).labels)
        outside = counter("wrf_out_of_range_inputs", "Values outside the training range", feature)
        failures = counter("wrf_load_failures", "Versions that failed to load", version)
        self.out_of_range, self.load_failures = outside.labels, failures.labels

        def gauge(name: str, meaning: str, over_workers: Any, labels: Sequence[str] = ()) -> Gauge:
            return Gauge(name, meaning, labels, registry=registry, multiprocess_mode=over_workers)

        alias = ["model", "alias"]
        self._workers = gauge("wrf_workers", "Workers that are serving", "livesum")
        self._database = gauge("wrf_database_reachable", "1 if every worker can read it", "livemin")
        self._store = gauge("wrf_store_reachable", "1 if every worker can read it", "livemin")
        self._counts = gauge("wrf_drift_counts_stored", "1 if every worker can write", "livemin")
        self._keys_age = gauge("wrf_keys_age_seconds", "Age of the oldest list of keys", "livemax")
        self._served = gauge("wrf_served_version", "What an alias answers with", "liveall", alias)
        self._promoted = gauge("wrf_promoted_version", "What an alias names", "liveall", alias)
        newest = "livemostrecent"
        self._drifted = gauge("wrf_feature_drifted", "1 if it has drifted", newest, feature)
        self._distance = gauge("wrf_feature_drift", "Its distance from training", newest, feature)
        self._features: set[tuple[str, int, str]] = set()
        self._aliases: set[tuple[str, str]] = set()

    def publish(
        self,
        *,
        database_is_reachable: bool,
        store_is_reachable: bool,
        counts_are_stored: bool,
        keys_age: float,
        served: Mapping[tuple[str, str], int],
        promoted: Mapping[tuple[str, str], int],
    ) -> None:
        """Set the gauges. An alias that is gone gets 0, as a shared gauge cannot be removed."""
        shared_metrics.restore()
        self._workers.set(1)
        self._database.set(database_is_reachable)
        self._store.set(store_is_reachable)
        self._counts.set(counts_are_stored)
        self._keys_age.set(keys_age)
        self._aliases = self._aliases | served.keys() | promoted.keys()
        for key in self._aliases:
            self._served.labels(*key).set(served.get(key, 0))
            self._promoted.labels(*key).set(promoted.get(key, 0))

    def publish_drift(self, drifts: Sequence[Drift]) -> None:
        """Set the drift gauges of the versions in service, and reset those of the others to 0."""
        current = {(d.model, d.version, f.feature): f for d in drifts for f in d.features}
        self._features |= current.keys()
        for key in self._features:
            feature = current.get(key)
            self._drifted.labels(*key).set(bool(feature and feature.drifted))
            self._distance.labels(*key).set(
                (feature and not feature.ignored and feature.distance) or 0
            )

    def served_by_others(self) -> dict[tuple[str, str], int]:
        """For each model and alias, a version that some worker is serving."""
        return {
            (sample.labels["model"], sample.labels["alias"]): int(sample.value)
            for metric in (self._all_workers.collect() if self._all_workers else ())
            for sample in metric.samples
            if metric.name == "wrf_served_version" and sample.value
        }

    def exposition(self) -> bytes:
        """The metrics of all workers, as Prometheus reads them."""
        return generate_latest(self._all_workers or self._registry)
