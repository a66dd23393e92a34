"""The acquisition thread's work: from the feed into the ring buffer."""

from __future__ import annotations

import threading
import time

from rtclean.acquisition.ring_buffer import RingBuffer
from rtclean.acquisition.stream import InputStream
from rtclean.core.chunk import Chunk, Event
from rtclean.lsl import local_clock
from rtclean.monitoring.monitor import Monitor
from rtclean.service.outlets import Outlets

READ_S = 0.1
LAST_READS = 50  # bounds the reads that empty the source's queue at the end
SMALL_CHUNK_S, LONGEST_NAP_S, EARLY_S = 0.005, 0.02, 0.002


class Acquisition:
    def __init__(
        self, feed: InputStream, sfreq: float, ring: RingBuffer, outlets: Outlets, monitor: Monitor
    ) -> None:
        self._feed, self._ring, self._outlets, self._monitor = feed, ring, outlets, monitor
        self._sfreq = sfreq
        self._after_gap = self._ended = False

    def run(self, stopping: threading.Event) -> None:
        """Read until the source ends or `stopping` is set."""
        try:
            napped = False
            while not (self._ended or stopping.is_set()):
                block = self._feed.read(READ_S)
                n = self._take(block)
                # Never twice running: the feed judges the source's clock by the reads that were prompt.
                napped = (
                    not napped and 0 < n < SMALL_CHUNK_S * self._sfreq and self._nap(block.timestamps[-1])
                )
            for _ in range(LAST_READS):  # what has already arrived must not be left behind
                if self._ended or self._monitor.lost or not self._take(self._feed.read(0.0)):
                    break
        finally:
            self._ring.close()

    def _nap(self, newest: float) -> bool:
        """Let small chunks gather while they could not be published anyway, since each read costs CPU."""
        if (missing := self._ring.missing) < 3:
            return False
        due_in = missing / self._sfreq - max(0.0, local_clock() - newest)
        if due_in < 2 * EARLY_S:
            return False
        time.sleep(min(due_in - EARLY_S, LONGEST_NAP_S))
        return True

    def _take(self, block: Chunk) -> int:
        counts, n = self._monitor.counts, len(block.timestamps)
        for event in block.events:
            self._note(event)
        if n:
            counts["samples_in"] += n
            dropped = self._ring.put(block.data, block.timestamps, self._after_gap)
            self._after_gap = False
            self._outlets.record_raw(block.data, block.timestamps)
            if dropped:
                counts["samples_dropped"] += dropped
                message = (
                    f"The buffer is full: dropped the oldest samples, {counts['samples_dropped']} so far."
                )
                self._monitor.say("overflow", message, recurs=True)
        for stamp, text in block.markers:
            counts["markers"] += 1
            self._outlets.mark(stamp, text)
        return n

    def _note(self, event: Event) -> None:
        monitor, counts = self._monitor, self._monitor.counts
        match event.kind:
            case "gap":
                counts["gaps"] += 1
                counts["samples_missed"] += event.missed
                self._after_gap = True
            case "lost" | "mismatch":
                monitor.lost = event.message
            case "resumed":
                monitor.lost = ""
            case "reconnected":
                monitor.lost = ""
                counts["reconnects"] += 1
                self._after_gap = True
            case "ended":
                self._ended = True
        monitor.say(event.kind, event.message, recurs=event.kind == "gap")
