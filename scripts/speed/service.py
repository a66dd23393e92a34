"""Measures the live service against its targets, over real LSL. Leave the computer otherwise idle.

    python -m scripts.speed.service [relay] [delays] [cpu] [dashboard] [memory] [--scale 1]

Prints Markdown, and exits with 1 if a target is missed. `dashboard` needs playwright and Chromium.
"""

import argparse
import socket
import sys
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import cycle

import numpy as np

from rtclean.cli.bench.measure import SLACK_MS, measure_relay, measure_service, usage
from rtclean.cli.bench.processes import APPEAR_S, Producer, ServiceProcess, Shape, unique_name
from rtclean.methods import DEFAULT_METHOD
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import SimulatedSubject
from scripts.browser import launch_chromium

SMALL = Shape(channels=16, sfreq=256, chunk=1)
METHODS = (DEFAULT_METHOD, "cnn-lstm", "lms", "regression")  # rls is measured beside the relay
HOUR_S = 3600
MAX_GROWTH_MB, MAX_MEMORY_MB = 5.0, 400.0

Row = tuple[str, str, str, bool]  # what, measured, target, met


def on_time(row: dict) -> Row:
    chunk_ms = 1000 * (row["chunk"] - 1) / row["sfreq"]
    age = row["age_ms"]
    limit = chunk_ms + row["delay_ms"] + SLACK_MS
    measured = f"{age['p99']:.1f} ms (median {age['p50']:.1f}; stated delay {row['delay_ms']:.1f})"
    return f"p99 age, `{row['method']}`", measured, f"≤ {limit:.1f} ms", row["keeps_up"] == "yes"


def relay(scale: float) -> Iterator[Row]:
    """The relay is measured before and after, since a computer's speed wanders."""
    with closing(Producer(SMALL)) as producer:
        before = measure_relay(producer, 3 * scale)
        rls = measure_service(producer, "rls", 8 * scale)
        after = measure_relay(producer, 3 * scale)
    bare = (before["age_ms"]["p50"] + after["age_ms"]["p50"]) / 2
    ours = rls["age_ms"]["p50"]
    measured = f"{ours:.2f} ms, {ours / bare:.2f} × the relay's {bare:.2f} ms"
    yield "Median age, `rls`", measured, "≤ 2 ×", ours <= 2 * bare
    yield on_time(rls)


def delays(scale: float) -> Iterator[Row]:
    with closing(Producer(SMALL)) as producer:
        for method in METHODS:
            yield on_time(measure_service(producer, method, 6 * scale))


def cpu(scale: float) -> Iterator[Row]:
    for chunk in (1, 8):
        with closing(Producer(Shape(64, 1000, chunk))) as producer:
            row = measure_service(producer, DEFAULT_METHOD, 6 * scale)
        what = f"CPU, `{DEFAULT_METHOD}`, 64 channels, 1000 Hz, chunks of {chunk}"
        met = row["cpu"] < 0.20 and not (row["dropped"] or row["bypassed"])
        yield what, f"{row['cpu']:.0%} of a core ({row['memory_mb']} MB)", "< 20%", met
        yield on_time(row)


def dashboard(scale: float) -> Iterator[Row]:
    from playwright.sync_api import sync_playwright

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def show() -> None:
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#traces canvas")

    with closing(Producer(SMALL)) as producer, sync_playwright() as playwright:
        measure = partial(measure_service, producer, DEFAULT_METHOD, 10 * scale, ["--dashboard", str(port)])
        closed = measure()["age_ms"]["p99"]
        page = launch_chromium(playwright).new_page()
        shown = measure(show, setup_s=3.0)["age_ms"]["p99"]
    measured = f"{shown - closed:+.1f} ms ({closed:.1f} to {shown:.1f})"
    yield f"p99 age with the dashboard open, `{DEFAULT_METHOD}`", measured, "≤ +2 ms", shown - closed <= 2


def memory(scale: float) -> Iterator[Row]:
    """The signal is sent as fast as the service takes it, with at most 4 s on the way."""
    sfreq = int(SMALL.sfreq)
    person = SimulatedSubject(sfreq, 8, SMALL.refs)
    source = unique_name()
    seconds = person.take(60 * sfreq).data.reshape(60, sfreq, -1)
    outlet = lsl.signal_outlet(source, lsl.PLAY, sfreq, person.channels)
    length = round(HOUR_S * scale)
    sizes = []
    received = 0
    with closing(ServiceProcess(source, HOUR_S, ["--keep-stamps", "--stall", "60"])) as service:
        inlet = service.subscribe()
        began = lsl.local_clock()
        for second, data in zip(range(length), cycle(seconds)):
            outlet.push_chunk(data, (began + second + np.arange(sfreq) / sfreq).tolist())
            if second >= 4:
                received += len(inlet.pull_chunk(APPEAR_S, sfreq, as_numpy=True)[1])
            if second % max(1, length // 100) == 0:
                sizes.append(usage(service.process.pid)[1])
        del inlet
    tenths = np.array_split(sizes, 10)
    early, late = np.median(tenths[1]), np.median(tenths[-1])
    measured = f"{early:.1f} MB in the second tenth, {late:.1f} MB in the last, peak {max(sizes):.0f} MB"
    met = received == (length - 4) * sfreq and late - early <= MAX_GROWTH_MB and max(sizes) <= MAX_MEMORY_MB
    what = f"Memory over {length / 60:.0f} minutes of signal, `{DEFAULT_METHOD}`, 8 channels"
    yield what, measured, f"≤ {MAX_MEMORY_MB:g} MB, flat", met


PARTS = {part.__name__: part for part in (relay, delays, cpu, dashboard, memory)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all unless named")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every length of time")
    args = parser.parse_args()
    if strange := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(strange)}")
    missed = 0
    print("| What | Measured | Target | Met |\n|---|---|---|---|")
    for name in args.parts or PARTS:
        for what, measured, target, met in PARTS[name](args.scale):
            print(f"| {what} | {measured} | {target} | {'yes' if met else 'no'} |", flush=True)
            missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
