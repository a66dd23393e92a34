"""Measures one method on one shape of stream."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from time import monotonic
from typing import Any

import numpy as np
import pylsl

from rtclean.cli.bench.latency import listen, subscribe, summarise
from rtclean.cli.bench.peers import Producer, Relay, Shape
from rtclean.cli.bench.running import Running, unique_name, usage
from rtclean.errors import UserError
from rtclean.sources.simulation.subject import QUIET_S, SimulatedSubject

RELAY = "relay"
SETTLE_S = 0.4  # left out at the start
SPARE_S = 0.8  # for the consumer to find the service and connect
SIGNAL_S, SIGNAL_VALUES = 12.0, 8_000_000  # the producer repeats this much
SLACK_MS = 10.0  # beyond the chunk and the method's delay, p99 counts as late


def producing(shape: Shape, name: str | None = None) -> AbstractContextManager[Producer]:
    """The simulated person, clenches and blinks included, as an LSL stream from another process."""
    person, name = SimulatedSubject(shape.sfreq, shape.channels, shape.refs), name or unique_name()
    person.take(round((QUIET_S - 1) * shape.sfreq))
    length = min(round(SIGNAL_S * shape.sfreq), SIGNAL_VALUES // len(person.channels))
    data = person.take(max(length, shape.chunk)).data
    return closing(Producer(name, data, person.channels, shape))


def measure_relay(producer: Producer, seconds: float) -> dict[str, Any]:
    name = unique_name()
    with closing(Relay(producer.name, name)) as relay:
        inlet = subscribe(name, relay.process.is_alive)
        if inlet is None:
            raise UserError("The relay found no stream. Does a firewall block LSL on this computer?")
        heard = _observe(producer, inlet, relay.process.pid, seconds)
        del inlet
    return summary_row(RELAY, producer.shape, heard, {})


def measure_service(
    producer: Producer,
    method: str,
    seconds: float,
    flags: Sequence[str] = (),
    on_ready: Callable[[], None] = lambda: None,
    spare: float = SPARE_S,
) -> dict[str, Any]:
    """Runs `rtclean run` itself, with `flags`. `on_ready` may take `spare` seconds beforehand."""
    with Running(producer.name, spare + SETTLE_S + seconds, ["--method", method, *flags]) as service:
        inlet = service.subscribe()
        on_ready()
        heard = _observe(producer, inlet, service.pid, seconds)
        del inlet
        return summary_row(method, producer.shape, heard, service.report())


def _observe(producer: Producer, inlet: pylsl.StreamInlet, pid: int | None, seconds: float) -> dict[str, Any]:
    listen(inlet, SETTLE_S / 2)
    began, (cpu_before, _) = monotonic(), usage(pid)
    listen(inlet, SETTLE_S / 2)  # what arrived while the process was looked up
    timestamps, ages = listen(inlet, seconds)
    cpu, memory = usage(pid)
    numbers = producer.numbers(timestamps)
    return {
        "samples": len(timestamps),
        "age_ms": summarise(ages - producer.lateness(timestamps)) if len(timestamps) else None,
        "dropped": int(np.maximum(np.diff(numbers) - 1, 0).sum()),
        "cpu": round((cpu - cpu_before) / (monotonic() - began), 3) if memory else None,
        "memory_mb": round(memory) or None,
    }


def summary_row(method: str, shape: Shape, heard: dict[str, Any], report: dict[str, Any]) -> dict[str, Any]:
    """One case's figures, from what the consumer `heard` and the service's own `report`."""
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
        **shape._asdict(),
        "delay_ms": delay,
        **heard,
        "mean_ms": split,
        "bypassed": bypassed,
        "keeps_up": verdict,
    }
