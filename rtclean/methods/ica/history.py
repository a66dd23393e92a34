"""The recent past that a fit learns from."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import signal

from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.drift import DriftRemover
from rtclean.methods.dsp.iir import Biquads

MIN_SFREQ = 200.0  # faster streams are thinned to between this and twice this
HIGH_PASS_HZ = 1.0
FLAT_SHARE = 0.01  # of the other channels' roughness; a filter's ringing on a held channel is far smoother
BROKEN_POWER = 2500.0  # a block this far above the usual power is a fault, and would take over the fit
MAX_CHECKS = 8  # for flat channels, in each block; a check needs about 8 samples
FAULT_MARGIN = 2  # blocks on either side of a flat one may hold the start or the end of the fault

Channels = frozenset[int]


class Block(NamedTuple):
    data: np.ndarray  # (samples, width), one second
    power: float
    flat: Channels


class RecentSignal:
    """Blocks of one second, high-passed since drift spoils ICA. With no `seconds`, all are kept.

    A finished block never changes, so a fit copies none. Thinning needs no anti-alias filter, since the
    mixing is the same at every frequency.
    """

    def __init__(self, info: SignalInfo, seconds: float | None) -> None:
        self.info = info
        self._stride = max(1, int(info.sfreq / MIN_SFREQ))
        self.sfreq = info.sfreq / self._stride
        self.blocks: deque[Block] = deque(maxlen=round(seconds) if seconds else None)
        sos = signal.butter(1, HIGH_PASS_HZ, "highpass", fs=info.sfreq, output="sos")
        self._high_pass = Biquads(sos, info.width)
        self._drift = DriftRemover(info.sfreq, info.width)  # of what that gentle filter leaves
        self._first: np.ndarray | None = None  # taken off, so that the filter is settled from the start
        self._block = np.empty((round(self.sfreq), info.width), np.float32)
        self._filled = 0  # rows of the block
        self._skip = 0  # input samples before the next one that is kept
        n_checks = min(MAX_CHECKS, math.ceil(len(self._block) / 8))
        self._edges = np.linspace(0, len(self._block), n_checks + 1).astype(int)  # of the checked stretches
        self._flats: list[Channels] = []  # what each check of this block found
        self.flat: Channels = frozenset()  # what the last check found

    @property
    def until_check(self) -> int:
        """The input samples that it takes to reach the next check."""
        rows = int(self._edges[len(self._flats) + 1]) - self._filled
        return self._skip + (rows - 1) * self._stride + 1

    def add(self, x: np.ndarray) -> np.ndarray:
        """Takes one sample or more, and returns them high-passed."""
        if self._first is None:
            self._first = x[0].copy()
        fast = self._high_pass(x - self._first)
        fast = self._drift(fast, fast)
        kept = fast[self._skip :: self._stride]
        self._skip = (self._skip - len(x)) % self._stride
        while len(kept):
            start, stop = self._edges[len(self._flats) :][:2]
            part, kept = kept[: stop - self._filled], kept[stop - self._filled :]
            self._block[self._filled : self._filled + len(part)] = part
            self._filled += len(part)
            if self._filled == stop:
                self.flat = _flat(self._block[start:stop])
                self._flats.append(self.flat)
            if self._filled == len(self._block):
                power = float(np.square(self._block, dtype=float).mean())
                self.blocks.append(Block(self._block.copy(), power, self.flat.union(*self._flats)))
                self._filled = 0
                self._flats = []
        return fast

    def usable(self, without: Channels) -> list[np.ndarray]:
        """The blocks with no fault. The channels in `without` may be flat."""
        faulty = [not block.flat <= without for block in self.blocks]
        good = [
            block
            for i, block in enumerate(self.blocks)
            if block.power > 1e-12 and not any(faulty[max(0, i - FAULT_MARGIN) : i + FAULT_MARGIN + 1])
        ]
        max_power = BROKEN_POWER * np.median([block.power for block in good]) if good else 0
        return [block.data for block in good if block.power < max_power]

    def interpolator(self, flat: Channels) -> np.ndarray:
        """(width, width): signal @ this has the channels in `flat` predicted from the others."""
        out = np.eye(self.info.width)
        blocks = [block.data for block in self.blocks if not block.flat & flat][-30:]
        if blocks and flat:
            cov = np.asarray(sum(data.T @ data for data in blocks), float)
            dead = sorted(flat)
            live = [c for c in range(len(out)) if c not in flat]
            out[dead, dead] = 0
            out[np.ix_(live, dead)] = np.linalg.lstsq(cov[live][:, live], cov[live][:, dead], 1e-6)[0]
        return out


def _flat(data: np.ndarray) -> Channels:
    roughness = np.abs(np.diff(data, 2, axis=0)).mean(axis=0)
    flat = roughness <= FLAT_SHARE * np.sort(roughness)[len(roughness) // 2] + 1e-12
    return frozenset(np.flatnonzero(flat).tolist())
