"""The Prometheus metrics. docs/operations.md lists them."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import psutil
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ritz_solvers import Column, Status

_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000)


class Metrics:
    """The server's Prometheus registry, and the counters and histograms in it."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        if not list(ProcessCollector(registry=registry).collect()):  # it reads Linux's /proc
            registry.register(_PortableProcessCollector())

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"ritz_{name}", text, ["tenant", *labels], registry=registry)

        def seconds(name: str, text: str) -> Histogram:
            return Histogram(f"ritz_{name}", text, ["tenant"], registry=registry, buckets=_SECONDS)

        self.calls = counter("calls", "Calls that have ended.", "rpc", "outcome")
        self.transferred = counter(
            "transferred_bytes", "Bytes of gRPC messages, in and out.", "direction"
        )
        self.open_calls = Gauge(
            "ritz_open_calls",
            "Calls that are open, idle streams included.",
            ["tenant"],
            registry=registry,
        )
        self._columns = counter("columns", "Right-hand sides answered.", "status")
        self._matvecs = counter("products", "Matvecs in answered columns.")
        self._hits = counter("cache_hits", "Columns that used another request's work.")
        self._queue = seconds("queue_seconds", "A column's wait for memory and a core.")
        self._solve = seconds("solve_seconds", "From the start of a column's solve to its end.")
        self._series = cache(self._labelled)  # looking labels up costs more than counting

    def count_column(self, tenant: str, column: Column, seconds: float) -> None:
        """Record an answered column, which has been in the server for `seconds` in all."""
        count, matvecs, hits, queue, solve = self._series(tenant, column.status)
        count.inc()
        matvecs.inc(column.matvecs)
        hits.inc(column.cache_hit)
        queue.observe(max(seconds - column.seconds, 0))
        solve.observe(column.seconds)

    def add_gauge(self, name: str, text: str, value: Callable[[], float]) -> None:
        """Add a gauge whose value is read at each scrape."""
        Gauge(f"ritz_{name}", text, registry=self.registry).set_function(value)

    def add_counter(self, name: str, text: str, value: Callable[[], float]) -> None:
        """Add a counter whose value is read at each scrape."""

        class Count(Collector):
            def collect(self) -> Iterator[CounterMetricFamily]:
                yield CounterMetricFamily(f"ritz_{name}", text, value=value())

        self.registry.register(Count())

    def add_tenant_gauge(
        self, name: str, text: str, values: Callable[[], Mapping[str, int]]
    ) -> None:
        """Add a gauge with a value for each tenant, read at each scrape."""

        class ByTenant(Collector):
            def collect(self) -> Iterator[GaugeMetricFamily]:
                family = GaugeMetricFamily(f"ritz_{name}", text, labels=["tenant"])
                for tenant, value in values().items():
                    family.add_metric([tenant], value)
                yield family

        self.registry.register(ByTenant())

    def _labelled(
        self, tenant: str, status: Status
    ) -> tuple[Counter, Counter, Counter, Histogram, Histogram]:
        return (
            self._columns.labels(tenant, status.value),
            self._matvecs.labels(tenant),
            self._hits.labels(tenant),
            self._queue.labels(tenant),
            self._solve.labels(tenant),
        )


class _PortableProcessCollector(Collector):
    """The chief process_* metrics, for a system without /proc."""

    def collect(self) -> Iterator[Metric]:
        process = psutil.Process()
        times, memory = process.cpu_times(), process.memory_info()
        yield CounterMetricFamily("process_cpu_seconds", "CPU time.", times.user + times.system)
        yield GaugeMetricFamily("process_resident_memory_bytes", "Resident memory.", memory.rss)
        yield GaugeMetricFamily("process_start_time_seconds", "Start time.", process.create_time())
        yield GaugeMetricFamily("process_open_fds", "Open descriptors.", process.num_fds())
