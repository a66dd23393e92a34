"""Writes streams to an XDF file on a thread of its own, so that a slow or full disk never stops cleaning."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic

import numpy as np

from rtclean.channels.names import Channel
from rtclean.core.errors import UserError
from rtclean.files.xdf_writer import XdfStream, boundary, file_header

WRITE_EVERY = 0.2  # seconds; what a killed process can lose
BOUNDARY_EVERY = 10.0
MAX_WAITING = 64 * 2**20  # bytes
_ITEM_BYTES = 400  # what Python spends on a waiting chunk beyond its samples
_CLOSE_TIMEOUT = 30.0


class Recorder:
    """An XDF recording. No method but `close` waits for the disk, and any thread may call them.

    Attributes:
        error: Why the recording has stopped, as a message for the user; None while it runs.
        dropped: Samples left out because the disk fell too far behind.
    """

    def __init__(self, path: str | Path, overwrite: bool = False) -> None:
        self.path = Path(path)
        self.error: str | None = None
        self.dropped = 0
        if self.path.suffix.lower() != ".xdf":
            raise UserError(f"Recordings are XDF files, so {self.path} must end in .xdf.")
        try:
            # Unbuffered: what has been written is the system's to keep, even after kill -9.
            self._file = self.path.open("wb" if overwrite else "xb", buffering=0)
        except FileExistsError:
            raise UserError(f"{self.path} exists. Choose another name or pass --overwrite.") from None
        except OSError as error:
            raise UserError(f"Cannot record to {self.path}: {error.strerror}.") from None
        self._size = 0  # of the whole chunks in the file
        self._streams: list[XdfStream] = []
        self._described = 0  # streams whose header is in the file
        self._waiting: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._waiting_bytes = 0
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

        `role` is "raw", "clean" or "markers", which needs no rate or channels. A reference
        channel's kind is "EMG" or "EOG". `details`, such as the method, go into the description.
        """
        with self._lock:
            number = len(self._streams) + 1
            self._streams.append(XdfStream(number, name, role, sfreq, channels, source_id, details or {}))
        return number

    def push(self, stream: int, data: np.ndarray, timestamps: np.ndarray) -> None:
        """Record (n, channels) samples with their (n,) stamps. Both are copied."""
        if len(timestamps):
            self._add(stream, np.array(timestamps, float), np.array(data))

    def mark(self, stream: int, stamp: float, text: str) -> None:
        self._add(stream, np.array([stamp], float), np.array([text], object))

    def close(self) -> None:
        """Write what is waiting and end the file."""
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT)
        if self._thread.is_alive():
            self.error = f"The disk does not answer, so the end of {self.path} may be missing."

    def _add(self, stream: int, timestamps: np.ndarray, values: np.ndarray) -> None:
        size = timestamps.nbytes + values.nbytes + _ITEM_BYTES
        # Markers are few and cannot be rebuilt, so they get room that samples may not take.
        limit = MAX_WAITING * (2 if values.dtype == object else 1)
        with self._lock:
            if self.error or self._closing.is_set():
                return
            if self._waiting_bytes + size > limit:
                self.dropped += len(timestamps)
                return
            self._waiting.setdefault(stream, []).append((timestamps, values))
            self._waiting_bytes += size

    def _run(self) -> None:
        try:
            self._write(file_header())
            closing, next_boundary = False, monotonic() + BOUNDARY_EVERY
            while not closing:
                closing = self._closing.wait(WRITE_EVERY)
                self._write_waiting()
                if monotonic() > next_boundary:
                    self._write(boundary())
                    next_boundary = monotonic() + BOUNDARY_EVERY
            self._write(b"".join(stream.footer() for stream in self._streams[: self._described]))
            os.fsync(self._file.fileno())
        except Exception as error:  # whatever the cause, the user must hear of it and the stream go on
            with suppress(OSError):
                self._file.truncate(self._size)  # half a chunk would make readers warn
            reason = getattr(error, "strerror", None) or error
            with self._lock:
                self.error = f"Recording stopped: {reason}. {self.path} holds everything up to this point."
                self._waiting.clear()
        finally:
            with suppress(OSError):
                self._file.close()

    def _write_waiting(self) -> None:
        with self._lock:
            waiting, self._waiting, self._waiting_bytes = self._waiting, {}, 0
            streams = list(self._streams)
        for stream in streams[self._described :]:
            self._write(stream.header())
            self._described += 1
        for number, items in waiting.items():
            timestamps, values = (np.concatenate(parts) for parts in zip(*items, strict=True))
            self._write(streams[number - 1].samples(timestamps, values))

    def _write(self, chunks: bytes) -> None:
        rest = memoryview(chunks)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._size += len(chunks)
