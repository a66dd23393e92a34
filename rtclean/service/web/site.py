"""What each path answers. Only /, /metrics and /healthz are public; the rest serve the page."""

import json
import re
import time
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, core, generate_latest
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from rtclean.service.monitoring.electrodes import ADVICE, map_places
from rtclean.service.monitoring.monitor import COUNTERS, STATES, Monitor
from rtclean.service.monitoring.stats import DisplayBuffer

Scores = Callable[[], Mapping[str, Any]]

PROBES = ("/metrics", "/healthz")
STATIC = Path(__file__).with_name("static")
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SHOWN_SFREQ = 250  # a faster stream is averaged down to between this and twice this
FAULTY = 255
SHOWN_EVENTS, SHOWN_MARKERS = 30, 40


class Reply(NamedTuple):
    status: HTTPStatus
    type: str
    body: bytes


def text(status: HTTPStatus, message: str) -> Reply:
    return Reply(status, "text/plain; charset=utf-8", f"{message}\n".encode(errors="replace"))


def as_json(value: object) -> Reply:
    return Reply(HTTPStatus.OK, "application/json", json.dumps(value).encode())


def static_files(folder: Path, route: str = "") -> dict[str, Reply]:
    """By URL path. They are read once, so that no request reaches the disk."""
    replies = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        media_type = f"{TYPES.get(path.suffix, 'text/plain')}; charset=utf-8"
        url = f"{route}/{path.relative_to(folder).as_posix()}"
        replies[url] = Reply(HTTPStatus.OK, media_type, path.read_bytes())
    return replies


class Routes(Protocol):
    """A further page. Each of `posts` takes a request's body, and is open to that page alone."""

    files: dict[str, Reply]
    posts: dict[str, Callable[[bytes], Reply]]


class Experiment(Protocol):
    """What the operator's console needs of a `Session`."""

    def status(self) -> dict[str, Any]: ...

    def control(self, action: str, text: str = "") -> None: ...


class Site(Collector):
    """Figures are read when they are asked for, so cleaning pays nothing for them."""

    def __init__(self, monitor: Monitor, routes: Routes | None, experiment: Experiment | None) -> None:
        self._view: DisplayBuffer | None = None
        self._monitor = monitor
        self.experiment = experiment
        self._run = time.time()  # tells an open page that the service was restarted
        self._files = static_files(STATIC) | (routes.files if routes else {})
        self._files["/"] = self._files.pop("/index.html")
        self.posts = routes.posts if routes else {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(namespace="rtclean", registry=self._registry)

    def show(self, view: DisplayBuffer, scores: Scores | None) -> None:
        self._places = map_places(view.ch_names)
        self._scores = scores
        self._monitor = view.monitor
        self._view = view  # last, since requests are being answered meanwhile

    def get(self, path: str, query: str, may_control: bool) -> Reply:
        reply = self._monitor.contain("The dashboard", self._get, path, query, may_control)
        return reply or text(HTTPStatus.INTERNAL_SERVER_ERROR, "That failed. The service's log says why.")

    def collect(self) -> Iterator[Metric]:
        """Called by prometheus_client."""
        view = self._view
        flowing = view is not None and view.monitor.snapshot()["flowing"]
        yield _gauge("flowing", "1 if samples went out in the last 2 s", flowing)
        if view:
            yield from _metrics(view.monitor)

    def status(self) -> dict[str, Any]:
        """The monitor's snapshot, and what else the page draws. It has `places` once there is a signal."""
        view = self._view
        status = self._monitor.snapshot()
        status |= {
            "level": STATES[status["state"]],
            "now": time.time(),
            "run": self._run,
            "events": _without_repeats(status["events"])[-SHOWN_EVENTS:],
            "experiment": self.experiment.status() if self.experiment else None,
        }
        if not view:
            return status
        return status | {
            "places": self._places,
            "recent_markers": [(stamp, label[:40]) for stamp, label in view.markers()[-SHOWN_MARKERS:]],
            "scores": self._scores() if self._scores else None,
        }

    def _get(self, path: str, query: str, may_control: bool) -> Reply:
        since = re.fullmatch(r"since=([0-9]{1,18})", query)
        if path == "/page/signal" and self._view and since:
            return Reply(HTTPStatus.OK, "application/octet-stream", pack_signal(self._view, int(since[1])))
        if path == "/page/status":
            self._monitor.watched_at = time.monotonic()
            return as_json(self.status() | {"may_control": may_control})
        if path == "/metrics":
            return Reply(HTTPStatus.OK, METRICS_TYPE, generate_latest(self._registry))
        if path == "/healthz":
            return _health(self._monitor.snapshot())
        return self._files.get(path) or text(HTTPStatus.NOT_FOUND, "Not found.")


def _without_repeats(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each message once, at its latest time and with its count, so that no one trouble fills the list."""
    latest: dict[str, dict[str, Any]] = {}
    for event in events:
        before = latest.pop(event["message"], {"times": 0})
        latest[event["message"]] = event | {"times": before["times"] + 1}
    return list(latest.values())


def _health(status: Mapping[str, Any]) -> Reply:
    lines = []
    if status["healthy"]:
        lines.append("ok")
    if not status["flowing"]:
        lines.append("No samples are flowing.")
    if status["state"] not in ("cleaning", "uncleaned"):
        lines.append(f"{status['state']}: {status['message']}")
    return text(HTTPStatus.OK if status["healthy"] else HTTPStatus.SERVICE_UNAVAILABLE, "\n".join(lines))


def _metrics(monitor: Monitor) -> Iterator[Metric]:
    status = monitor.snapshot()
    about = {key: status[key] for key in ("name", "source", "method")}
    yield core.InfoMetricFamily("rtclean_stream", "The outlet, its source and the method", about)
    states = core.GaugeMetricFamily("rtclean_state", "1 for the service's state", labels=["state"])
    for state in STATES:
        states.add_metric([state], state == status["state"])
    yield states
    for key, meaning in COUNTERS.items():
        yield core.CounterMetricFamily(f"rtclean_{key}", meaning, status[key])
    buckets = [(floatToGoString(edge), count) for edge, count in monitor.latency.buckets()]
    meaning = "A sample's age when it is published"
    yield core.HistogramMetricFamily("rtclean_latency_seconds", meaning, buckets, monitor.latency.total)
    yield _gauge("delay_seconds", "The longest that the method holds a sample", status["delay_ms"] / 1000)
    if budget_ms := status["latency_budget_ms"]:
        yield _gauge("latency_budget_seconds", "The latency budget", budget_ms / 1000)
    yield _gauge("over_budget", "1 while the recent p99 is over the budget", status["over_budget"])
    yield _gauge("source_lost", "1 while the source is lost", status["state"] == "lost")
    yield _gauge("bypassed", "1 while cleaning is bypassed", status["output"] == "bypassed")
    yield _gauge("load_ratio", "Recent seconds of computing for each second of signal", status["load"])
    yield _gauge("samples_held", "Samples read and not yet published", status["samples_held"])
    yield _gauge("buffer_fill_ratio", "How full the ring buffer is", status["buffer_fill"])
    verdicts = [found["verdict"] for found in status["channels"].values()]
    electrodes = core.GaugeMetricFamily("rtclean_electrodes", "Electrodes by verdict", labels=["verdict"])
    for verdict in ADVICE:
        electrodes.add_metric([verdict], verdicts.count(verdict))
    yield electrodes
    yield _gauge("faulty_channels", "NaN, railed or flat channels", len(status["faulty_channels"]))


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return core.GaugeMetricFamily(f"rtclean_{name}", meaning, float(value))


def pack_signal(view: DisplayBuffer, since: int) -> bytes:
    """The samples from number `since` on, as little-endian arrays that the page uses as they are.

    float64: the next `since`, the number of rows, the rate of the rows, and then each row's stamp.
    float32: (rows, channels) before cleaning, and the same after.
    uint8: (rows, channels), the share removed from 0 to 254, or FAULTY.
    """
    recent = view.recent(since)
    step = max(1, int(view.sfreq // SHOWN_SFREQ))  # samples in a row
    rows, left_over = divmod(len(recent.timestamps), step)

    def grouped(x: np.ndarray) -> np.ndarray:
        return x[: rows * step].reshape(rows, step, *x.shape[1:])

    share = (grouped(recent.removed).max(axis=1) * (FAULTY - 1)).astype(np.uint8)
    share[grouped(recent.faulty).any(axis=1)] = FAULTY
    parts = (
        np.array([recent.end - left_over, rows, view.sfreq / step], "<f8"),
        grouped(recent.timestamps).mean(axis=1).astype("<f8"),
        grouped(recent.filtered).mean(axis=1).astype("<f4"),
        grouped(recent.cleaned).mean(axis=1).astype("<f4"),
        share,
    )
    return b"".join(part.tobytes() for part in parts)
