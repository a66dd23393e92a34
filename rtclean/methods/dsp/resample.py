"""Lowers the sampling rate by a whole factor."""

import math

import numpy as np

MAX_KEPT_HZ, TARGET_HZ = 2400.0, 1200.0
CUTOFF = 0.4  # of the new rate, where the decimator is 6 dB down
REACH = 8  # output samples on each side of the filter's centre, which is also its delay


def default_factor(sfreq: float) -> int:
    """1 up to 2400 Hz; above, the smallest that gives 1200 Hz or less, and a whole rate if one is near."""
    if sfreq <= MAX_KEPT_HZ:
        return 1
    min_factor = math.ceil(sfreq / TARGET_HZ)
    whole = [factor for factor in range(min_factor, 2 * min_factor) if sfreq % factor == 0]
    return min(whole, default=min_factor)


class Decimator:
    """A linear-phase low-pass, flat to a quarter of the new rate and 65 dB down from 0.53 of it.

    Each output carries the stamp of the input at the filter's centre, so it is later but not shifted.
    """

    def __init__(self, factor: int) -> None:
        self._factor = factor
        self._half = REACH * factor  # input samples on each side of the centre
        taps = np.sinc(2 * CUTOFF / factor * np.arange(-self._half, self._half + 1))
        taps *= np.kaiser(len(taps), 6.5)
        self._taps = taps / taps.sum()
        self._data: np.ndarray | None = None
        self._stamps = np.empty(0)  # of self._data from its row self._half on

    def process(self, data: np.ndarray, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, channels) and (n,), n > 0 -> every `factor`th sample from the first, filtered."""
        if self._data is None:
            self._data = np.repeat(data[:1], self._half, axis=0)
        x, stamps = np.concatenate((self._data, data)), np.concatenate((self._stamps, stamps))
        starts = range(0, len(x) - len(self._taps) + 1, self._factor)
        out = np.empty((len(starts), x.shape[1]))
        with np.errstate(invalid="ignore", over="ignore"):  # broken samples stay broken, for the guard
            for row, start in enumerate(starts):
                out[row] = self._taps @ x[start : start + len(self._taps)]
        used = len(starts) * self._factor
        self._data, self._stamps = x[used:], stamps[used:]
        return out, stamps[: used : self._factor]

    def flush(self) -> tuple[np.ndarray, np.ndarray] | None:
        """What is still held back, if anything. The next sample starts afresh."""
        if self._data is None:
            return None
        rest = self.process(np.repeat(self._data[-1:], self._half, axis=0), np.empty(0))
        self._data = None
        self._stamps = np.empty(0)
        return rest
