"""Prometheus metrics. Every label comes from the registry or the routes, never from a client.

Values are kept in memory and reach other workers through the supervisor. prometheus-client's
multiprocess mode is not used, because a process dies when its mapped files meet a full disk.
"""

import os
import threading
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence

from app.api.exposition import BUCKETS, DRIFT_TIME, exposition
from app.api.hosting.status import Readings, Series, SupervisorLink, Totals
from app.api.logs import dropped_lines
from app.api.problems import RefusalError
from app.reports.monitoring.drift import Drift


class Metrics:
    """One worker's metrics. With a supervisor, it reports those of all workers."""

    def __init__(self, supervisor: SupervisorLink | None = None) -> None:
        self._supervisor, self._lock = supervisor, threading.Lock()
        self._counts: defaultdict[Series, float] = defaultdict(float)
        self._gauges: dict[Series, float] = {}
        if supervisor:
            supervisor.read_metrics = self._readings

    def count(self, *series: object) -> None:
        """Add one to a counter, given by its name and the values of its labels."""
        with self._lock:
            self._counts[series] += 1

    def count_request(self, labels: Series, status: int, seconds: float) -> None:
        """Count a request by its route, model and version, with the time that it took."""
        with self._lock:
            self._counts["wrf_requests", *labels, status] += 1
            self._counts["wrf_request_seconds", *labels, bisect_left(BUCKETS, seconds)] += 1
            self._counts["wrf_request_seconds", *labels, "sum"] += seconds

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
        """Set the gauges of this worker's state."""
        gauges: dict[Series, float] = {
            ("wrf_workers",): 1,
            ("wrf_database_reachable",): database_is_reachable,
            ("wrf_store_reachable",): store_is_reachable,
            ("wrf_drift_counts_stored",): counts_are_stored,
            ("wrf_keys_age_seconds",): keys_age,
        }
        for alias in served.keys() | promoted.keys():
            gauges["wrf_served_version", *alias] = served.get(alias, 0)
            gauges["wrf_promoted_version", *alias] = promoted.get(alias, 0)
        self._set(gauges, "wrf_served_version", "wrf_promoted_version")

    def publish_drift(self, drifts: Sequence[Drift]) -> None:
        """Set the drift gauges of the versions in service."""
        gauges: dict[Series, float] = {DRIFT_TIME: time.time()}
        for drift in drifts:
            for each in drift.features:
                labels = (drift.model, drift.version, each.feature)
                gauges["wrf_feature_drifted", *labels] = bool(each.drifted)
                gauges["wrf_feature_drift", *labels] = 0 if each.ignored else each.distance or 0
        self._set(gauges, "wrf_feature_drifted", "wrf_feature_drift")

    def served_by_others(self) -> dict[tuple[str, str], int]:
        """For each model and alias, a version that some other worker is serving."""
        totals = self._supervisor.totals() if self._supervisor else None
        return {
            (series[1], series[2]): int(number)
            for gauges in (totals.gauges_by_pid.values() if totals else ())
            for series, number in gauges.items()
            if series[0] == "wrf_served_version" and number
        }

    def exposition(self) -> bytes:
        """The metrics of all workers, as Prometheus reads them."""
        if self._supervisor is None:
            counts, gauges = self._readings()
            return exposition(Totals(counts, {os.getpid(): gauges}), by_pid=False)
        if totals := self._supervisor.totals():
            return exposition(totals, by_pid=True)
        # This worker's counts alone would look like a reset of every counter.
        raise RefusalError(503, "The metrics of the other workers are not available.")

    def _set(self, gauges: dict[Series, float], *names_to_reset: str) -> None:
        """Set gauges. Any other series under the given names becomes 0."""
        with self._lock:
            self._gauges |= {series: 0 for series in self._gauges if series[0] in names_to_reset}
            self._gauges |= gauges

    def _readings(self) -> Readings:
        with self._lock:
            return Readings({**self._counts, **dropped_lines().counts}, self._gauges.copy())
