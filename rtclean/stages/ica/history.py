"""The recent past that a fit learns from."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import signal

from rtclean.dsp.iir import Biquads
from rtclean.stages.base import SignalInfo

LEAST_SFREQ = 200.0  # faster streams are thinned to between this and twice this
HIGH_PASS_HZ = 1.0
FLAT_SHARE = 0.01  # of the other channels' roughness; a filter's ringing on a held channel is far smoother
BROKEN_POWER = 2500.0  # a block this far above the usual power is a fault, and would take over the fit
FAULT_MARGIN = 2  # blocks on either side of a flat one may hold the start or the end of the fault

Channels = frozenset[int]


class Chunk(NamedTuple):
    data: np.ndarray  # (samples, width), one second
    power: float
    flat: Channels


class History:
    """Whole seconds, high-passed since drift spoils ICA. A finished one never changes, so a fit copies none.

    Thinning needs no anti-alias filter: the mixing is the same at every frequency.
    """

    def __init__(self, info: SignalInfo, seconds: float | None) -> None:
        self.info = info
        self._stride = max(1, int(info.sfreq / LEAST_SFREQ))
        self.sfreq = info.sfreq / self._stride
        self.blocks: deque[Chunk] = deque(maxlen=round(seconds) if seconds else None)
        sos = signal.butter(1, HIGH_PASS_HZ, "highpass", fs=info.sfreq, output="sos")
        self._high_pass = Biquads(sos, info.width)
        self._first: np.ndarray | None = None  # taken off, so that the filter is settled from the start
        self._block = np.empty((round(self.sfreq), info.width), np.float32)
        self._at = self._skip = 0

    @property
    def room(self) -> int:
        """The samples that it takes to finish the present block."""
        return self._skip + (len(self._block) - self._at - 1) * self._stride + 1

    @property
    def flat(self) -> Channels:
        """The channels that were flat in the last whole second."""
        return self.blocks[-1].flat if self.blocks else frozenset()

    def add(self, x: np.ndarray) -> np.ndarray:
        """Takes one sample or more, and returns them high-passed."""
        if self._first is None:
            self._first = x[0].copy()
        fast = self._high_pass(x - self._first)
        kept, self._skip = fast[self._skip :: self._stride], (self._skip - len(x)) % self._stride
        while len(kept):
            part, kept = kept[: len(self._block) - self._at], kept[len(self._block) - self._at :]
            self._block[self._at : self._at + len(part)] = part
            self._at = (self._at + len(part)) % len(self._block)
            if self._at == 0:
                self.blocks.append(_described(self._block.copy()))
        return fast

    def usable(self, without: Channels) -> list[np.ndarray]:
        """The blocks with no fault, but for the channels in `without` being flat."""
        blocks = list(self.blocks)
        spoilt = [not block.flat <= without for block in blocks]
        sound = [
            block
            for i, block in enumerate(blocks)
            if block.power > 1e-12 and not any(spoilt[max(0, i - FAULT_MARGIN) : i + FAULT_MARGIN + 1])
        ]
        most = BROKEN_POWER * np.median([block.power for block in sound]) if sound else 0
        return [block.data for block in sound if block.power < most]


def _described(data: np.ndarray) -> Chunk:
    roughness = np.abs(np.diff(data, 2, axis=0)).mean(axis=0)
    flat = roughness <= FLAT_SHARE * np.sort(roughness)[len(roughness) // 2] + 1e-12
    return Chunk(data, float(np.square(data, dtype=float).mean()), frozenset(np.flatnonzero(flat).tolist()))
