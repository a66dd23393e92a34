"""The fixed-size buffer between the acquisition thread and the cleaning loop."""

import threading

import numpy as np

from rtclean.chunk import Chunk, Event

GAP = (Event("gap", "Samples are missing before these."),)


class RingBuffer:
    """For one writer and one reader. The writer never waits: when full, the oldest samples go.

    Of a chunk's events it keeps only whether they break the signal. Markers do not wait here.
    """

    def __init__(self, capacity: int, width: int) -> None:
        self.capacity = capacity
        self.max_fill = 0  # the most samples that ever waited
        self.awaited = 0.0  # the newest timestamp that had to arrive before the latest take could return
        # Filled now, so that memory does not seem to grow during the first lap.
        self._data = np.full((capacity, width), np.nan)
        self._stamps = np.full(capacity, np.nan)
        self._gaps = bytearray(capacity)  # 1 where a sample follows a gap
        self._read = self._written = 0
        self._written_before = 0  # before the latest put
        self._min_samples = 0  # how many samples the reader is waiting for
        self._gap_pending = self._overflowed = self._closed = False
        self._lock = threading.Lock()
        self._bell = threading.Lock()  # released to wake the reader; far cheaper than a Condition
        self._bell.acquire()

    def __len__(self) -> int:
        with self._lock:
            return self._written - self._read

    @property
    def finished(self) -> bool:
        """Closed, and read to the end."""
        return self._closed and not len(self)

    def put(self, chunk: Chunk) -> int:
        """Add samples, wake the reader if it has enough, and return how many old samples were dropped."""
        if chunk.events:
            self._gap_pending |= any(event.kind in ("gap", "reconnected") for event in chunk.events)
        total = len(chunk.timestamps)
        if not total:
            return 0
        with self._lock:
            done = 0
            while done < total:
                at = (self._written + done) % self.capacity
                n = min(total - done, self.capacity - at)
                self._data[at : at + n] = chunk.data[done : done + n]
                self._stamps[at : at + n] = chunk.timestamps[done : done + n]
                self._gaps[at : at + n] = bytes(n)
                self._gaps[at] = self._gap_pending
                self._gap_pending = False
                done += n
            self._written_before = self._written
            self._written += total
            dropped = max(0, self._written - self._read - self.capacity)
            self._read += dropped
            self._overflowed |= dropped > 0
            self.max_fill = max(self.max_fill, self._written - self._read)
            if self._written - self._read >= self._min_samples:
                self._wake()
        return dropped

    def take(self, min_samples: int, max_samples: int, timeout: float) -> Chunk | None:
        """Wait for `min_samples`, then give up to `max_samples` with no gap among them. None if none came."""
        with self._lock:
            self._min_samples = min_samples
            self._bell.acquire(blocking=False)
            waiting = self._written - self._read < min_samples and not self._closed
        if waiting:
            self._bell.acquire(timeout=timeout)
        with self._lock:
            self._min_samples = 0
            at = self._read % self.capacity
            end = at + min(self._written - self._read, max_samples, self.capacity - at)
            if end == at:
                return None
            next_gap = self._gaps.find(1, at + 1, end)
            if next_gap >= 0:
                end = next_gap
            events = GAP if self._overflowed or self._gaps[at] else ()
            self._overflowed = False
            self._read += end - at
            last = self._written if self._read > self._written_before else self._read
            self.awaited = self._stamps.item((last - 1) % self.capacity)
            return Chunk(self._data[at:end].copy(), self._stamps[at:end].copy(), (), events)

    def close(self) -> None:
        """No more samples will be put."""
        with self._lock:
            self._closed = True
            self._wake()

    def _wake(self) -> None:
        if self._bell.locked():
            self._bell.release()
