"""The recent past that a fit learns from."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import signal

from rtclean.stages.base import Montage
from rtclean.stages.prefilter import Biquads

LEAST_SFREQ = 200.0  # faster streams are thinned to between this and twice this


class HighPass:
    """First order, and settled from the first sample whatever its DC level."""

    def __init__(self, montage: Montage, edge: float) -> None:
        self._filter = Biquads(
            signal.butter(1, edge, "highpass", fs=montage.sfreq, output="sos"), montage.width
        )
        self._first: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._first is None:
            self._first = x[0].copy()
        return self._filter(x - self._first)


class History:
    """Whole seconds, high-passed since drift spoils ICA. A finished one never changes, so a fit copies none.

    Thinning needs no anti-alias filter: the mixing is the same at every frequency.
    """

    def __init__(self, montage: Montage, seconds: float | None) -> None:
        self.montage = montage
        self._stride = max(1, int(montage.sfreq / LEAST_SFREQ))
        self.sfreq = montage.sfreq / self._stride
        # Each is (samples, width) with its mean power.
        self.blocks: deque[tuple[np.ndarray, float]] = deque(maxlen=round(seconds) if seconds else None)
        self._high_pass = HighPass(montage, 1.0)
        self._block = np.empty((round(self.sfreq), montage.width), np.float32)
        self._at = self._skip = 0

    def add(self, x: np.ndarray) -> np.ndarray:
        """Takes one sample or more, and returns them high-passed."""
        fast = self._high_pass(x)
        kept, self._skip = fast[self._skip :: self._stride], (self._skip - len(x)) % self._stride
        while len(kept):
            part, kept = kept[: len(self._block) - self._at], kept[len(self._block) - self._at :]
            self._block[self._at : self._at + len(part)] = part
            self._at = (self._at + len(part)) % len(self._block)
            if self._at == 0:
                self.blocks.append((self._block.copy(), float(np.square(self._block, dtype=float).mean())))
        return fast
