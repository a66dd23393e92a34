"""Book-keeping for samples that have already gone out."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtclean.chunk import Chunk
from rtclean.cleaner import Cleaned, Cleaner
from rtclean.service.monitoring.display import DisplayBuffer
from rtclean.service.monitoring.electrodes import ElectrodeCheck, cap_advice
from rtclean.service.monitoring.monitor import Monitor
from rtclean.sources.ring_buffer import RingBuffer
from rtclean.sources.stream import InputInfo

STARTING_S = 0.5
OLDEST_S = 1000.0  # a stamp further than this from its publication says nothing about latency


class StatsCollector:
    """The cleaning thread only queues its steps. `update`, on any one thread, enters many at once."""

    def __init__(self, monitor: Monitor, view: DisplayBuffer, refs: Sequence[str]) -> None:
        self.monitor, self.view, self._names = monitor, view, [*view.ch_names, *refs]
        self._steps: deque[tuple[Any, ...]] = deque()
        self._queued = self._entered = 0  # samples

    def begin(self, info: InputInfo, ring: RingBuffer, now: float) -> None:
        self._check = ElectrodeCheck(info.sfreq, info.ch_names, self._names[len(self.view.ch_names) :])
        self._judged = 0
        self._ring, self._began, self._mains = ring, now, self.monitor.about["mains"]
        self.monitor.about["buffer_s"] = round(ring.capacity / self.view.sfreq, 3)

    def add(
        self, raw: Chunk, timestamps: np.ndarray, out: Cleaned, cleaner: Cleaner, sent: float, untimed: int
    ) -> None:
        """One step: `raw` went in, and `out` was published at `sent`. Its first `untimed` are not timed."""
        if self._queued - self._entered > 2 * self._ring.capacity:
            raise TimeoutError("it is too far behind")
        self._queued, self._mains = self._queued + len(raw.timestamps), cleaner.mains
        times = sent, self._ring.awaited, sum(cleaner.timings.values()), untimed
        self._steps.append((raw.data, timestamps, out, cleaner.faulty_refs, cleaner.timings, times))

    def update(self) -> None:
        monitor, ring = self.monitor, self._ring
        monitor.buffer_fill, monitor.buffer_fill_max = len(ring) / ring.capacity, ring.fullest / ring.capacity
        if self._mains and self._mains != monitor.about["mains"]:
            monitor.about["mains"] = self._mains
            monitor.log("mains", f"Mains hum found at {self._mains} Hz; only that is notched now.")
        if steps := [self._steps.popleft() for _ in range(len(self._steps))]:
            raws, stamps, outs, faulty_refs, timings, times = zip(*steps, strict=True)
            self._entered += (taken := sum(map(len, raws)))
            monitor.add_work(timings, taken / self.view.sfreq)
            timestamps = self._time(stamps, times)
            data, filtered, removed, faulty = map(np.concatenate, zip(*outs, strict=True))
            either = np.hstack((faulty, np.concatenate(faulty_refs)))
            monitor.add_faults(self._names, either, self._entered / self.view.sfreq)
            self.view.add(timestamps, filtered, data, removed, faulty)
            self._check.add(np.concatenate(raws))
        if self._check.seconds != self._judged and (verdicts := self._check.verdicts):
            self._judged = self._check.seconds
            monitor.set_electrodes({name: e.as_json() for name, e in verdicts.items()}, cap_advice(verdicts))
        monitor.tick()

    def _time(self, stamps: Sequence[np.ndarray], times: Sequence[tuple[float, ...]]) -> np.ndarray:
        """Enter the samples' ages, and return timestamps that can be drawn."""
        sizes, timestamps = [len(part) for part in stamps], np.concatenate(stamps)
        sent, awaited, computing, untimed = np.repeat(times, sizes, axis=0).T
        place = np.arange(len(timestamps)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        sound = np.abs(sent - timestamps) < OLDEST_S
        if not sound.all():
            self.monitor.counts["wild_stamps"] += int((~sound).sum())
            message = "The source sends stamps that are wild or not numbers, and they go out as they came."
            self.monitor.log("warning", message, recurs=True)
        # Samples that waited for the service to start say nothing about latency either.
        early = (timestamps < self._began) & (sent < self._began + STARTING_S)
        timed = sound & (place >= untimed) & ~early & (np.abs(sent - awaited) < OLDEST_S)
        stamped = timestamps[timed]
        self.monitor.add_ages(sent[timed] - stamped, awaited[timed] - stamped, computing[timed])
        return np.where(sound, timestamps, sent)
