"""The path of a sample through the service: input -> ring buffer -> Cleaner -> outlets."""

import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rtclean.chunk import Chunk
from rtclean.cleaner import Cleaned, Cleaner
from rtclean.service.monitoring.stats import DisplayBuffer, StatsCollector
from rtclean.service.outlets import Outlets
from rtclean.service.recorder import CLEAN, MARKERS, RAW, Recorder
from rtclean.sources.lsl import local_clock
from rtclean.sources.ring_buffer import RingBuffer
from rtclean.sources.stream import InputInfo, InputStream

MIN_RING_S, MAX_RING_S = 2.0, 30.0
MAX_RING_VALUES = 2_000_000  # samples times channels: very large streams get fewer seconds
STEP_S = 0.1  # the longest wait for samples, and the most signal in one step
MAX_FINAL_READS = 50  # to empty the source's queue at the end
MAX_LAG_S = 0.5  # how far cleaning may fall behind by its own slowness
MIN_JUDGED_STEP_S = 0.05  # of signal; a shorter step's time is mostly overhead
MIN_BYPASS_S, MAX_BYPASS_S = 1.0, 16.0  # of signal; each failure doubles the length of a bypass
BACKOFF_RESET_S = 30.0  # of good cleaning, after which the next bypass is short again
NO_REFS_S = 0.25  # how long every reference must be faulty before the state is "degraded"
HUNG_AFTER_CHECKS = 13  # checks are counted, not seconds, so that a pause of the whole computer is no hang


class Abandoned(BaseException):
    """Ends a thread that comes back from a stage after another has taken over."""


class Watchdog:
    """Notices a thread that has stopped, and lets another take over from one that hangs in a stage.

    The Cleaner enters it as a context around its stages, which share no state with it while they run.
    """

    def __init__(self) -> None:
        self._missed: dict[str, int] = {}  # checks since each thread's last beat
        self._thread_in_stages: int | None = None
        self._lock = threading.Lock()
        self.hung = False  # an abandoned thread is still in a stage

    def beat(self, name: str) -> None:
        self._missed[name] = 0

    def check(self, name: str) -> bool:
        """Count one check, and return whether the thread of that name has stopped beating."""
        self._missed[name] = self._missed.get(name, 0) + 1
        return self._missed[name] >= HUNG_AFTER_CHECKS

    def abandon(self) -> bool:
        """Give up on the thread in the stages. False if there is none."""
        with self._lock:
            if self._thread_in_stages is None:
                return False
            self._thread_in_stages = None
            self.hung = True
            return True

    def __enter__(self) -> None:
        self._thread_in_stages = threading.get_ident()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._thread_in_stages != threading.get_ident():
                self.hung = False
                raise Abandoned
            self._thread_in_stages = None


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
        view: DisplayBuffer,
        recorder: Recorder | None = None,
        clock: Callable[[], float] = local_clock,
    ) -> None:
        self._stream, self._cleaner, self._outlets, self._recorder = stream, cleaner, outlets, recorder
        self._view, self._monitor, self._clock = view, view.monitor, clock
        self._sfreq = info.sfreq
        n_channels = len(info.ch_names)
        ring_s = max(MIN_RING_S, min(MAX_RING_S, MAX_RING_VALUES / n_channels / info.sfreq))
        self.ring = RingBuffer(round(ring_s * info.sfreq), n_channels)
        self.watchdog = cleaner.watchdog = Watchdog()
        self._source_ended = False
        self._max_step = max(1, round(STEP_S * info.sfreq))  # samples
        self._delay = round(cleaner.delay * info.sfreq)  # samples
        self._input = self._empty = Chunk(np.empty((0, n_channels)), np.empty(0))  # the input of this step
        self._held = np.empty(0)  # timestamps of the samples that the cleaner has not yet returned
        self._n_untimed = 0  # how many of them waited through a gap or for the end, which is not latency
        self._backlog = False  # the next step's samples were waiting when the last one ended
        self._failure = ""  # why the stages were bypassed, until they clean again
        self._signal_s = 0.0  # of input so far
        self._retry_at = 0.0  # the `_signal_s` at which the bypass ends
        self._next_bypass_s = MIN_BYPASS_S
        self._lag_s = self._without_refs_s = 0.0
        self._marked_state = "cleaning"
        self._published_at = clock()
        self.stats = StatsCollector(view, info, self.ring, self._published_at)

    def run_acquisition(self, stopping: threading.Event) -> None:
        """Read until the source ends or `stopping` is set."""
        try:
            while not (self._source_ended or stopping.is_set()):
                self.watchdog.beat("acquisition")
                self.acquire(STEP_S)
            self._read_queued()
            self._stream.drain()
            self._read_queued()
        finally:
            self.ring.close()

    def run_cleaning(self, after_hang: bool = False) -> None:
        """Clean until the ring is closed and empty. `after_hang` takes over from an abandoned thread."""
        with suppress(Abandoned):
            if after_hang:
                self._publish(self._bypass("does not answer"))
            while not self.ring.finished:
                self.watchdog.beat("cleaning")
                self.clean(STEP_S)
            self.finish()

    def acquire(self, timeout: float) -> bool:
        """One read, into the ring. False if it brought neither samples nor markers."""
        chunk = self._stream.read(timeout)
        monitor = self._monitor
        monitor.counts["samples_in"] += len(chunk.timestamps)
        if n_dropped := self.ring.put(chunk):
            monitor.drop(n_dropped, "The buffer is full: dropped the oldest samples")
        self._record(RAW, chunk)
        for timestamp, text in chunk.markers:
            monitor.counts["markers"] += 1
            self.mark(timestamp, text)
        for event in chunk.events:
            if event.kind == "ended":
                self._source_ended = True
            monitor.contain("Monitoring", monitor.add_event, event)
        return bool(len(chunk.timestamps) or chunk.markers)

    def clean(self, timeout: float) -> bool:
        """One step, from the ring to the outlets. False if there was nothing to take."""
        # Waking costs more than cleaning a few samples, so sleep until some output is due.
        n_needed = 1 if self._bypassing else max(1, self._delay + 1 - len(self._held))
        chunk = self.ring.take(n_needed, self._max_step, timeout)
        if chunk is None:
            return False
        began = self._published_at if self._backlog else self._clock()  # a backlog leaves no idle time
        if chunk.events:
            self._n_untimed = len(self._held)
        self._input = chunk
        self._held = np.concatenate((self._held, chunk.timestamps)) if len(self._held) else chunk.timestamps
        step_s = len(chunk.timestamps) / self._sfreq
        self._signal_s += step_s
        try:
            cleaned = self._cleaner.step(chunk.data, bypass=self._bypassing, after_gap=bool(chunk.events))
        except Exception as error:
            cleaned = self._bypass(_failed(error))
        self._publish(cleaned)
        self._backlog = len(self.ring) > max(0, self._delay - len(self._held))
        if self._bypassing:
            return True
        # A backlog alone proves nothing, since sources send bursts; nor does one pause of the whole
        # computer. Cleaning is too slow when it is behind by its own work and still losing ground,
        # even on the long steps that a backlog makes.
        overrun_s = self._published_at - began - step_s
        if overrun_s > 0 and self._lag_s > MAX_LAG_S and step_s >= MIN_JUDGED_STEP_S:
            self._publish(self._bypass("cannot keep up"))
        elif len(self._held) > self._delay + MAX_LAG_S * self._sfreq:
            self._publish(self._bypass("keeps its samples back"))
        else:
            self._lag_s = max(0.0, self._lag_s + overrun_s)
        return True

    def finish(self) -> None:
        """Publish what is still held back: cleaned if possible, and otherwise prefiltered."""
        self._n_untimed = len(self._held)
        reason = "keeps its samples back"
        try:
            self._publish(self._cleaner.finish())
        except Exception as error:
            reason = _failed(error)
        if len(self._held):
            self._publish(self._bypass(reason))

    def mark(self, timestamp: float, text: str) -> None:
        self._monitor.contain("The marker outlet", self._outlets.mark, timestamp, text)
        self._monitor.contain("Monitoring", self._view.add_marker, timestamp, text)
        if self._recorder:
            self._monitor.contain("Recording", self._recorder.mark, MARKERS, timestamp, text)

    @property
    def _bypassing(self) -> bool:
        return bool(self._failure) and (self._signal_s <= self._retry_at or self.watchdog.hung)

    def _read_queued(self) -> None:
        for _ in range(MAX_FINAL_READS):
            if self._source_ended or not self.acquire(0.0):
                break

    def _bypass(self, reason: str) -> Cleaned:
        """Start a bypass, and return the samples that the stages were holding."""
        if self._signal_s - self._retry_at > BACKOFF_RESET_S:
            self._next_bypass_s = MIN_BYPASS_S
        self._retry_at = self._signal_s + self._next_bypass_s
        self._next_bypass_s = min(2 * self._next_bypass_s, MAX_BYPASS_S)
        self._lag_s = 0.0
        self._failure = f"{self._cleaner.method} {reason}"
        cleaned = self._cleaner.step(self._empty.data, bypass=True)
        if n_lost := len(self._held) - len(cleaned.data):  # these never got through the prefilter
            self._held = self._held[:-n_lost]
            self._monitor.drop(n_lost, f"{self._failure}: dropped its samples")
        return cleaned

    def _publish(self, cleaned: Cleaned) -> None:
        cleaner, monitor = self._cleaner, self._monitor
        n_samples = len(cleaned.data)
        chunk = Chunk(cleaned.data, self._held[:n_samples])
        self._held = self._held[n_samples:]
        if n_samples:
            state, message = self._output_state(n_samples)
            if (state, message) != monitor.output:
                self._mark_state(state, chunk.timestamps.item(0))
                monitor.set_output(state, message)
            quality = cleaned.quality(bool(cleaner.doubt))
            try:
                self._outlets.push(chunk, quality)
                monitor.add_output(n_samples)
            except Exception as error:
                monitor.drop(n_samples, f"The outlet {_failed(error)}: dropped its samples")
        self._published_at = self._clock()
        self._record(CLEAN, chunk)
        if n_samples and self._recorder and self._recorder.quality:
            self._record(self._recorder.quality, Chunk(quality, chunk.timestamps))
        step = self._input, chunk.timestamps, cleaned, cleaner, self._published_at, self._n_untimed
        monitor.contain("Monitoring", self.stats.add, *step)
        self._input = self._empty
        self._n_untimed = max(0, self._n_untimed - n_samples)

    def _output_state(self, n_samples: int) -> tuple[str, str]:
        """The state of the samples that the cleaner has just returned, and its reason."""
        cleaner = self._cleaner
        # The first value is tested alone because that is quicker, and nearly always enough.
        no_refs = cleaner.needs_refs and cleaner.faulty_refs.item(0) and cleaner.faulty_refs.all()
        self._without_refs_s = self._without_refs_s + n_samples / self._sfreq if no_refs else 0.0
        if not cleaner.ready and self._failure:
            return "bypassed", f"NOT CLEANING: {self._failure}. The signal goes out with its artifacts."
        self._failure = ""
        if self._without_refs_s >= NO_REFS_S:
            return "degraded", f"{cleaner.method} has no working reference left, so artifacts get through."
        if not cleaner.ready:
            return "warming", f"{cleaner.method} is warming up. Until then the signal keeps its artifacts."
        if cleaner.doubt:
            return "degraded", cleaner.doubt
        return "cleaning", ""

    def _mark_state(self, state: str, timestamp: float) -> None:
        """Mark the first sample of a new state. Only `rtclean:cleaning` ends a bypass."""
        if state in ("warming", self._marked_state):
            return
        if self._marked_state == "bypassed" and state == "degraded":
            self.mark(timestamp, "rtclean:cleaning")
        self.mark(timestamp, "rtclean:bypass" if state == "bypassed" else f"rtclean:{state}")
        self._marked_state = state

    def _record(self, stream: int, chunk: Chunk) -> None:
        if self._recorder:
            self._monitor.contain("Recording", self._recorder.push, stream, chunk.data, chunk.timestamps)


def _failed(error: Exception) -> str:
    return f"failed ({type(error).__name__}: {error})"
