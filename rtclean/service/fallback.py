"""Keeps signal flowing when cleaning throws or is slower than the amplifier."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter

from rtclean.acquisition.ring_buffer import Chunk
from rtclean.cleaner import Cleaned, Cleaner

BEHIND_S = 0.5  # how far cleaning may fall behind by its own slowness
TELLING_S = 0.05  # of signal; a shorter step's time is mostly overhead
FIRST_REST_S, LONGEST_REST_S = 1.0, 16.0  # of signal, before cleaning is tried again
FORGIVEN_S = 30.0  # of good cleaning, after which the rest is short again


class Bypass:
    """Steps a Cleaner, and bypasses its stages for a while whenever they fail.

    `on_change` is called with the reason when a bypass starts, and with "" when it ends.
    """

    def __init__(self, cleaner: Cleaner, sfreq: float, on_change: Callable[[str], None]) -> None:
        self._cleaner, self._sfreq, self._on_change = cleaner, sfreq, on_change
        self.bypassed = False
        self._behind, self._ended = 0.0, perf_counter()
        self._clock = self._retry_at = 0.0  # seconds of signal
        self._rest = FIRST_REST_S

    def step(self, chunk: Chunk, backlog: bool) -> Cleaned:
        """`backlog` says that the chunk lay waiting, so that all the time since the last step was work."""
        cleaned = self._step(chunk, self._ended if backlog else perf_counter())
        self._ended = perf_counter()
        return cleaned

    def _step(self, chunk: Chunk, began: float) -> Cleaned:
        length = len(chunk.timestamps) / self._sfreq
        self._clock += length
        if self._clock <= self._retry_at:
            return self._cleaner.step(chunk.data, bypass=True, after_gap=chunk.after_gap)
        try:
            cleaned = self._cleaner.step(chunk.data, after_gap=chunk.after_gap)
        except Exception as error:
            self._fail(f"failed ({type(error).__name__}: {error})")
            return self._cleaner.step(chunk.data[:0], bypass=True)
        if self.bypassed:
            self.bypassed = False
            self._on_change("")
        # A backlog alone proves nothing, since sources send bursts; nor does one pause of the whole
        # computer. Cleaning is too slow when it is behind by its own work and still losing ground,
        # even on the long steps that a backlog makes.
        lost = perf_counter() - began - length
        if lost > 0 and self._behind > BEHIND_S and length >= TELLING_S:
            self._fail("cannot keep up")
        else:
            self._behind = max(0.0, self._behind + lost)
        return cleaned

    def finish(self, nothing: Chunk) -> Cleaned:
        """What is still held back: cleaned if possible, and otherwise prefiltered."""
        try:
            return self._cleaner.finish()
        except Exception as error:
            self._fail(f"failed ({type(error).__name__}: {error})")
            return self._cleaner.step(nothing.data, bypass=True)

    def _fail(self, what: str) -> None:
        if self._clock - self._retry_at > FORGIVEN_S:
            self._rest = FIRST_REST_S
        self._retry_at, self._behind = self._clock + self._rest, 0.0
        self._rest = min(2 * self._rest, LONGEST_REST_S)
        if not self.bypassed:
            self.bypassed = True
            self._on_change(
                f"NOT CLEANING: {self._cleaner.method} {what}. The signal goes out with its artifacts."
            )
