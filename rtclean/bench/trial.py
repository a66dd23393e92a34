"""Measures one method on one shape of stream."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import psutil
import pylsl

from rtclean.bench.ages import listen, subscribe, summarise
from rtclean.bench.peers import Producer, Relay
from rtclean.errors import UserError
from rtclean.sources.person import QUIET_S, Person

RELAY = "relay"
SETTLE_S = 0.4  # left out at the start
SPARE_S = 0.8  # for the consumer to find the service and connect
SIGNAL_S, SIGNAL_VALUES = 12.0, 8_000_000  # the producer repeats this much
SLACK_MS = 10.0  # beyond the chunk and the method's delay, p99 counts as late


@dataclass(frozen=True)
class Shape:
    channels: int  # EEG, beside the references
    sfreq: float
    chunk: int
    refs: int = 5


@dataclass(frozen=True)
class Rig:
    """A producer that is sending."""

    name: str
    shape: Shape
    producer: Producer


def unique_name() -> str:
    return f"bench-{uuid.uuid4().hex[:8]}"


@contextmanager
def producing(shape: Shape, name: str | None = None) -> Iterator[Rig]:
    """The simulated person, clenches and blinks included, as an LSL stream from another process."""
    person, name = Person(shape.sfreq, shape.channels, shape.refs), name or unique_name()
    person.take(round((QUIET_S - 1) * shape.sfreq))
    length = min(round(SIGNAL_S * shape.sfreq), SIGNAL_VALUES // len(person.channels))
    data = person.take(max(length, shape.chunk)).data
    with closing(Producer(name, data, person.channels, shape.sfreq, shape.chunk)) as producer:
        yield Rig(name, shape, producer)


def measure_relay(rig: Rig, seconds: float) -> dict[str, Any]:
    name = unique_name()
    with closing(Relay(rig.name, name)) as relay:
        inlet = subscribe(name, relay.process.is_alive)
        if inlet is None:
            raise UserError("The relay found no stream. Does a firewall block LSL on this computer?")
        heard = _observe(rig, inlet, relay.process.pid, seconds)
        del inlet
    return _row(RELAY, rig.shape, heard, {})


def measure_service(
    rig: Rig,
    method: str,
    seconds: float,
    flags: Sequence[str] = (),
    on_ready: Callable[[], None] = lambda: None,
    spare: float = SPARE_S,
) -> dict[str, Any]:
    """Runs `rtclean run` itself, with `flags`. `on_ready` may take `spare` seconds beforehand."""
    name = unique_name()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
        report = Path(folder, "report.json")
        command = [sys.executable, "-m", "rtclean", "run", f"lsl:{rig.name}", "--method", method, *flags]
        # It stops by itself: Windows has no gentle signal, and a killed bench leaves nothing running.
        command += ["--name", name, "--report", str(report), "--duration", str(spare + SETTLE_S + seconds)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as service:
            try:
                if inlet := subscribe(name, lambda: service.poll() is None):
                    on_ready()
                    heard = _observe(rig, inlet, service.pid, seconds)
                    del inlet
                    service.wait()
            finally:
                service.kill()
        if not report.exists():
            errors.seek(0)
            last = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise UserError(f"The service did not run {method}: {last.removeprefix('rtclean: ')}")
        return _row(method, rig.shape, heard, json.loads(report.read_text(encoding="utf-8")))


def usage(pid: int | None) -> tuple[float, float]:
    """CPU seconds so far and resident MB, with any children: on Windows a venv's python is a launcher."""
    cpu = memory = 0.0
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            cpu += sum(member.cpu_times()[:2])
            memory += member.memory_info().rss / 1e6
    return cpu, memory


def _observe(rig: Rig, inlet: pylsl.StreamInlet, pid: int | None, seconds: float) -> dict[str, Any]:
    listen(inlet, SETTLE_S / 2)
    began, (cpu_before, _) = monotonic(), usage(pid)
    listen(inlet, SETTLE_S / 2)  # what arrived while the process was looked up
    stamps, ages = listen(inlet, seconds)
    cpu, memory = usage(pid)
    numbers = rig.producer.numbers(stamps)
    return {
        "samples": len(stamps),
        "age_ms": summarise(ages - rig.producer.lateness(stamps)) if len(stamps) else None,
        "dropped": int(np.maximum(np.diff(numbers) - 1, 0).sum()),
        "cpu": round((cpu - cpu_before) / (monotonic() - began), 3) if memory else None,
        "memory_mb": round(memory) or None,
    }


def _row(method: str, shape: Shape, heard: dict[str, Any], report: dict[str, Any]) -> dict[str, Any]:
    age, delay, bypassed = heard["age_ms"], report.get("delay_ms", 0.0), report.get("samples_bypassed", 0)
    longest_wait = 1000 * (shape.chunk - 1) / shape.sfreq  # of a chunk's first sample for its last
    split, verdict = None, "no"
    if age:
        means = report.get("mean_ms", {"held": 0.0, "compute": 0.0})
        held = max(0.0, means["held"] - longest_wait / 2) if delay else 0.0
        split = {"chunk": longest_wait / 2, "delay": held, "compute": means["compute"]}
        split["transport"] = max(0.0, age["mean"] - sum(split.values()))
        split = {part: round(value, 3) for part, value in split.items()}
        if not (heard["dropped"] or bypassed):
            verdict = "yes" if age["p99"] <= longest_wait + delay + SLACK_MS else "late"
    return {
        "method": method,
        **vars(shape),
        "delay_ms": delay,
        **heard,
        "mean_ms": split,
        "bypassed": bypassed,
        "keeps_up": verdict,
    }
