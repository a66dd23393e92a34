"""Takes drift out of the copy of a signal that a method learns from."""

import numpy as np

from rtclean.methods.dsp.jit import kernel

FOLLOW_S = 0.15  # what a level follows in this time counts as drift
MEMORY_S = 3.0
# Drift is removed once it has this share of the power of the faster signal, and wholly at twice this.
DRIFT_POWER = 0.3
HIGH_PASS_S = 0.25  # each of two sections; together they make an edge of 1 Hz
HIGH_PASS_IN_BLINK_S = 3.0
LONGEST_BLINK_S = 1.0


@kernel
def _measure(centred: np.ndarray, drift: np.ndarray, power: np.ndarray, tick: float) -> np.ndarray:
    """(n,), 0 with no drift to 1 with much. `power` is that of the drift and that of the faster signal."""
    shares, follow = np.empty(len(centred)), 1 - np.exp(-tick / FOLLOW_S)
    for t in range(len(centred)):
        slow_power, fast_power = 1e-30, 1e-20
        for c in range(len(drift)):
            fast = centred[t, c] - drift[c] + 1e-30
            drift[c] += follow * fast
            slow_power += drift[c] ** 2
            fast_power += fast**2
        # Each moment counts alike, so that an artifact or a fault is soon forgotten.
        total = slow_power + fast_power
        power[0] += tick / MEMORY_S * (slow_power / total - power[0])
        power[1] += tick / MEMORY_S * (fast_power / total - power[1])
        shares[t] = min(1.0, max(0.0, power[0] / (DRIFT_POWER * power[1] + 1e-30) - 1))
    return shares


@kernel
def _remove(
    x: np.ndarray,
    centred: np.ndarray,
    shares: np.ndarray,
    blinking: np.ndarray,
    levels: np.ndarray,
    blink: np.ndarray,
    tick: float,
) -> np.ndarray:
    """`levels` is (sections, width). `blink` holds one number: the seconds that this blink has lasted."""
    out = np.empty_like(x)
    for t in range(len(x)):
        blink[0] = blink[0] + tick if blinking[t] else 0.0
        follow = tick / (HIGH_PASS_IN_BLINK_S if 0 < blink[0] < LONGEST_BLINK_S else HIGH_PASS_S)
        for c in range(x.shape[1]):
            value = x[t, c]
            for section in range(len(levels)):
                value -= levels[section, c]
                levels[section, c] += follow * (value + 1e-30)
            out[t, c] = centred[t, c] + shares[t] * (value - centred[t, c])
    return out


class DriftRemover:
    """A high-pass that acts on all channels alike, and only as far as the signal has drift.

    So signal that was high-passed at 1 Hz already is not filtered twice.
    """

    def __init__(self, sfreq: float, width: int) -> None:
        self._drift = np.zeros(width)
        self._power = np.array([0.0, 1 / MEMORY_S])  # as if a second with no drift had been seen
        self._levels, self._blink = np.zeros((2, width)), np.zeros(1)
        self._tick, self._started = 1 / sfreq, False
        self(np.empty((0, width)), np.empty((0, width)))

    def __call__(self, x: np.ndarray, centred: np.ndarray, blinking: np.ndarray | None = None) -> np.ndarray:
        """(n, width), and the same without its DC level -> `centred`, or `x` high-passed if it drifts.

        Where `blinking`, (n,), is true, the filter nearly pauses, so that a blink keeps its slow part.
        """
        if not self._started and len(x):
            self._levels[0], self._started = x[0], True
        if blinking is None:
            blinking = np.zeros(len(x), bool)
        shares = _measure(centred, self._drift, self._power, self._tick)
        return _remove(x, centred, shares, blinking, self._levels, self._blink, self._tick)
