"""The consumer's side: how old samples are when they arrive."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import numpy as np
import pylsl
from pylsl.util import LostError

from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.base import Lost, Unavailable
from rtclean.sources.drivers.lsl import LslDriver
from rtclean.timestamps.markers import UNIX_TIME

APPEAR_S = 120.0  # a slow computer may need this long to start the service
SEARCH_S = 3.0
CLOCK_S = 1.0  # LSL needs this long to measure another computer's clock


def subscribe(name: str, alive: Callable[[], bool]) -> pylsl.StreamInlet | None:
    """An open inlet for a stream of the bench's own; None if its process ends first."""
    deadline = time.monotonic() + APPEAR_S
    while alive() and time.monotonic() < deadline:
        if found := pylsl.resolve_byprop("name", name, timeout=1.0):
            inlet = pylsl.StreamInlet(found[0], max_buflen=lsl.BUFFER_S, recover=False)
            with suppress(LostError):
                inlet.open_stream(APPEAR_S)
                return inlet
    return None


def listen(inlet: pylsl.StreamInlet, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The stamps and the ages of what arrives in this time, or until the stream closes."""
    pulls = []
    end = lsl.local_clock() + seconds
    with suppress(LostError):
        while (left := end - lsl.local_clock()) > 0:
            _, timestamps = inlet.pull_chunk(min(left, 0.2), min_samples=1, as_numpy=True)
            pulls.append((lsl.local_clock(), timestamps.copy()))
    return _ages(pulls)


def summarise(ages: np.ndarray) -> dict[str, float]:
    """Seconds in, ms out. Jitter is the standard deviation."""
    figures = (*np.percentile(ages, [50, 95, 99, 100]), ages.mean(), ages.std())
    names = ("p50", "p95", "p99", "max", "mean", "jitter")
    return {name: round(1000 * float(value), 3) for name, value in zip(names, figures, strict=True)}


def measure_stream(name: str, seconds: float) -> dict[str, Any]:
    """The age of any running stream, by its own stamps, which are never mended here."""
    with closing(LslDriver(name)) as source:
        deadline = time.monotonic() + SEARCH_S
        while source.stream is None:
            try:
                found = source.open()
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
        pulls = []
        start = lsl.local_clock() + CLOCK_S
        with suppress(Lost):
            while lsl.local_clock() < start + seconds:
                chunk = source.read(0.2, 0.0)
                if chunk and len(chunk.timestamps) and (now := lsl.local_clock()) >= start:
                    pulls.append((now, chunk.timestamps.copy()))
    timestamps, ages = _ages(pulls)
    if len(pulls) < 2:
        raise UserError(f"The stream {found.name} sent too little in {seconds:g} s to be measured.")
    unix = bool(timestamps[-1] > UNIX_TIME)
    if unix:
        ages += time.time() - lsl.local_clock()
    return {
        "name": found.name,
        "channels": len(found.channels),
        "sfreq": found.sfreq,
        "measured_sfreq": round((len(timestamps) - len(pulls[0][1])) / (pulls[-1][0] - pulls[0][0]), 2),
        "chunk": int(np.median([len(pulled) for _, pulled in pulls])),
        "samples": len(timestamps),
        "unix_stamps": unix,
        "age_ms": summarise(ages),
    }


def _ages(pulls: list[tuple[float, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    timestamps = np.concatenate([np.empty(0), *(pulled for _, pulled in pulls)])
    return timestamps, np.repeat([now for now, _ in pulls], [len(pulled) for _, pulled in pulls]) - timestamps
