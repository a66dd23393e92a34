"""How much of each channel a chain is removing."""

import numpy as np

from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.jit import kernel

MEMORY_S = 0.05
DRIFT_S = 0.3  # what is slower does not count: kept, it would hide a removal, and removed, it is no loss


@kernel
def _meter(
    before: np.ndarray,
    after: np.ndarray,
    faulty: np.ndarray,
    eeg: np.ndarray,
    share: np.ndarray,
    power: np.ndarray,
    drift: np.ndarray,
    rate: float,
) -> bool:
    follow = rate * MEMORY_S / DRIFT_S
    for t in range(len(after)):
        for c in range(power.shape[1]):
            kept, taken = after[t, c], before[t, c] - after[t, c]
            if not abs(kept) < 1e100:
                return False
            eeg[t, c] = kept
            drift[0, c] += follow * (taken + 1e-30 - drift[0, c])
            drift[1, c] += follow * (kept + 1e-30 - drift[1, c])
            taken, kept = taken - drift[0, c], kept - drift[1, c]
            power[0, c] += rate * (taken * taken + 1e-30 - power[0, c])
            power[1, c] += rate * (kept * kept + 1e-20 - power[1, c])
            share[t, c] = 1.0 if faulty[t, c] else power[0, c] / (power[0, c] + power[1, c])
    return True


class RemovalMeter:
    """Power removed over power removed plus power kept: 0 is untouched, 1 is nothing to trust."""

    def __init__(self, info: SignalInfo) -> None:
        self._power, self._drift = np.zeros((2, 2, info.n_eeg))
        self._rate = 1 / info.samples(MEMORY_S)
        empty = np.empty((0, info.width))
        self(empty, empty, empty.astype(bool))

    def __call__(
        self, before: np.ndarray, after: np.ndarray, faulty: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Arrays (at least n, width) that start together -> the EEG of `after` and the shares, (n, n_eeg).

        Raises FloatingPointError where `after` is not finite. One pass does all three, since a live
        chunk is so short that each call costs more than its sums.
        """
        if len(after) > len(before):
            raise RuntimeError("A stage returned more samples than it was given")
        shape = len(after), self._power.shape[1]
        eeg, share = np.empty(shape), np.empty(shape)
        if not _meter(before, after, faulty, eeg, share, self._power, self._drift, self._rate):
            raise FloatingPointError("The cleaning produced values that are not finite")
        return eeg, share
