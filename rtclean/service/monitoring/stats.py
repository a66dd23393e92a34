"""Book-keeping for samples that have already gone out, and the latest of them for display."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtclean.chunk import Chunk, StampedMarker
from rtclean.service.monitoring.electrodes import ElectrodeCheck
from rtclean.service.monitoring.monitor import Monitor

if TYPE_CHECKING:  # these load numba, and the dashboard starts before that
    from rtclean.cleaner import Cleaned, Cleaner
    from rtclean.sources.ring_buffer import RingBuffer
    from rtclean.sources.stream import InputInfo

HISTORY_S = 10.0
MAX_HISTORY_VALUES = 1_000_000  # samples times channels: very large streams get a shorter history
MAX_MARKERS = 256
STARTUP_S = 0.5
MAX_AGE_S = 1000.0  # a timestamp further than this from its publication says nothing about latency


class Recent(NamedTuple):
    """Published samples. The last four fields are those of `Cleaned`, each (n_samples, n_channels)."""

    end: int  # how many samples had gone out with the last of these
    timestamps: np.ndarray
    filtered: np.ndarray
    cleaned: np.ndarray
    removed: np.ndarray
    faulty: np.ndarray


class DisplayBuffer:
    """The last seconds of output. A batch never changes once added, so readers need no lock."""

    def __init__(self, monitor: Monitor, sfreq: float, ch_names: Sequence[str]) -> None:
        self.monitor, self.sfreq, self.ch_names = monitor, sfreq, list(ch_names)
        monitor.about |= {"sfreq": sfreq, "ch_names": self.ch_names}
        self._length = min(round(HISTORY_S * sfreq), MAX_HISTORY_VALUES // len(ch_names))
        self._markers: deque[StampedMarker] = deque(maxlen=MAX_MARKERS)
        empty = np.empty((0, len(ch_names)), np.float32)
        self._batches = deque([Recent(0, np.empty(0), empty, empty, empty, empty.astype(bool))])

    def recent(self, since: int = 0) -> Recent:
        """The samples from number `since` on, as far as they are still kept, in float32."""
        batches = self._batches.copy()
        end = batches[-1].end
        start = min(max(since, end - self._length), end)
        wanted = [batch for batch in batches if batch.end > start] or [batches[-1]]
        skip = max(0, start - (wanted[0].end - len(wanted[0].timestamps)))
        _, *fields = zip(*wanted, strict=True)
        return Recent(end, *(np.concatenate(parts)[skip:] for parts in fields))

    def markers(self) -> list[StampedMarker]:
        return list(self._markers.copy())

    def add(self, timestamps: np.ndarray, out: Cleaned) -> None:
        if not len(timestamps):
            return
        end = self._batches[-1].end + len(timestamps)
        filtered, cleaned, removed = (x.astype(np.float32) for x in (out.filtered, out.data, out.removed))
        self._batches.append(Recent(end, timestamps, filtered, cleaned, removed, out.faulty))
        while self._batches[0].end <= end - self._length:
            self._batches.popleft()

    def add_marker(self, timestamp: float, text: str, stream: str = "") -> None:
        """`stream` names another program's stream; by default the marker is on the service's own."""
        if not text.startswith("rtclean:"):  # a change of state is no cue
            self.monitor.count_message("markers", stream or f"{self.monitor.about['name']}-markers", text)
        if math.isfinite(timestamp):
            self._markers.append((timestamp, text))


class StatsCollector:
    """The cleaning thread only queues its steps. `update`, on any one thread, enters many at once."""

    def __init__(self, view: DisplayBuffer, info: InputInfo, ring: RingBuffer, started_at: float) -> None:
        self._view, self._monitor, self._ring, self._started_at = view, view.monitor, ring, started_at
        self._ch_names = [*view.ch_names, *info.refs]
        self._check = ElectrodeCheck(info.sfreq, info.ch_names, info.refs)
        self._steps: deque[tuple[Any, ...]] = deque()
        self._n_queued = self._n_entered = 0  # samples
        self._mains: int | None = None
        self._monitor.about["buffer_s"] = round(ring.capacity / view.sfreq, 3)

    def add(
        self, raw: Chunk, timestamps: np.ndarray, out: Cleaned, cleaner: Cleaner, sent: float, n_untimed: int
    ) -> None:
        """One step: `raw` went in, and `out` was published at `sent`. Its first `n_untimed` have no age."""
        if self._n_queued - self._n_entered > 2 * self._ring.capacity:
            raise TimeoutError("it is too far behind")
        self._n_queued += len(raw.timestamps)
        self._mains = cleaner.mains
        times = sent, self._ring.awaited, sum(cleaner.timings.values()), n_untimed
        self._steps.append((raw.data, timestamps, out, cleaner.faulty_refs, cleaner.timings, times))

    def update(self) -> None:
        monitor, ring = self._monitor, self._ring
        monitor.buffer_fill = len(ring) / ring.capacity
        monitor.buffer_fill_max = ring.max_fill / ring.capacity
        if self._mains and self._mains != monitor.about["mains"]:
            monitor.about["mains"] = self._mains
            monitor.log("mains", f"Mains hum found at {self._mains} Hz; only that is notched now.")
        if self._steps:
            self._enter([self._steps.popleft() for _ in range(len(self._steps))])
        monitor.tick()

    def _enter(self, steps: Sequence[tuple[Any, ...]]) -> None:
        raws, timestamps, outs, faulty_refs, timings, times = zip(*steps, strict=True)
        raw = np.concatenate(raws)
        self._n_entered += len(raw)
        self._monitor.add_work(timings, len(raw) / self._view.sfreq)
        drawable_timestamps = self._enter_ages(timestamps, times)
        out = outs[0]._make(map(np.concatenate, zip(*outs, strict=True)))  # one Cleaned for all steps
        faulty = np.hstack((out.faulty, np.concatenate(faulty_refs)))
        self._monitor.add_faults(self._ch_names, faulty, self._n_entered / self._view.sfreq)
        self._view.add(drawable_timestamps, out)
        seconds_before = self._check.seconds
        self._check.add(raw)
        if self._check.seconds > seconds_before and self._check.verdicts:
            self._monitor.set_electrodes(self._check.verdicts)

    def _enter_ages(self, parts: Sequence[np.ndarray], times: Sequence[tuple[float, ...]]) -> np.ndarray:
        """From each step's timestamps and times. Returns the timestamps, with wild ones replaced."""
        sizes = [len(part) for part in parts]
        timestamps = np.concatenate(parts)
        sent, awaited, computing, n_untimed = np.repeat(times, sizes, axis=0).T
        place_in_step = np.arange(len(timestamps)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        plausible = np.abs(sent - timestamps) < MAX_AGE_S
        if not plausible.all():
            self._monitor.counts["wild_stamps"] += int((~plausible).sum())
            message = "The source sends stamps that are wild or not numbers, and they go out as they came."
            self._monitor.log("warning", message, recurs=True)
        # Samples that waited for the service to start say nothing about latency either.
        early = (timestamps < self._started_at) & (sent < self._started_at + STARTUP_S)
        timed = plausible & (place_in_step >= n_untimed) & ~early & (np.abs(sent - awaited) < MAX_AGE_S)
        stamped = timestamps[timed]
        self._monitor.add_ages(sent[timed] - stamped, awaited[timed] - stamped, computing[timed])
        return np.where(plausible, timestamps, sent)
