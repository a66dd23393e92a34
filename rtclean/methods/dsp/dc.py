"""Follows each channel's DC level, for the stages that must work with or without the prefilter."""

import numpy as np

from rtclean.methods.dsp.jit import kernel

MEMORY_S = 5.0  # long, so that a blink keeps its shape
# EEG crosses its level many times a second. If it stays on one side for this long, the level has moved,
# as after a railed spell, and is caught up with at once.
ONE_SIDED_S, CATCH_UP_S = 1.0, 0.07
HELD_S = 0.1  # a value that stays for this long is a dead channel's, and says nothing about its level


@kernel
def _centre(x: np.ndarray, state: np.ndarray, tick: float) -> np.ndarray:
    """`interval` is the seconds that each channel has been on one side of its level, negative for below."""
    centred, level, interval, last, held = np.zeros_like(x), state[0], state[1], state[2], state[3]
    slow, quick = tick / MEMORY_S, 1 - np.exp(-tick / CATCH_UP_S)
    for t in range(len(x)):
        for c in range(len(level)):
            held[c], last[c] = (held[c] + tick) * (x[t, c] == last[c]), x[t, c]
            if held[c] > HELD_S:
                continue
            value = centred[t, c] = x[t, c] - level[c]
            interval[c] = max(interval[c], 0.0) + tick if value > 0 else min(interval[c], 0.0) - tick
            level[c] += (value + 1e-30) * (quick if abs(interval[c]) > ONE_SIDED_S else slow)
    return centred


class DcRemover:
    """(n, width) -> the same without its DC levels, which start at the first sample."""

    def __init__(self, sfreq: float, width: int) -> None:
        self._state = np.zeros((4, width))
        self._tick, self._started = 1 / sfreq, False
        self(np.empty((0, width)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self._started and len(x):
            self._state[0], self._started = x[0], True
        return _centre(x, self._state, self._tick)
