"""The sources that are paced by the clock: `sim` and `file:`."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from rtclean.chunk import Chunk, Event, StampedMarker, gap
from rtclean.errors import UserError, unknown
from rtclean.provenance import Provenance
from rtclean.sources.drivers.base import DeviceInfo, Ended, Lost
from rtclean.sources.drivers.markers import MarkerStream
from rtclean.sources.lsl import find_streams, local_clock
from rtclean.sources.settings import SourceSettings
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.io import Recording
    from rtclean.sources.simulation.subject import Participant, SimulatedSubject

CHUNK_S = 0.004
MAX_CHUNK_S = 10.0
MAX_PAUSE_S = 1.0  # for one gap; after a longer silence a reader of `rtclean play` would count it as lost
SIM_OPTIONS = {"channels": int, "refs": int, "rate": float, "seed": int, "follow": str, "effect": float}


class Replay:
    """Gives each sample when its time has come. The clock starts with the first read.

    A subclass passes `_start` an iterator of (n, channels) blocks. That iterator adds to `_markers` and
    `_gaps` before it yields the rows that they belong to. Rows are counted from the replay's start.
    """

    def __init__(self, chunk: int | None) -> None:
        self._chunk = chunk

    def _start(self, blocks: Iterator[np.ndarray], sfreq: float, n_channels: int) -> None:
        self._blocks, self._sfreq = blocks, sfreq
        self._size = self._chunk or max(1, int(CHUNK_S * sfreq))
        limit = int(MAX_CHUNK_S * sfreq)
        if self._size > limit:
            raise UserError(
                f"--chunk {self._size} is too large: the limit is {MAX_CHUNK_S:g} s, or {limit} samples."
            )
        self._ready = np.empty((0, n_channels))
        self._markers: deque[tuple[int, str]] = deque()  # row and text
        self._gaps: deque[tuple[int, int]] = deque()  # row, and how many samples are missing before it
        self._events: list[Event] = []  # for the next chunk
        self._n_loaded = self._n_sent = 0
        self._zero: float | None = None  # row r is due at _zero + r / sfreq; each gap makes it later

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        if self._gaps and self._gaps[0][0] == self._n_sent and self._zero is not None:
            _, missed = self._gaps.popleft()
            self._events.append(gap(missed, self._sfreq))
            self._zero += min(missed / self._sfreq, MAX_PAUSE_S)
        n = self._load(self._size)
        if not n:
            raise Ended
        if self._zero is None:
            self._zero = local_clock()
        wait = self._zero + (self._n_sent + n - 1) / self._sfreq - local_clock()
        if wait > 0:
            time.sleep(min(wait, timeout))
            if wait > timeout:
                return None
        else:  # catch up by whole chunks, a second at most
            overdue_chunks = int(min(-wait, 1.0) * self._sfreq) // self._size
            n = self._load(n + overdue_chunks * self._size)
        data, self._ready = self._ready[:n], self._ready[n:]
        timestamps = self._zero + np.arange(self._n_sent, self._n_sent + n) / self._sfreq
        self._n_sent += n
        markers: list[StampedMarker] = []
        while self._markers and self._markers[0][0] < self._n_sent:
            row, text = self._markers.popleft()
            markers.append((self._zero + row / self._sfreq, text))
        events, self._events = self._events, []
        return Chunk(data, timestamps, markers, events)

    def close(self) -> None:
        self._blocks = iter(())

    def _load(self, n: int) -> int:
        """Make the next `n` samples ready. Returns how many of them come before the end or the next gap."""
        while len(self._ready) < n:
            block = next(self._blocks, None)
            if block is None:
                break
            self._ready = np.concatenate((self._ready, block))
            self._n_loaded += len(block)
        if self._gaps:
            n = min(n, self._gaps[0][0] - self._n_sent)
        return min(n, len(self._ready))


class SimDriver(Replay):
    """`sim`, or `sim:channels=64,refs=0,rate=1000,seed=1`. Each new target is a marker, such as "17".

    With `cues`, or the option `follow`, the person does what that LSL marker stream asks instead, and
    `effect` scales the responses.
    """

    def __init__(self, options: str, sfreq: float | None, chunk: int | None, cues: str = "") -> None:
        super().__init__(chunk)
        self._closed = threading.Event()
        self._options: dict = {"refs": 5, "rate": sfreq or 256.0, "seed": 0, "follow": cues, "effect": 1.0}
        for option in split_list(options):
            key, _, value = (part.strip() for part in option.partition("="))
            if key not in SIM_OPTIONS:
                raise unknown("option of sim", key, SIM_OPTIONS)
            try:
                self._options[key] = SIM_OPTIONS[key](value)
            except ValueError:
                raise UserError(f"The option {key} of sim needs a number, not {value!r}.") from None
        if not 0 <= self._options["effect"] <= 10:
            raise UserError("The option effect of sim must be from 0 to 10.")
        self._cues = self._options["follow"]
        self._options.setdefault("channels", 12 if self._cues else 4)  # tasks need central and parietal ones

    def open(self) -> DeviceInfo:
        from rtclean.sources.simulation.subject import Participant, SimulatedSubject

        sfreq, n_eeg, n_refs, seed = (self._options[key] for key in ("rate", "channels", "refs", "seed"))
        person: SimulatedSubject
        if self._cues:
            person = Participant(sfreq, n_eeg, n_refs, seed, effect=self._options["effect"])
        else:
            person = SimulatedSubject(sfreq, n_eeg, n_refs, seed)
        self._start(self._simulate(person), sfreq, len(person.channels))
        if self._cues:
            threading.Thread(target=self._follow_cues, args=(person,), name="sim", daemon=True).start()
        return DeviceInfo(
            name="sim", source_id="sim", sfreq=sfreq, channels=person.channels, stamp_kind="true"
        )

    def close(self) -> None:
        super().close()
        self._closed.set()

    def _simulate(self, person: SimulatedSubject) -> Iterator[np.ndarray]:
        target = 0.0
        while True:
            data, _, freq, _ = person.take(person.block_size)
            if not self._cues:
                for row in np.flatnonzero(np.diff(freq, prepend=target)):
                    self._markers.append((self._n_loaded + int(row), f"{freq[row]:g}"))
            target = freq[-1]
            yield data

    def _follow_cues(self, person: Participant) -> None:
        opened = local_clock()
        while not self._closed.is_set():
            named = [stream for stream in find_streams(0.3) if stream.name == self._cues]
            # An older stream of rtclean's own belongs to another session.
            named = [stream for stream in named if not stream.kind or stream.created_at > opened - 1]
            if not named:
                continue
            source = MarkerStream([self._cues], None, [min(named, key=lambda stream: stream.created_at)])
            with suppress(UserError, Lost):
                source.open()
                while not self._closed.is_set():
                    for timestamp, text in source.read():
                        person.cue(0.0 if self._zero is None else timestamp - self._zero, text)


class FileDriver(Replay):
    """Opens a recording as `rtclean clean` does, so that its columns, markers and gaps are the same."""

    def __init__(self, path: str, settings: SourceSettings) -> None:
        super().__init__(settings.chunk)
        self._path, self._settings = path, settings

    def open(self) -> DeviceInfo:
        from rtclean.io import open_mapped
        from rtclean.io.reading import locate

        settings = self._settings
        recording, layout = open_mapped(self._path, settings, settings.sfreq, settings.labels)
        sfreq = settings.sfreq or recording.sfreq
        self._start(self._play(recording), sfreq, len(recording.channels))
        file, stream = locate(self._path)
        return DeviceInfo(
            name=stream or file.stem,
            source_id=f"file:{file.name}",
            sfreq=sfreq,
            channels=recording.channels,
            notes=tuple(recording.notes),
            stamp_kind="true",
            layout=layout,
            provenance=Provenance.stated_in(recording.description),
            cleaned_streams=recording.cleaned_streams,
            mains=recording.mains,
        )

    def _play(self, recording: Recording) -> Iterator[np.ndarray]:
        gaps = recording.timing.gaps if recording.timing else {}
        while True:
            start = self._n_loaded
            self._markers.extend((start + row, text) for row, text in recording.markers)
            self._gaps.extend((start + row, missed) for row, missed in gaps.items() if row > 0)
            yield from recording.blocks(max(1, round(self._sfreq / 4)))
            if not self._settings.loop or self._n_loaded == start:  # the file may have been emptied since
                return
