"""The consumer's side: how old samples are when they arrive, and what the process in between costs."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
import psutil
import pylsl
from pylsl.util import LostError

from rtclean.cli.bench.processes import Producer, Publisher, ServiceProcess, Shape, relay, subscribe
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.base import Lost, Unavailable
from rtclean.sources.drivers.lsl import LslDriver
from rtclean.timestamps.markers import UNIX_TIME

Row = dict[str, Any]  # one case's figures, as in the JSON report
Pull = tuple[float, np.ndarray]  # when a chunk arrived, and its timestamps

RELAY = "relay"
SETTLE_S = 0.4  # left out at the start
CONNECT_S = 0.8  # for the consumer to find the service and connect
SLACK_MS = 10.0  # a p99 this far beyond the chunk and the method's delay counts as late
SEARCH_S = 3.0
CLOCK_S = 1.0  # LSL needs this long to measure another computer's clock


def measure_relay(producer: Producer, seconds: float) -> Row:
    with closing(Publisher(relay, producer.name)) as child:
        inlet = subscribe(child.name, child.process.is_alive)
        if inlet is None:
            raise UserError("The relay found no stream. Does a firewall block LSL on this computer?")
        observed = _observe(producer, inlet, child.process.pid, seconds)
        del inlet  # before its outlet goes, or liblsl logs an error
    return summary_row(RELAY, producer.shape, observed, {})


def measure_service(
    producer: Producer,
    method: str,
    seconds: float,
    flags: Sequence[str] = (),
    on_ready: Callable[[], None] = lambda: None,
    setup_s: float = CONNECT_S,
) -> Row:
    """Runs `rtclean run` itself, with `flags`. Connecting and `on_ready` may take `setup_s` together."""
    duration = setup_s + SETTLE_S + seconds
    with closing(ServiceProcess(producer.name, duration, ["--method", method, *flags])) as service:
        inlet = service.subscribe()
        on_ready()
        observed = _observe(producer, inlet, service.process.pid, seconds)
        del inlet
        return summary_row(method, producer.shape, observed, service.report())


def summary_row(method: str, shape: Shape, observed: dict[str, Any], report: dict[str, Any]) -> Row:
    """From what the consumer `observed` and the service's own `report`, which is empty for the relay."""
    delay, bypassed = report.get("delay_ms", 0.0), report.get("samples_bypassed", 0)
    row = {"method": method, **shape._asdict(), "delay_ms": delay, **observed}
    row |= {"mean_ms": None, "bypassed": bypassed, "keeps_up": "no"}
    ages = observed["age_ms"]
    if not ages:
        return row
    chunk_ms = 1000 * (shape.chunk - 1) / shape.sfreq  # how long a chunk's first sample waits for its last
    means = report.get("mean_ms", {"held": 0.0, "compute": 0.0})
    held = max(0.0, means["held"] - chunk_ms / 2) if delay else 0.0
    parts = {"chunk": chunk_ms / 2, "delay": held, "compute": means["compute"]}
    parts["transport"] = max(0.0, ages["mean"] - sum(parts.values()))
    row["mean_ms"] = {part: round(ms, 3) for part, ms in parts.items()}
    if not (observed["dropped"] or bypassed):
        row["keeps_up"] = "yes" if ages["p99"] <= chunk_ms + delay + SLACK_MS else "late"
    return row


def measure_stream(name: str, seconds: float) -> dict[str, Any]:
    """The age of any running stream, by its own stamps, which are not corrected here."""
    pulls: list[Pull] = []
    with closing(LslDriver(name)) as source:
        deadline = time.monotonic() + SEARCH_S
        while source.stream is None:
            try:
                found = source.open()
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
        start = lsl.local_clock() + CLOCK_S
        with suppress(Lost):
            while lsl.local_clock() < start + seconds:
                chunk = source.read(0.2, 0.0)
                now = lsl.local_clock()
                if chunk and len(chunk.timestamps) and now >= start:
                    pulls.append((now, chunk.timestamps.copy()))
    if len(pulls) < 2:
        raise UserError(f"The stream {found.name} sent too little in {seconds:g} s to be measured.")
    timestamps, ages = _stamps_and_ages(pulls)
    in_unix_time = bool(timestamps[-1] > UNIX_TIME)
    if in_unix_time:
        ages += time.time() - lsl.local_clock()
    sizes = [len(pulled) for _, pulled in pulls]
    return {
        "name": found.name,
        "channels": len(found.channels),
        "sfreq": found.sfreq,
        "measured_sfreq": round(sum(sizes[1:]) / (pulls[-1][0] - pulls[0][0]), 2),
        "chunk": int(np.median(sizes)),
        "samples": len(timestamps),
        "unix_stamps": in_unix_time,
        "age_ms": _summarise(ages),
    }


def usage(pid: int | None) -> tuple[float, float]:
    """CPU seconds so far and resident MB, with any children: on Windows a venv's python is a launcher."""
    cpu_s = memory_mb = 0.0
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            cpu_s += sum(member.cpu_times()[:2])
            memory_mb += member.memory_info().rss / 1e6
    return cpu_s, memory_mb


def _observe(producer: Producer, inlet: pylsl.StreamInlet, pid: int | None, seconds: float) -> dict[str, Any]:
    _pull_for(inlet, SETTLE_S / 2)
    began = time.monotonic()
    cpu_before, _ = usage(pid)
    _pull_for(inlet, SETTLE_S / 2)  # discards what queued while the process was looked up
    timestamps, ages = _stamps_and_ages(_pull_for(inlet, seconds))
    cpu_after, memory_mb = usage(pid)
    return {
        "samples": len(timestamps),
        "age_ms": _summarise(ages - producer.lateness(timestamps)) if len(timestamps) else None,
        "dropped": int(np.maximum(np.diff(producer.numbers(timestamps)) - 1, 0).sum()),
        "cpu": round((cpu_after - cpu_before) / (time.monotonic() - began), 3) if memory_mb else None,
        "memory_mb": round(memory_mb) or None,
    }


def _pull_for(inlet: pylsl.StreamInlet, seconds: float) -> list[Pull]:
    """What arrives in this time, or until the stream closes."""
    pulls = []
    end = lsl.local_clock() + seconds
    with suppress(LostError):
        while (left := end - lsl.local_clock()) > 0:
            _, timestamps = inlet.pull_chunk(min(left, 0.2), min_samples=1, as_numpy=True)
            pulls.append((lsl.local_clock(), timestamps.copy()))
    return pulls


def _stamps_and_ages(pulls: list[Pull]) -> tuple[np.ndarray, np.ndarray]:
    timestamps = np.concatenate([np.empty(0), *(pulled for _, pulled in pulls)])
    arrivals = np.repeat([now for now, _ in pulls], [len(pulled) for _, pulled in pulls])
    return timestamps, arrivals - timestamps


def _summarise(ages: np.ndarray) -> dict[str, float]:
    """Seconds in, ms out. Jitter is the standard deviation."""
    figures = {f"p{percent}": np.percentile(ages, percent) for percent in (50, 95, 99)}
    figures |= {"max": ages.max(), "mean": ages.mean(), "jitter": ages.std()}
    return {name: round(1000 * float(seconds), 3) for name, seconds in figures.items()}
