"""Removes the tail that an artifact leaves behind a low high-pass (16).

A high-pass answers a blink with a shallow dip of the same area, which lasts for seconds. Once the blink is
gone the dip would stay, and among frequent blinks it would add up to an offset.
"""

import numpy as np

from rtclean.methods.dsp.jit import bound, fast_kernel

MAX_EDGE_HZ = 0.5  # behind a higher one the tail is brief, and is removed with the artifact
# One pass for a single tail, and a slower one for the offset. Each has its speed against the high-pass's,
# and the seconds over which it measures the output's slow part.
PASSES = ((1.0, 0.25), (0.25, 1.5))
MAX_SHARE = 2.5  # the most that is removed, against the expected tail
MIN_UV = 0.5  # the expected tail's RMS when it is over


@fast_kernel
def _remove_tail(state: np.ndarray, rates: tuple[float, float], before: np.ndarray, out: np.ndarray) -> None:
    expected, level = state[0], state[1]  # the tail upside down, and the output's slow part
    tail_rate, level_rate = rates
    for t in range(len(out)):
        size = found = removed = 0.0
        for c in range(len(level)):
            removed += abs(before[t, c] - out[t, c])
            expected[c] += tail_rate * (before[t, c] - out[t, c] - expected[c])
            level[c] += level_rate * (out[t, c] - level[c])
            size += expected[c] ** 2
            found -= expected[c] * level[c]
        if removed == 0 and size < MIN_UV**2 * len(level):
            state[:] = 0.0
        elif found > 0:
            # Only as much as is there: after a pop, the prefilter has already cut the tail short.
            share = min(found / size, MAX_SHARE)
            for c in range(len(level)):
                out[t, c] += share * expected[c]


class TailRemover:
    """For `n_eeg` channels at `sfreq` Hz, behind a second-order high-pass at `low` Hz."""

    def __init__(self, sfreq: float, n_eeg: int, low: float) -> None:
        chunk = np.empty((0, n_eeg))
        self._kernels = []
        for speed, level_s in PASSES:
            rates = float(speed * np.sqrt(2) * 2 * np.pi * low / sfreq), 1 / (level_s * sfreq)
            self._kernels.append(bound(_remove_tail, (np.zeros((2, n_eeg)), rates), chunk, chunk))

    def __call__(self, before: np.ndarray, out: np.ndarray) -> None:
        """Both are (samples, channels) in µV, without and with cleaning. `out` is changed in place."""
        for kernel in self._kernels:
            kernel(before, out)
