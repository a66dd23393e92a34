"""The cleaning loop: ring buffer in, outlets out."""

from __future__ import annotations

from time import perf_counter
from typing import Protocol

import numpy as np
from pylsl import local_clock

from rtclean.acquisition.ring_buffer import Chunk, RingBuffer
from rtclean.cleaner import Cleaned, Cleaner
from rtclean.monitoring.monitor import Monitor
from rtclean.monitoring.stats import StatsCollector, Step
from rtclean.service.fallback import Bypass

LONGEST_STEP_S = 0.1  # of signal, so that a backlog is published piece by piece
SETTLE_EVERY_S = 0.1
STARTING_S = 0.5
BYPASS_MARKER, RESUME_MARKER = "rtclean:bypass", "rtclean:cleaning"


class Output(Protocol):
    def push(self, cleaned: Cleaned, timestamps: np.ndarray) -> float:
        """Publish, and return the time on the LSL clock at which the cleaned data had gone."""

    def mark(self, stamp: float, text: str) -> None: ...


class CleaningLoop:
    """Between a sample's arrival and its publication there is only the cleaning. The books are kept
    afterwards, for many steps at once."""

    def __init__(
        self,
        ring: RingBuffer,
        cleaner: Cleaner,
        sfreq: float,
        output: Output,
        ledger: StatsCollector,
        monitor: Monitor,
    ) -> None:
        self._ring, self._cleaner, self._output = ring, cleaner, output
        self._ledger, self._monitor = ledger, monitor
        self._fallback = Bypass(cleaner, sfreq, self._announce)
        self._most = max(1, round(LONGEST_STEP_S * sfreq))
        self._hold = round(cleaner.delay * sfreq)
        self._held = np.empty(0)  # stamps of the samples that the cleaner has not yet returned
        self._steps: list[Step] = []
        self._next_stamp = 0.0

    def run(self) -> None:
        """Clean until the ring is closed and empty, then publish what was held back."""
        ring, chunk = self._ring, None
        ready, settle_at = local_clock(), 0.0
        while not ring.finished:
            # Waking costs more than cleaning a few samples, so sleep until some output is due.
            due = 1 if self._fallback.bypassed else max(1, self._hold + 1 - len(self._held))
            backlog = len(ring) >= due
            if taken := ring.take(due, self._most, SETTLE_EVERY_S):
                chunk = taken
                self._next_stamp = self._held[0] if len(self._held) else chunk.timestamps[0]
                self._publish(chunk, self._fallback.step(chunk, backlog), ready)
            if perf_counter() >= settle_at or not taken:
                self._settle()
                settle_at = perf_counter() + SETTLE_EVERY_S
        if chunk:
            nothing = Chunk(chunk.data[:0], chunk.timestamps[:0], False)
            self._publish(nothing, self._fallback.finish(nothing), ready)
        self._settle()

    def _publish(self, chunk: Chunk, cleaned: Cleaned, ready: float) -> None:
        held, m = len(self._held), len(cleaned.data)
        timestamps = np.concatenate((self._held, chunk.timestamps)) if held else chunk.timestamps
        timestamps, self._held = timestamps[:m], timestamps[m:]
        sent = 0.0
        if m:
            sent = self._output.push(cleaned, timestamps)
            self._monitor.add_output(m)
        # Samples that waited for the service to start, for the source to return or for the last flush
        # say nothing about latency.
        last = not len(chunk.timestamps)
        untimed = held if last or chunk.after_gap else 0
        if m and sent < ready + STARTING_S:
            untimed = max(untimed, int((timestamps < ready).sum()))
        timings = {} if last else self._cleaner.timings
        self._steps.append(Step(chunk, cleaned, timestamps, sent, untimed, timings, self._fallback.bypassed))

    def _settle(self) -> None:
        steps, self._steps = self._steps, []
        monitor = self._monitor
        if steps:
            self._ledger.enter(steps)
        monitor.buffer_fill = len(self._ring) / self._ring.capacity
        monitor.buffer_fill_max = self._ring.fullest / self._ring.capacity
        if self._cleaner.mains != monitor.about["mains"]:
            monitor.about["mains"] = self._cleaner.mains
            monitor.say("mains", f"Mains hum found at {self._cleaner.mains} Hz; only that is notched now.")
        monitor.tick()

    def _announce(self, reason: str) -> None:
        self._monitor.bypassed = reason
        if reason:
            self._monitor.counts["bypasses"] += 1
            self._monitor.say("bypass", reason)
        else:
            self._monitor.say("recovered", "Cleaning again.")
        self._output.mark(float(self._next_stamp), BYPASS_MARKER if reason else RESUME_MARKER)
