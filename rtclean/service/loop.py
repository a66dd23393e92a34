"""The path of a sample through the service: input -> ring buffer -> Cleaner -> outlets."""

import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rtclean.chunk import Chunk
from rtclean.cleaner import Cleaned, Cleaner
from rtclean.service.monitoring.stats import StatsCollector
from rtclean.service.outlets import Outlets
from rtclean.service.recorder import CLEAN, MARKERS, RAW, Recorder
from rtclean.service.watchdog import Abandoned, Watchdog
from rtclean.sources.lsl import local_clock
from rtclean.sources.ring_buffer import RingBuffer
from rtclean.sources.stream import InputInfo, InputStream

RING_S, SHORTEST_RING_S = 30.0, 2.0
RING_VALUES = 2_000_000  # samples times channels: very large streams get fewer seconds
TURN_S = 0.1  # the longest wait for samples, and the most signal in one step
LAST_READS = 50  # bounds the reads that empty the source's queue at the end
BEHIND_S = 0.5  # how far cleaning may fall behind by its own slowness
TELLING_S = 0.05  # of signal; a shorter step's time is mostly overhead
FIRST_REST_S, LONGEST_REST_S = 1.0, 16.0  # of signal, before cleaning is tried again
FORGIVEN_S = 30.0  # of good cleaning, after which the rest is short again
NO_REFS_S = 0.25  # a shorter fault in every reference is bridged
DOUBTFUL = 0.5  # the least that the quality stream reads while a stage is in doubt


class Loop:
    """One thread repeats `acquire` and another `clean`; a simulation may call both in turn.

    Between a sample's arrival and its publication there is only the cleaning. Whenever the stages
    raise, hang or fall behind, they are bypassed for a while and the prefiltered signal goes out.
    """

    def __init__(
        self,
        stream: InputStream,
        info: InputInfo,
        cleaner: Cleaner,
        outlets: Outlets,
        stats: StatsCollector,
        recorder: Recorder | None = None,
        clock: Callable[[], float] = local_clock,
    ) -> None:
        self._stream, self._cleaner, self._outlets, self._recorder = stream, cleaner, outlets, recorder
        self._stats, self._monitor, self._clock, self._sfreq = stats, stats.monitor, clock, info.sfreq
        width = len(info.ch_names)
        seconds = max(SHORTEST_RING_S, min(RING_S, RING_VALUES / width / info.sfreq))
        self.ring = RingBuffer(round(seconds * info.sfreq), width)
        self.watchdog = cleaner.watchdog = Watchdog()
        self.ended = False  # the source has no more
        self._most, self._hold = max(1, round(TURN_S * info.sfreq)), round(cleaner.delay * info.sfreq)
        self._taken = self._nothing = Chunk(np.empty((0, width)), np.empty(0))  # the input of this step
        self._held = np.empty(0)  # timestamps of the samples that the cleaner has not yet returned
        self._untimed = 0  # how many of them waited through a gap or for the end, which is not latency
        self._backlog = False  # the next step's samples were waiting when the last one ended
        self._failure = ""  # why the stages were bypassed, until they clean again
        self._signal = self._retry_at = self._behind = self._without_refs = 0.0  # seconds
        self._rest, self._marked, self._sent = FIRST_REST_S, "cleaning", clock()
        stats.begin(info, self.ring, self._sent)

    def run_acquisition(self, stopping: threading.Event) -> None:
        """Read until the source ends or `stopping` is set."""
        try:
            while not (self.ended or stopping.is_set()):
                self.watchdog.beat("acquisition")
                self.acquire(TURN_S)
            self._read_what_has_come()
            self._stream.drain()
            self._read_what_has_come()
        finally:
            self.ring.close()

    def run_cleaning(self, after_hang: bool = False) -> None:
        """Clean until the ring is closed and empty. `after_hang` takes over from an abandoned thread."""
        with suppress(Abandoned):
            if after_hang:
                self._publish(self._bypass("does not answer"))
            while not self.ring.finished:
                self.watchdog.beat("cleaning")
                self.clean(TURN_S)
            self.finish()

    def acquire(self, timeout: float) -> int:
        """One read, into the ring. Returns the number of samples."""
        chunk, monitor = self._stream.read(timeout), self._monitor
        monitor.counts["samples_in"] += len(chunk.timestamps)
        if dropped := self.ring.put(chunk):
            monitor.drop(dropped, "The buffer is full: dropped the oldest samples")
        self._record(RAW, chunk)
        for stamp, text in chunk.markers:
            monitor.counts["markers"] += 1
            self.mark(stamp, text)
        for event in chunk.events:
            self.ended |= event.kind == "ended"
            monitor.contain("Monitoring", monitor.add_event, event)
        return len(chunk.timestamps)

    def clean(self, timeout: float) -> bool:
        """One step, from the ring to the outlets. False if there was nothing to take."""
        # Waking costs more than cleaning a few samples, so sleep until some output is due.
        due = 1 if self._resting else max(1, self._hold + 1 - len(self._held))
        if (chunk := self.ring.take(due, self._most, timeout)) is None:
            return False
        began = self._sent if self._backlog else self._clock()  # with a backlog, all the time was work
        if chunk.events:
            self._untimed = len(self._held)
        self._taken, length = chunk, len(chunk.timestamps) / self._sfreq
        self._held = np.concatenate((self._held, chunk.timestamps)) if len(self._held) else chunk.timestamps
        self._signal += length
        try:
            cleaned = self._cleaner.step(chunk.data, bypass=self._resting, after_gap=bool(chunk.events))
        except Exception as error:
            cleaned = self._bypass(f"failed ({type(error).__name__}: {error})")
        self._publish(cleaned)
        self._backlog = len(self.ring) > max(0, self._hold - len(self._held))
        if self._resting:
            return True
        # A backlog alone proves nothing, since sources send bursts; nor does one pause of the whole
        # computer. Cleaning is too slow when it is behind by its own work and still losing ground,
        # even on the long steps that a backlog makes.
        lost = self._sent - began - length
        if lost > 0 and self._behind > BEHIND_S and length >= TELLING_S:
            self._publish(self._bypass("cannot keep up"))
        elif len(self._held) > self._hold + BEHIND_S * self._sfreq:
            self._publish(self._bypass("keeps its samples back"))
        else:
            self._behind = max(0.0, self._behind + lost)
        return True

    def finish(self) -> None:
        """Publish what is still held back: cleaned if possible, and otherwise prefiltered."""
        self._untimed, what = len(self._held), "keeps its samples back"
        try:
            self._publish(self._cleaner.finish())
        except Exception as error:
            what = f"failed ({type(error).__name__}: {error})"
        if len(self._held):
            self._publish(self._bypass(what))

    @property
    def _resting(self) -> bool:
        return bool(self._failure) and (self._signal <= self._retry_at or self.watchdog.hung)

    def _read_what_has_come(self) -> None:
        for _ in range(LAST_READS):
            markers = self._monitor.counts["markers"]
            if self.ended or not (self.acquire(0.0) or self._monitor.counts["markers"] > markers):
                break

    def _bypass(self, what: str) -> Cleaned:
        """Rest the stages, and return the samples that they had."""
        if self._signal - self._retry_at > FORGIVEN_S:
            self._rest = FIRST_REST_S
        self._retry_at, self._behind = self._signal + self._rest, 0.0
        self._rest = min(2 * self._rest, LONGEST_REST_S)
        self._failure = f"{self._cleaner.method} {what}"
        cleaned = self._cleaner.step(self._nothing.data, bypass=True)
        if lost := len(self._held) - len(cleaned.data):  # they never got through the prefilter
            self._held = self._held[:-lost]
            self._monitor.drop(lost, f"{self._failure}: dropped its samples")
        return cleaned

    def _publish(self, cleaned: Cleaned) -> None:
        cleaner, monitor, m = self._cleaner, self._monitor, len(cleaned.data)
        chunk, self._held = Chunk(cleaned.data, self._held[:m]), self._held[m:]
        if m:
            state, message = self._judge(m)
            if (state, message) != monitor.output:
                self._announce(state, chunk.timestamps.item(0))
                monitor.set_output(state, message)
            quality = np.maximum(cleaned.removed, DOUBTFUL) if cleaner.doubt else cleaned.removed
            try:
                self._outlets.push(chunk, quality)
                monitor.add_output(m)
            except Exception as error:
                monitor.drop(m, f"The outlet failed ({type(error).__name__}: {error}): dropped its samples")
        self._sent = self._clock()
        self._record(CLEAN, chunk)
        if m and self._recorder and self._recorder.quality:
            self._record(self._recorder.quality, Chunk(quality, chunk.timestamps))
        step = self._taken, chunk.timestamps, cleaned, cleaner, self._sent, self._untimed
        monitor.contain("Monitoring", self._stats.add, *step)
        self._taken, self._untimed = self._nothing, max(0, self._untimed - m)

    def _judge(self, m: int) -> tuple[str, str]:
        """What became of the `m` samples that the cleaner has just returned: a state, and why."""
        cleaner = self._cleaner
        no_refs = cleaner.needs_refs and cleaner.faulty_refs.item(0) and cleaner.faulty_refs.all()
        self._without_refs = self._without_refs + m / self._sfreq if no_refs else 0.0
        if not cleaner.ready and self._failure:
            return "bypassed", f"NOT CLEANING: {self._failure}. The signal goes out with its artifacts."
        self._failure = ""
        if self._without_refs >= NO_REFS_S:
            return "degraded", f"{cleaner.method} has no sound reference left, so artifacts get through."
        if not cleaner.ready:
            return "warming", f"{cleaner.method} is warming up. Until then the signal keeps its artifacts."
        return "degraded" if cleaner.doubt else "cleaning", cleaner.doubt

    def _announce(self, state: str, stamp: float) -> None:
        """Mark the first sample of a new state. Only `rtclean:cleaning` ends a bypass."""
        if state in ("warming", self._marked):
            return
        if (self._marked, state) == ("bypassed", "degraded"):
            self.mark(stamp, "rtclean:cleaning")
        self.mark(stamp, "rtclean:bypass" if state == "bypassed" else f"rtclean:{state}")
        self._marked = state

    def mark(self, stamp: float, text: str) -> None:
        self._monitor.contain("The marker outlet", self._outlets.mark, stamp, text)
        self._monitor.contain("Monitoring", self._stats.view.add_marker, stamp, text)
        if self._recorder:
            self._monitor.contain("Recording", self._recorder.mark, MARKERS, stamp, text)

    def _record(self, track: int, chunk: Chunk) -> None:
        if self._recorder:
            self._monitor.contain("Recording", self._recorder.push, track, chunk.data, chunk.timestamps)
