"""How much of each channel a chain is removing."""

import numpy as np

from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.jit import TINY, kernel, new_state

MEMORY_S = 0.05
DRIFT_S = 0.3  # slower signal is left out: drift that is kept would hide a removal, and losing it is no harm


@kernel
def _meter(
    before: np.ndarray,
    after: np.ndarray,
    faulty: np.ndarray,
    eeg: np.ndarray,
    share: np.ndarray,
    channels: np.ndarray,
    rate: float,
) -> bool:
    """Fill in `eeg` and `share`. Returns whether `after` is finite."""
    drift_rate = rate * MEMORY_S / DRIFT_S
    for t in range(len(after)):
        for c in range(len(channels)):
            ch = channels[c]
            kept = eeg[t, c] = after[t, c]
            if not abs(kept) < 1e100:
                return False
            removed = before[t, c] - kept
            ch.removed_drift += drift_rate * (removed + TINY - ch.removed_drift)
            ch.kept_drift += drift_rate * (kept + TINY - ch.kept_drift)
            ch.removed_power += rate * ((removed - ch.removed_drift) ** 2 + TINY - ch.removed_power)
            ch.kept_power += rate * ((kept - ch.kept_drift) ** 2 + 1e-20 - ch.kept_power)
            share[t, c] = 1.0 if faulty[t, c] else ch.removed_power / (ch.removed_power + ch.kept_power)
    return True


class RemovalMeter:
    """Power removed over power removed plus power kept: 0 is untouched, 1 is nothing to trust."""

    def __init__(self, info: SignalInfo) -> None:
        self._channels = new_state(info.n_eeg, "removed_drift", "kept_drift", "removed_power", "kept_power")
        self._rate = 1 / info.samples(MEMORY_S)
        empty = np.empty((0, info.width))
        self(empty, empty, empty.astype(bool))

    def __call__(
        self, before: np.ndarray, after: np.ndarray, faulty: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Arrays (at least n, width) that start together -> the EEG of `after` and the shares, (n, n_eeg).

        Raises FloatingPointError where `after` is not finite. One kernel copies, measures and checks, since
        a live chunk is so short that each call costs more than its sums.
        """
        if len(after) > len(before):
            raise RuntimeError("A stage returned more samples than it was given")
        shape = len(after), len(self._channels)
        eeg, share = np.empty(shape), np.empty(shape)
        if not _meter(before, after, faulty, eeg, share, self._channels, self._rate):
            raise FloatingPointError("The cleaning produced values that are not finite")
        return eeg, share
