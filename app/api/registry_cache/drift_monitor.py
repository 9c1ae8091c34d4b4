"""A worker's background work on drift: storing counts, pruning them, and setting the metric."""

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
_LONGEST_REST, _REST_FOR_EACH_SECOND = 60, 200


class DriftMonitor:
    """Its counters outlive their versions' time in memory, and any outage of the database."""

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
        self._prune_at = self._compare_at = self._took = 0.0
        # Comparing can take seconds, for a version that kept no counts, and must delay no write.
        self.writer = Poller("drift counts", self._keep_up, _WRITING_SECONDS)
        self.comparer = Poller("drift metric", self._publish, _WRITING_SECONDS / 2)

    def counter_for(self, served: Served) -> FeatureCounter | None:
        """Where a version's requests are counted, unless counting is off."""
        if not self._settings.count_drift:
            return None
        return self._counters.get(served.version) or self._counters.setdefault(
            served.version, FeatureCounter(served.model)
        )

    def write(self) -> None:
        """Store what has been counted."""
        counters = list(self._counters.values())
        for counter in counters:  # All get today's date, even if the first write fails.
            counter.close()
        for counter in counters:
            counter.write(self._database)

    def _keep_up(self) -> None:
        self.write()
        if time.monotonic() >= self._prune_at:
            prune_counts(
                self._database, now().date() - timedelta(self._settings.drift_keep_days - 1)
            )
            self._prune_at = time.monotonic() + _PRUNING_SECONDS

    def _publish(self) -> None:
        if self._settings.count_drift and time.monotonic() >= self._compare_at:
            began, days = time.thread_time(), self._settings.drift_metric_days
            found = [find_drift(self._database, own.model, days) for own in self._in_service()]
            self._metrics.publish_drift(found)
            took = time.thread_time() - began
            rest = _REST_FOR_EACH_SECOND * min(took, self._took)  # The first time is the slowest.
            self._compare_at, self._took = time.monotonic() + min(rest, _LONGEST_REST), took
