"""Drift detection in the background: stores and prunes feature counts, and sets the gauges."""

import time
from collections.abc import Callable
from datetime import timedelta

from app.api.answering.counting import FeatureCounter
from app.api.metrics import Metrics
from app.api.registry_cache.loaded import Served
from app.api.registry_cache.polling import Poller
from app.api.settings import ServerSettings
from app.reports.monitoring.drift import find_drift
from models_store import Database, Stored
from models_store.feature_counts import prune_counts
from models_store.schema import now

_WRITING_SECONDS, _PRUNING_SECONDS = 5, 3600
_MAX_PAUSE_SECONDS, _PAUSE_PER_CPU_SECOND = 60, 200


class DriftMonitor:
    """Holds the feature counters, which survive a version's eviction and any database outage."""

    def __init__(
        self,
        database: Database,
        settings: ServerSettings,
        metrics: Metrics,
        in_service: Callable[[], list[Served]],
    ) -> None:
        self._database, self._settings = database, settings
        self._metrics, self._in_service = metrics, in_service
        self._counters: dict[Stored, FeatureCounter] = {}
        self._prune_at = self._detect_at = self._cost = 0.0
        # Detection can take seconds for a version without training counts, and must delay no write.
        self.writer = Poller("drift counts", self._write_and_prune, _WRITING_SECONDS)
        self.detector = Poller("drift metric", self._publish, _WRITING_SECONDS / 2)

    def counter_for(self, served: Served) -> FeatureCounter | None:
        """The counter of a version's requests, or None if counting is off."""
        if not self._settings.count_drift:
            return None
        return self._counters.get(served.version) or self._counters.setdefault(
            served.version, FeatureCounter(served.model)
        )

    def write(self) -> None:
        """Write the counts to the database."""
        counters = list(self._counters.values())
        for counter in counters:  # All get today's date, even if the first write fails.
            counter.close()
        for counter in counters:
            counter.write(self._database)

    def _write_and_prune(self) -> None:
        self.write()
        if time.monotonic() >= self._prune_at:
            first_day = now().date() - timedelta(self._settings.drift_keep_days - 1)
            prune_counts(self._database, first_day)
            self._prune_at = time.monotonic() + _PRUNING_SECONDS

    def _publish(self) -> None:
        if self._settings.count_drift and time.monotonic() >= self._detect_at:
            began, days = time.thread_time(), self._settings.drift_metric_days
            ignore = self._settings.drift_ignore
            found = [find_drift(self._database, s.model, days, ignore) for s in self._in_service()]
            self._metrics.publish_drift(found)
            cost = time.thread_time() - began
            pause = _PAUSE_PER_CPU_SECOND * min(cost, self._cost)  # The first run is the slowest.
            self._detect_at, self._cost = time.monotonic() + min(pause, _MAX_PAUSE_SECONDS), cost
