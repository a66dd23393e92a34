"""The sources that are paced by the clock: `sim` and `file:`."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from rtclean.channels.roles import ChannelSettings
from rtclean.chunk import Chunk, StampedMarker
from rtclean.errors import UserError, unknown
from rtclean.provenance import Provenance
from rtclean.sources.drivers.base import DeviceInfo, Ended, Lost
from rtclean.sources.drivers.markers import MarkerStream
from rtclean.sources.lsl import find_streams, local_clock

CHUNK_S, LONGEST_CHUNK_S = 0.004, 10.0
SIM_OPTIONS = ("channels", "refs", "rate", "seed", "follow", "effect")
Piece = tuple[np.ndarray, Sequence[tuple[int, str]]]  # samples, and markers by their row in them


class Replay:
    """Gives each sample when its time has come. The clock starts with the first read."""

    def __init__(self, chunk: int | None) -> None:
        self._chunk = chunk

    def _start(self, pieces: Iterator[Piece], sfreq: float, width: int) -> None:
        self._pieces, self._sfreq = pieces, sfreq
        self._size = self._chunk or max(1, int(CHUNK_S * sfreq))
        if self._size > (most := int(LONGEST_CHUNK_S * sfreq)):
            raise UserError(
                f"--chunk {self._size} is too large: the limit is {LONGEST_CHUNK_S:g} s, or {most} samples."
            )
        self._ready = np.empty((0, width))
        self._markers: deque[tuple[int, str]] = deque()
        self._sent = 0
        self._began: float | None = None

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        self._fill(self._size)
        if not len(self._ready):
            raise Ended
        if self._began is None:
            self._began = local_clock()
        n = min(self._size, len(self._ready))
        wait = self._began + (self._sent + n - 1) / self._sfreq - local_clock()
        if wait > 0:
            time.sleep(min(wait, timeout))
            if wait > timeout:
                return None
        elif late := int(min(-wait, 1.0) * self._sfreq) // self._size * self._size:
            self._fill(n + late)
            n = min(n + late, len(self._ready))
        data, self._ready = self._ready[:n], self._ready[n:]
        timestamps = self._began + np.arange(self._sent, self._sent + n) / self._sfreq
        self._sent += n
        markers: list[StampedMarker] = []
        while self._markers and self._markers[0][0] < self._sent:
            sample, text = self._markers.popleft()
            markers.append((self._began + sample / self._sfreq, text))
        return Chunk(data, timestamps, markers)

    def close(self) -> None:
        self._pieces = iter(())

    def _fill(self, n: int) -> None:
        while len(self._ready) < n and (piece := next(self._pieces, None)):
            at = self._sent + len(self._ready)
            self._markers.extend((at + row, text) for row, text in piece[1])
            self._ready = np.concatenate((self._ready, piece[0]))


class SimDriver(Replay):
    """`sim`, or `sim:channels=64,refs=0,rate=1000,seed=1`. Each new target is a marker, such as "17".

    With `cues`, or the option `follow`, the person does what that LSL marker stream asks instead, and
    `effect` scales the responses.
    """

    def __init__(self, options: str, sfreq: float | None, chunk: int | None, cues: str = "") -> None:
        super().__init__(chunk)
        self._options = {"refs": 5, "rate": sfreq or 256.0, "seed": 0, "effect": 1.0}
        self._cues, self._closed = cues, threading.Event()
        for option in filter(None, options.split(",")):
            key, _, value = (part.strip() for part in option.partition("="))
            if key == "follow":
                self._cues = value
                continue
            if key not in SIM_OPTIONS:
                raise unknown("option of sim", key, SIM_OPTIONS)
            try:
                self._options[key] = float(value) if key in ("rate", "effect") else int(value)
            except ValueError:
                raise UserError(f"The option {key} of sim needs a number, not {value!r}.") from None
        if not 0 <= self._options["effect"] <= 10:
            raise UserError("The option effect of sim must be from 0 to 10.")
        self._options.setdefault("channels", 12 if self._cues else 4)  # tasks need central and parietal ones

    def open(self) -> DeviceInfo:
        from rtclean.sources.simulation.participant import Participant
        from rtclean.sources.simulation.subject import BLOCK_S, SimulatedSubject

        rate = self._options["rate"]
        n_eeg, n_refs, seed = (int(self._options[key]) for key in ("channels", "refs", "seed"))
        shape = rate, n_eeg, n_refs, seed
        person = Participant(*shape, self._options["effect"]) if self._cues else SimulatedSubject(*shape)

        def pieces() -> Iterator[Piece]:
            last = 0.0
            while True:
                data, _, freq, _ = person.take(round(BLOCK_S * rate))
                changes = () if self._cues else np.flatnonzero(np.diff(freq, prepend=last))
                last = freq[-1]
                yield data, [(int(row), f"{freq[row]:g}") for row in changes]

        self._start(pieces(), rate, len(person.channels))
        if isinstance(person, Participant):
            threading.Thread(target=self._listen, args=(person.hear,), name="sim", daemon=True).start()
        return DeviceInfo("sim", "sim", rate, person.channels, stamp_kind="true", own_markers=True)

    def close(self) -> None:
        super().close()
        self._closed.set()

    def _listen(self, hear: Callable[[float, str], None]) -> None:
        opened = local_clock()
        while not self._closed.is_set():
            named = [stream for stream in find_streams(0.3) if stream.name == self._cues]
            # Of rtclean's own, an older one belongs to another session.
            named = [stream for stream in named if not stream.kind or stream.handle.created_at() > opened - 1]
            if not named:
                continue
            source = MarkerStream([self._cues], None, [min(named, key=lambda s: s.handle.created_at())])
            with suppress(UserError, Lost):
                source.open()
                while not self._closed.is_set():
                    for stamp, text in source.read():
                        hear(stamp - (self._began or stamp), text)


class FileDriver(Replay):
    def __init__(
        self, path: str, roles: ChannelSettings, sfreq: float | None, chunk: int | None, loop: bool
    ) -> None:
        super().__init__(chunk)
        self._path, self._roles, self._rate, self._loop = path, roles, sfreq, loop

    def open(self) -> DeviceInfo:
        from rtclean.io import open_mapped
        from rtclean.io.reading import locate, open_recording

        if self._roles.triggers:
            recording, _ = open_mapped(self._path, self._roles, self._rate)
        else:
            recording = open_recording(self._path, self._rate)
        sfreq = self._rate or recording.sfreq

        def pieces() -> Iterator[Piece]:
            while True:
                at, waiting = 0, deque(recording.markers)
                for block in recording.blocks(max(1, round(sfreq / 4))):
                    markers = []
                    while waiting and waiting[0][0] < at + len(block):
                        sample, text = waiting.popleft()
                        markers.append((sample - at, text))
                    yield block, markers
                    at += len(block)
                if not (self._loop and at):
                    return

        self._start(pieces(), sfreq, len(recording.channels))
        file, stream = locate(self._path)
        return DeviceInfo(
            stream or file.stem,
            f"file:{file.name}",
            sfreq,
            recording.channels,
            tuple(recording.notes),
            stamp_kind="true",
            own_markers=True,
            sample=recording.opening(),
            provenance=Provenance.stated_in(recording.description),
            cleaned_streams=recording.cleaned_streams,
        )
