"""Writes streams to an XDF file on a thread of its own, so that a slow or full disk never stops cleaning."""

import os
import threading
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.io.xdf_gaps import Gap, GapFinder
from rtclean.io.xdf_writer import XdfStream, boundary, file_header

WRITE_EVERY_S = 0.2  # what a killed process can lose
BOUNDARY_EVERY_S = 10.0
MAX_WAITING = 64 * 2**20  # bytes
_ITEM_BYTES = 400  # what Python spends on a waiting chunk beyond its samples
STALLED_S = 3.0
RAW, CLEAN, MARKERS = 1, 2, 3  # the service's own streams, in the order of their declaration
GAP_EDGE = "boundary"  # EEGLAB's name for an event across which it neither filters nor cuts an epoch


class Recorder:
    """An XDF recording. No method but `close` waits for the disk, and any thread may call them.

    Attributes:
        error: Why the recording has stopped, as a message for the user; None while it runs.
        quality: The number of the quality stream, or 0 if there is none.
        dropped: Samples that were given and will never be in the file.
    """

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path = path
        self.error: str | None = None
        self.dropped = self.quality = 0
        try:
            # Unbuffered: what has been written is the system's to keep, even after kill -9.
            self._file = self.path.open("wb" if overwrite else "xb", buffering=0)
        except FileExistsError:
            raise UserError(f"{self.path} exists. Choose another name or pass --overwrite.") from None
        except OSError as error:
            raise UserError(f"Cannot record to {self.path}: {error.strerror}.") from None
        self._size = 0  # of the whole chunks in the file
        self._streams: list[XdfStream] = []
        self._gap_finders: dict[int, GapFinder] = {}  # by stream
        self._gap_stream: XdfStream | None = None
        self._flagged: deque[float] = deque(maxlen=1000)  # the starts of the latest gaps
        self._written: Counter[int] = Counter()  # samples, by stream
        self._n_headers = 0  # streams whose header is in the file
        self._waiting: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._waiting_bytes = 0
        self._unwritten = 0  # samples that wait or are being written
        self._last_write_at = monotonic()
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def declare(
        self,
        name: str,
        role: str,
        sfreq: float = 0.0,
        channels: Sequence[Channel] = (Channel("marker"),),
        source_id: str = "",
        details: Mapping[str, object] | None = None,
    ) -> int:
        """Add a stream, at any time, and return its number for `push` or `mark`.

        `role` is one of `xdf_writer.FORMS`; a stream of text needs no rate or channels. A reference
        channel's kind is "EMG" or "EOG". `details`, such as the method, go into the description.
        """
        with self._lock:
            number = len(self._streams) + 1
            self._streams.append(XdfStream(number, name, role, sfreq, channels, source_id, details or {}))
            if sfreq:
                self._gap_finders[number] = GapFinder(sfreq, len(channels))
        if role == "quality":
            self.quality = number
        return number

    def push(self, stream: int, data: np.ndarray, timestamps: np.ndarray) -> None:
        """Record (n, channels) samples with their (n,) stamps. Both are copied."""
        if len(timestamps):
            self._add(stream, np.array(timestamps, float), np.array(data))

    def mark(self, stream: int, timestamp: float, text: str) -> None:
        self._add(stream, np.array([timestamp], float), np.array([text], object))

    @property
    def trouble(self) -> str:
        """What is wrong, for the user; empty if nothing is. Its first sentence holds no changing figure."""
        loss = f" {self.dropped} samples are missing from {self.path}." if self.dropped else ""
        if self.error or loss:
            return (self.error or "The disk is too slow.") + loss
        if self._thread.is_alive() and monotonic() - self._last_write_at > STALLED_S:
            return f"The disk does not answer. Samples for {self.path} wait in memory."
        return ""

    def contents(self) -> dict[str, Any]:
        """What the file holds so far, ready for JSON."""
        streams = [
            {"name": s.name, "kind": s.role, "samples": self._written[s.number]} for s in self._streams.copy()
        ]
        return {"path": str(self.path), "streams": sorted(streams, key=lambda s: s["kind"] != "clean")}

    def close(self) -> None:
        """Write what is waiting and end the file, however long the disk takes."""
        self._closing.set()
        self._thread.join()

    def give_up(self) -> None:
        """Count whatever `close` has not yet written as lost."""
        if self._thread.is_alive():
            self._fail("the disk does not answer")

    def _fail(self, reason: object) -> None:
        with self._lock:
            self.error = self.error or f"Recording stopped: {reason}. The file is whole up to this point."
            self.dropped += self._unwritten
            self._unwritten = 0
            self._waiting.clear()

    def _add(self, stream: int, timestamps: np.ndarray, values: np.ndarray) -> None:
        size = timestamps.nbytes + values.nbytes + _ITEM_BYTES
        # Markers are few and cannot be rebuilt, so they get room that samples may not take.
        limit = 2 * MAX_WAITING if values.dtype == object else MAX_WAITING
        with self._lock:
            if self._closing.is_set():
                return
            if self.error or self._waiting_bytes + size > limit:
                self.dropped += len(timestamps)
                return
            self._waiting.setdefault(stream, []).append((timestamps, values))
            self._waiting_bytes += size
            self._unwritten += len(timestamps)

    def _run(self) -> None:
        try:
            self._write(file_header())
            closing = False
            next_boundary = monotonic() + BOUNDARY_EVERY_S
            while not closing:
                closing = self._closing.wait(WRITE_EVERY_S)
                self._write_waiting()
                self._last_write_at = monotonic()
                if monotonic() > next_boundary:
                    self._write(boundary())
                    next_boundary = monotonic() + BOUNDARY_EVERY_S
            self._write(b"".join(stream.footer() for stream in self._streams[: self._n_headers]))
            os.fsync(self._file.fileno())
        except Exception as error:  # whatever the cause, the user is told and the stream goes on
            with suppress(OSError):
                self._file.truncate(self._size)  # half a chunk would make readers warn
            self._fail(getattr(error, "strerror", None) or error)
        finally:
            with suppress(OSError):
                self._file.close()

    def _write_waiting(self) -> None:
        with self._lock:
            waiting, self._waiting = self._waiting, {}
            self._waiting_bytes = 0
            streams = list(self._streams)
        closing = self._closing.is_set()
        if waiting or closing:
            self._write_headers()
        for stream in streams:
            items = waiting.get(stream.number, [])
            if finder := self._gap_finders.get(stream.number):
                for gap, timestamps, values in finder.split(items, last=closing or not items):
                    if gap:
                        self._write_gap(stream, gap)
                    self._write_samples(stream, timestamps, values)
            elif items:
                self._write_samples(stream, *map(np.concatenate, zip(*items, strict=True)))

    def _write_headers(self) -> None:
        new = self._streams[self._n_headers :]
        # EEGLAB opens the first EEG stream that is described, so that is the cleaned one.
        for stream in sorted(new, key=lambda stream: stream.role != "clean"):
            self._write(stream.header())
        self._n_headers += len(new)

    def _write_samples(self, stream: XdfStream, timestamps: np.ndarray, values: np.ndarray) -> None:
        self._write(stream.samples(timestamps, values))
        self._written[stream.number] += len(timestamps)
        with self._lock:
            self._unwritten = max(0, self._unwritten - len(timestamps))

    def _write_gap(self, stream: XdfStream, gap: Gap) -> None:
        """Its flags come first, so that a file which ends here holds no filling without them."""
        if self._gap_stream is None:
            number = self.declare("rtclean-gaps", "gaps")
            self._gap_stream = self._streams[number - 1]
            self._write_headers()
        if gap.start not in self._flagged:  # most gaps are in every signal
            self._flagged.append(gap.start)
            self._write(self._gap_stream.samples(np.array([gap.start, gap.stop]), np.full(2, GAP_EDGE)))
            self._written[self._gap_stream.number] += 2
        if len(gap.stamps):
            values = np.ones_like(gap.values) if stream.role == "quality" else gap.values  # 1 is the worst
            self._write(stream.samples(gap.stamps, values, filled=True))

    def _write(self, chunks: bytes) -> None:
        rest = memoryview(chunks)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._size += len(chunks)
