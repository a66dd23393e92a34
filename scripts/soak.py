"""Runs the service for a long time, with an amplifier that is killed and a consumer that is frozen.

    python scripts/soak.py [--minutes 10] [--restarts 4] [--channels 64] [--sfreq 1000] [--method M]

Prints Markdown. Exits with 1 if a sample was lost or not cleaned while the amplifier was connected, or if
memory grew.
"""

from __future__ import annotations

import argparse
import math
import sys
from contextlib import ExitStack, closing

import numpy as np
import psutil

from rtclean.bench.latency import listen, subscribe
from rtclean.bench.peers import Producer, Relay
from rtclean.bench.running import Running, unique_name, usage
from rtclean.bench.trial import Shape, producing
from rtclean.lsl import local_clock
from rtclean.stages import DEFAULT_METHOD

CHUNK, AWAY_S = 4, 2.0
FLAT_MB, MOST_MB = 5.0, 400.0


class Soak:
    """Afterwards it holds each amplifier's life, the stamps that a consumer heard, and memory by second."""

    def __init__(self, shape: Shape, method: str, seconds: float, restarts: int) -> None:
        self.producers: list[Producer] = []
        self.kills: list[float] = []
        self.timestamps: list[np.ndarray] = []
        self.memory: list[float] = []
        source = unique_name()
        with ExitStack() as stack, ExitStack() as amplifier:
            self.producers.append(amplifier.enter_context(producing(shape, source)))
            self._service = stack.enter_context(Running(source, seconds, ["--method", method]))
            self._inlet, began = self._service.subscribe(), local_clock()
            # Frozen once it has connected, so that its socket fills, and then the outlet's queue for it.
            frozen = stack.enter_context(closing(Relay(self._service.name, copy := unique_name())))
            subscribe(copy, frozen.process.is_alive)
            psutil.Process(frozen.process.pid).suspend()
            for life in range(1, restarts + 1):
                self._watch(began + seconds * life / (restarts + 1))
                self.kills.append(local_clock())
                amplifier.close()
                self._watch(local_clock() + AWAY_S)
                self.producers.append(amplifier.enter_context(producing(shape, source)))
            self._watch(began + seconds - 3)
            self.timestamps.append(listen(self._inlet, 30)[0])  # until the outlet closes
            self.report = self._service.report()

    def _watch(self, until: float) -> None:
        while (left := until - local_clock()) > 0 and self._service.alive():
            self.timestamps.append(listen(self._inlet, min(left, 1.0))[0])
            self.memory.append(usage(self._service.pid)[1])

    def lives(self) -> list[np.ndarray]:
        """The stamps that came from each amplifier."""
        timestamps = np.concatenate(self.timestamps)
        return np.split(timestamps, timestamps.searchsorted([p.began - 1e-6 for p in self.producers[1:]]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for flag, default in (("minutes", 10.0), ("restarts", 4), ("channels", 64), ("sfreq", 1000.0)):
        parser.add_argument(f"--{flag}", type=type(default), default=default)
    parser.add_argument("--method", default=DEFAULT_METHOD)
    args = parser.parse_args()
    soak = Soak(Shape(args.channels, args.sfreq, CHUNK), args.method, 60 * args.minutes, args.restarts)

    report, lives = soak.report, soak.lives()
    if not all(map(len, lives)):
        sys.exit(f"Nothing came from some of the amplifiers: {[len(life) for life in lives]} samples.")
    pairs = list(zip(soak.producers, lives, strict=True))
    astray = sum(int(abs(np.diff(producer.numbers(life)) - 1).sum()) for producer, life in pairs)
    lost = astray + report["samples_in"] - report["samples_out"]
    back = max((life[0] - producer.began for producer, life in pairs[1:]), default=math.nan)
    tail = max((kill - life[-1] for kill, life in zip(soak.kills, lives, strict=False)), default=math.nan)
    # By the third tenth, the outlet's queue for the frozen consumer is full.
    tenths = [np.median(part) for part in np.array_split(soak.memory, 10)]
    ages = report["latency_ms"]
    rows = {
        "Samples in, and out": f"{report['samples_in']:,} and {report['samples_out']:,}",
        "Lost, repeated or out of order while connected": lost,
        "Sent without cleaning": report["samples_bypassed"],
        "Restarts, and reconnections": f"{args.restarts} and {report['reconnects']}",
        "From the last sample received to a kill, at most": f"{1000 * tail:.0f} ms",
        "From a restart to the first sample received, at most": f"{back:.2f} s",
        "Age when published: p50, p99, max": f"{ages['p50']:.1f}, {ages['p99']:.1f}, {ages['max']:.1f} ms",
        "Memory at 25%, at 95%, peak": f"{tenths[2]:.1f}, {tenths[9]:.1f}, {max(soak.memory):.1f} MB",
    }
    print(f"| `{args.method}`, {args.channels} channels, {args.sfreq:g} Hz, {args.minutes:g} minutes | |")
    print("|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")
    whole = not lost and not report["samples_bypassed"] and report["reconnects"] == args.restarts
    return 0 if whole and tenths[9] - tenths[2] <= FLAT_MB and max(soak.memory) <= MOST_MB else 1


if __name__ == "__main__":
    sys.exit(main())
