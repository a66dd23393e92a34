"""How much of each channel a chain is removing."""

from __future__ import annotations

import numpy as np
from numba import njit

from rtclean.stages.base import Montage

MEMORY_S = 0.05


@njit(cache=True, nogil=True)
def _meter(
    before: np.ndarray, after: np.ndarray, faulty: np.ndarray, power: np.ndarray, rate: float
) -> np.ndarray:
    share = np.empty((len(after), power.shape[1]))
    for t in range(len(after)):
        for c in range(power.shape[1]):
            power[0, c] += rate * ((before[t, c] - after[t, c]) ** 2 + 1e-30 - power[0, c])
            power[1, c] += rate * (after[t, c] ** 2 + 1e-20 - power[1, c])
            share[t, c] = 1.0 if faulty[t, c] else power[0, c] / (power[0, c] + power[1, c])
    return share


class RemovalMeter:
    """Power removed over power removed plus power kept: 0 is untouched, 1 is nothing to trust."""

    def __init__(self, montage: Montage) -> None:
        self._power = np.zeros((2, montage.n_eeg))
        self._rate = 1 / montage.samples(MEMORY_S)
        empty = np.empty((0, montage.width))
        self(empty, empty, empty.astype(bool))

    def __call__(self, before: np.ndarray, after: np.ndarray, faulty: np.ndarray) -> np.ndarray:
        """Three aligned (n, width) arrays -> (n, n_eeg)."""
        return _meter(before, after, faulty, self._power, self._rate)
