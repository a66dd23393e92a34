"""What each path answers. Only /, /metrics and /healthz are public; the rest serve the page."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from rtclean.service.monitoring.display import DisplayBuffer
from rtclean.service.monitoring.electrodes import map_places
from rtclean.service.monitoring.monitor import STATES, Monitor
from rtclean.service.web.metrics import CONTENT_TYPE, Metrics

Scores = Callable[[], Mapping[str, Any]]

PROBES = ("/metrics", "/healthz")
STATIC = Path(__file__).with_name("static")
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
SHOWN_SFREQ = 250  # a faster stream is averaged down to between this and twice this
FAULTY = 255
SHOWN_EVENTS, SHOWN_MARKERS = 30, 40


class Reply(NamedTuple):
    status: HTTPStatus
    type: str
    body: bytes


def text(status: HTTPStatus, message: str) -> Reply:
    return Reply(status, "text/plain; charset=utf-8", f"{message}\n".encode(errors="replace"))


def static_files(folder: Path, route: str = "") -> dict[str, Reply]:
    """Read once, so that no request reaches the disk."""
    return {
        f"{route}/{path.relative_to(folder).as_posix()}": Reply(
            HTTPStatus.OK, f"{TYPES.get(path.suffix, 'text/plain')}; charset=utf-8", path.read_bytes()
        )
        for path in folder.rglob("*")
        if path.is_file()
    }


class Routes(Protocol):
    """A further page. Each of `posts` takes a request's body, and is open to that page alone."""

    files: dict[str, Reply]
    posts: dict[str, Callable[[bytes], Reply]]


class Site:
    def __init__(self, more: Routes | None = None) -> None:
        self._view: DisplayBuffer | None = None
        self._scores: Scores | None = None
        self._metrics, self._idle = Metrics(), Monitor()
        self._run = time.time()  # tells an open page that the service was restarted
        self._files = static_files(STATIC) | (more.files if more else {})
        self.posts = more.posts if more else {}
        self._files["/"] = self._files.pop("/index.html")

    def show(self, view: DisplayBuffer, scores: Scores | None) -> None:
        self._places = map_places(view.ch_names)
        self._scores, self._view, self._metrics.monitor = scores, view, view.monitor

    def get(self, path: str, query: str) -> Reply:
        monitor = self._view.monitor if self._view else self._idle
        reply = monitor.contain("The dashboard", self._get, path, query, monitor)
        return reply or text(HTTPStatus.INTERNAL_SERVER_ERROR, "That failed. The service's log says why.")

    def _get(self, path: str, query: str, monitor: Monitor) -> Reply:
        view = self._view
        if path == "/page/signal" and view and (since := re.fullmatch(r"since=([0-9]{1,18})", query)):
            return Reply(HTTPStatus.OK, "application/octet-stream", pack_signal(view, int(since[1])))
        if path == "/page/status":
            return Reply(HTTPStatus.OK, "application/json", json.dumps(self._status(monitor)).encode())
        if path == "/metrics":
            return Reply(HTTPStatus.OK, CONTENT_TYPE, self._metrics.render())
        if path == "/healthz":
            now = monitor.snapshot()
            lines = ["ok"] if now["healthy"] else [] if now["flowing"] else ["No samples are flowing."]
            lines += [f"{now['state']}: {now['message']}"] if now["state"] != "cleaning" else []
            return text(HTTPStatus.OK if now["healthy"] else HTTPStatus.SERVICE_UNAVAILABLE, "\n".join(lines))
        return self._files.get(path) or text(HTTPStatus.NOT_FOUND, "Not found.")

    def _status(self, monitor: Monitor) -> dict[str, Any]:
        view, status = self._view, monitor.snapshot()
        status["level"] = STATES[status["state"]]
        if not view or view.monitor is not monitor:
            return status
        monitor.watched_at = time.monotonic()
        return status | {
            "now": time.time(),
            "run": self._run,
            "places": self._places,
            "events": status["events"][-SHOWN_EVENTS:],
            "recent_markers": [(stamp, label[:40]) for stamp, label in view.markers()[-SHOWN_MARKERS:]],
            "scores": self._scores() if self._scores else None,
        }


def pack_signal(view: DisplayBuffer, since: int) -> bytes:
    """The samples from number `since` on, as little-endian arrays that the page uses as they are.

    float64: the next `since`, the number of rows, the rate of the rows, and then each row's stamp.
    float32: (rows, channels) before cleaning, and the same after.
    uint8: (rows, channels), the share removed from 0 to 254, or FAULTY.
    """
    recent, step = view.recent(since), max(1, int(view.sfreq // SHOWN_SFREQ))
    rows, left = divmod(len(recent.timestamps), step)

    def grouped(x: np.ndarray) -> np.ndarray:
        return x[: rows * step].reshape(rows, step, *x.shape[1:])

    share = (grouped(recent.removed).max(axis=1) * (FAULTY - 1)).astype(np.uint8)
    share[grouped(recent.faulty).any(axis=1)] = FAULTY
    parts = (
        np.array([recent.end - left, rows, view.sfreq / step], "<f8"),
        grouped(recent.timestamps).mean(axis=1).astype("<f8"),
        grouped(recent.filtered).mean(axis=1).astype("<f4"),
        grouped(recent.cleaned).mean(axis=1).astype("<f4"),
        share,
    )
    return b"".join(part.tobytes() for part in parts)
