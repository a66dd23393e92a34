"""The service's figures for Prometheus. They are read when asked for, so cleaning pays nothing."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, core, generate_latest
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from rtclean.service.monitoring.electrodes import ADVICE
from rtclean.service.monitoring.monitor import COUNTERS, STATES, Monitor

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Metrics(Collector):
    def __init__(self) -> None:
        self.monitor: Monitor | None = None
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(namespace="rtclean", registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        monitor = self.monitor
        status = (monitor or Monitor()).snapshot()
        yield _gauge("flowing", "1 if samples went out in the last 2 s", status["flowing"])
        if not monitor:
            return
        about = {key: status[key] for key in ("name", "source", "method")}
        yield core.InfoMetricFamily("rtclean_stream", "The outlet, its source and the method", about)
        states = core.GaugeMetricFamily(
            "rtclean_state", "1 for the state that the service is in", labels=["state"]
        )
        for state in STATES:
            states.add_metric([state], state == status["state"])
        yield states
        for key, meaning in COUNTERS.items():
            yield core.CounterMetricFamily(f"rtclean_{key}", meaning, status[key])
        yield core.HistogramMetricFamily(
            "rtclean_latency_seconds",
            "A sample's age when it is published",
            [(floatToGoString(edge), count) for edge, count in monitor.latency.buckets()],
            monitor.latency.total,
        )
        yield _gauge("delay_seconds", "The longest that the method holds a sample", status["delay_ms"] / 1000)
        if budget := status["latency_budget_ms"]:
            yield _gauge("latency_budget_seconds", "The latency budget", budget / 1000)
        yield _gauge("over_budget", "1 while the recent p99 is over the budget", status["over_budget"])
        yield _gauge("source_lost", "1 while the source is lost", status["state"] == "lost")
        yield _gauge("bypassed", "1 while cleaning is bypassed", status["output"] == "bypassed")
        yield _gauge("load_ratio", "Recent seconds of computing for each second of signal", status["load"])
        yield _gauge("samples_held", "Samples read and not yet published", status["samples_held"])
        yield _gauge("buffer_fill_ratio", "How full the ring buffer is", status["buffer_fill"])
        verdicts = [found["verdict"] for found in status["channels"].values()]
        judged = core.GaugeMetricFamily("rtclean_electrodes", "Electrodes by verdict", labels=["verdict"])
        for verdict in ADVICE:
            judged.add_metric([verdict], verdicts.count(verdict))
        yield judged
        yield _gauge("faulty_channels", "NaN, railed or flat channels", len(status["faulty_channels"]))


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return core.GaugeMetricFamily(f"rtclean_{name}", meaning, float(value))
