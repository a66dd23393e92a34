"""The recent past that a fit learns from."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import signal

from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.drift import DriftRemover
from rtclean.methods.dsp.iir import Biquads

LEAST_SFREQ = 200.0  # faster streams are thinned to between this and twice this
HIGH_PASS_HZ = 1.0
FLAT_SHARE = 0.01  # of the other channels' roughness; a filter's ringing on a held channel is far smoother
BROKEN_POWER = 2500.0  # a block this far above the usual power is a fault, and would take over the fit
LOOKS = 8  # for flat channels, in each block
FAULT_MARGIN = 2  # blocks on either side of a flat one may hold the start or the end of the fault

Channels = frozenset[int]


class Block(NamedTuple):
    data: np.ndarray  # (samples, width), one second
    power: float
    flat: Channels


class RecentSignal:
    """Whole seconds, high-passed since drift spoils ICA. A finished one never changes, so a fit copies none.

    Thinning needs no anti-alias filter: the mixing is the same at every frequency.
    """

    def __init__(self, info: SignalInfo, seconds: float | None) -> None:
        self.info = info
        self._stride = max(1, int(info.sfreq / LEAST_SFREQ))
        self.sfreq = info.sfreq / self._stride
        self.blocks: deque[Block] = deque(maxlen=round(seconds) if seconds else None)
        sos = signal.butter(1, HIGH_PASS_HZ, "highpass", fs=info.sfreq, output="sos")
        self._high_pass = Biquads(sos, info.width)
        self._drift = DriftRemover(info.sfreq, info.width)  # of what that gentle filter leaves
        self._first: np.ndarray | None = None  # taken off, so that the filter is settled from the start
        self._block = np.empty((round(self.sfreq), info.width), np.float32)
        self._at = self._skip = 0
        self._looks = np.linspace(0, len(self._block), min(LOOKS, -(-len(self._block) // 8)) + 1).astype(int)
        self._flats: list[Channels] = []  # what each look at this block found
        self.flat: Channels = frozenset()  # and the last

    @property
    def room(self) -> int:
        """The samples that it takes to reach the next look."""
        return self._skip + int(self._looks[len(self._flats) + 1] - self._at - 1) * self._stride + 1

    def add(self, x: np.ndarray) -> np.ndarray:
        """Takes one sample or more, and returns them high-passed."""
        if self._first is None:
            self._first = x[0].copy()
        fast = self._high_pass(x - self._first)
        fast = self._drift(fast, fast)
        kept, self._skip = fast[self._skip :: self._stride], (self._skip - len(x)) % self._stride
        while len(kept):
            start, stop = self._looks[len(self._flats) :][:2]
            part, kept = kept[: stop - self._at], kept[stop - self._at :]
            self._block[self._at : self._at + len(part)] = part
            self._at += len(part)
            if self._at == stop:
                self.flat = _flat(self._block[start:stop])
                self._flats.append(self.flat)
            if self._at == len(self._block):
                power = float(np.square(self._block, dtype=float).mean())
                self.blocks.append(Block(self._block.copy(), power, self.flat.union(*self._flats)))
                self._at, self._flats = 0, []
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

    def stand_in(self, flat: Channels) -> np.ndarray:
        """(width, width): signal @ this has the channels in `flat` predicted from the others."""
        out, blocks = np.eye(self.info.width), [b.data for b in self.blocks if not b.flat & flat][-30:]
        if blocks and flat:
            cov = sum(data.T @ data for data in blocks).astype(float)  # type: ignore[union-attr]
            dead, live = sorted(flat), [c for c in range(len(out)) if c not in flat]
            out[dead, dead] = 0
            out[np.ix_(live, dead)] = np.linalg.lstsq(cov[live][:, live], cov[live][:, dead], 1e-6)[0]
        return out


def _flat(data: np.ndarray) -> Channels:
    roughness = np.abs(np.diff(data, 2, axis=0)).mean(axis=0)
    flat = roughness <= FLAT_SHARE * np.sort(roughness)[len(roughness) // 2] + 1e-12
    return frozenset(np.flatnonzero(flat).tolist())
