"""IIR filters that carry their state from chunk to chunk."""

import numpy as np

from rtclean.methods.dsp.jit import TINY, kernel


@kernel
def _biquads(y: np.ndarray, sos: np.ndarray, state: np.ndarray) -> None:
    """scipy's sosfilt in place, without the set-up that would cost more than filtering a live chunk."""
    for t in range(y.shape[0]):
        for k in range(sos.shape[0]):
            b0, b1, b2, a1, a2 = sos[k, 0], sos[k, 1], sos[k, 2], sos[k, 4], sos[k, 5]
            for c in range(y.shape[1]):
                value = y[t, c] + TINY
                out = b0 * value + state[k, 0, c]
                state[k, 0, c] = b1 * value - a1 * out + state[k, 1, c]
                state[k, 1, c] = b2 * value - a2 * out
                y[t, c] = out


class Biquads:
    """Second-order sections over (samples, width), with their state carried between chunks."""

    def __init__(self, sos: np.ndarray, width: int) -> None:
        self.sos = np.ascontiguousarray(sos)
        self._state = np.zeros((len(sos), 2, width))
        self(np.empty((0, width)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = x.copy()
        _biquads(y, self.sos, self._state)
        return y

    def clear(self, columns: np.ndarray) -> None:
        """These columns start from rest again."""
        self._state[:, :, columns] = 0
