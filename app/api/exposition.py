"""The metrics that the service exposes, and how the gauges of several workers are combined."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from app.api.hosting.status import Series, Totals

BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0)
DRIFT_TIME = ("drift_time",)
"""When a worker last computed drift. This gauge is not exposed."""

_VERSION = ["model", "version"]
_FEATURE, _ROUTE = [*_VERSION, "feature"], ["route", *_VERSION]
_COUNTERS = {
    "wrf_requests": ("Requests", [*_ROUTE, "status"]),
    "wrf_predictions": ("Patients predicted", _VERSION),
    "wrf_out_of_range_inputs": ("Values outside the training range", _FEATURE),
    "wrf_load_failures": ("Versions that failed to load", _VERSION),
    "wrf_log_lines_dropped": ("Lines that could not be written to the log", []),
    "wrf_answers_abandoned": ("Unread answers that were dropped to make room", []),
}
_STATE_GAUGES: dict[str, tuple[str, Callable[[list[float]], float]]] = {
    "wrf_workers": ("Workers that are serving", sum),
    "wrf_database_reachable": ("1 if every worker can read the database", min),
    "wrf_store_reachable": ("1 if every worker can read the store", min),
    "wrf_drift_counts_stored": ("1 if every worker can write its counts", min),
    "wrf_keys_age_seconds": ("Age of the oldest list of keys", max),
}
_ALIAS_GAUGES = {
    "wrf_served_version": "The version that an alias answers with",
    "wrf_promoted_version": "The version that an alias names",
}
_DRIFT_GAUGES = {
    "wrf_feature_drifted": "1 if the feature has drifted",
    "wrf_feature_drift": "The feature's distance from training",
}


def exposition(totals: Totals, *, by_pid: bool) -> bytes:
    """The totals in Prometheus's text format."""

    class AllWorkers(Collector):
        def collect(self) -> Iterable[Metric]:
            return [*_counters(totals), _histogram(totals), *_gauges(totals, by_pid)]

    registry = CollectorRegistry()
    registry.register(AllWorkers())
    return generate_latest(registry)


def _named(values: dict[Series, float], name: str) -> Iterator[tuple[list[str], float]]:
    return (([*map(str, key[1:])], value) for key, value in values.items() if key[0] == name)


def _counters(totals: Totals) -> Iterator[Metric]:
    for name, (meaning, labels) in _COUNTERS.items():
        family = CounterMetricFamily(name, meaning, labels=labels)
        for sample in list(_named(totals.counts, name)) or ([] if labels else [([], 0)]):
            family.add_metric(*sample)
        yield family


def _histogram(totals: Totals) -> Metric:
    family = HistogramMetricFamily("wrf_request_seconds", "Time to answer", labels=_ROUTE)
    parts: defaultdict[tuple[str, ...], dict[str, float]] = defaultdict(dict)
    for (*labels, part), value in _named(totals.counts, family.name):
        parts[tuple(labels)][part] = value
    bounds = [*map(str, BUCKETS), "+Inf"]
    for route, found in parts.items():
        counts = accumulate(found.get(str(at), 0) for at in range(len(bounds)))
        family.add_metric(route, list(zip(bounds, counts, strict=True)), found["sum"])
    return family


def _gauges(totals: Totals, by_pid: bool) -> Iterator[Metric]:
    workers = totals.gauges_by_pid
    for name, (meaning, combine) in _STATE_GAUGES.items():
        if values := [gauges[name,] for gauges in workers.values() if (name,) in gauges]:
            yield GaugeMetricFamily(name, meaning, combine(values))
    for name, meaning in _ALIAS_GAUGES.items():
        family = GaugeMetricFamily(name, meaning, labels=["model", "alias", *["pid"] * by_pid])
        for pid, gauges in workers.items():
            for labels, value in _named(gauges, name):
                family.add_metric([*labels, *[str(pid)] * by_pid], value)
        yield family
    newest: dict[Series, float] = {}
    for gauges in sorted(workers.values(), key=lambda gauges: gauges.get(DRIFT_TIME, 0)):
        newest |= gauges
    for name, meaning in _DRIFT_GAUGES.items():
        family = GaugeMetricFamily(name, meaning, labels=_FEATURE)
        for sample in _named(newest, name):
            family.add_metric(*sample)
        yield family
