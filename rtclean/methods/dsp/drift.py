"""Takes the DC level and the drift out of the copy of a signal that a method learns from."""

from typing import Any

import numpy as np

from rtclean.methods.dsp.jit import TINY, kernel, kernel_helper, new_state

DC_MEMORY_S = 5.0  # long, so that a blink keeps its shape
# EEG crosses its DC level many times a second. If it stays on one side for ONE_SIDED_S, the level has moved,
# as it does after a channel was railed, and the estimate follows with the short memory.
ONE_SIDED_S = 1.0
DC_SHORT_MEMORY_S = 0.07
DEAD_AFTER_S = 0.1  # a channel that repeats one value for this long is dead

FOLLOW_S = 0.15  # whatever a running mean with this memory follows counts as drift
POWER_MEMORY_S = 3.0
# Drift is removed once it has this share of the power of the faster signal, and wholly at twice this.
DRIFT_POWER = 0.3
HIGH_PASS_S = 0.25  # for each of two sections; together they make an edge of 1 Hz
HIGH_PASS_IN_BLINK_S = 3.0
LONGEST_BLINK_S = 1.0


@kernel_helper
def has_died(channel: Any, value: float, dt: float) -> bool:
    """Call it for each sample. `channel` is a record with the fields `last` and `constant_s`."""
    channel.constant_s = channel.constant_s + dt if value == channel.last else 0.0
    channel.last = value
    return channel.constant_s > DEAD_AFTER_S


@kernel
def _centre(x: np.ndarray, channels: np.ndarray, dt: float) -> np.ndarray:
    centred = np.zeros_like(x)
    slow_rate = dt / DC_MEMORY_S
    quick_rate = 1 - np.exp(-dt / DC_SHORT_MEMORY_S)
    for t in range(len(x)):
        for c in range(len(channels)):
            channel = channels[c]
            if has_died(channel, x[t, c], dt):  # its value says nothing about its level
                continue
            value = centred[t, c] = x[t, c] - channel.level
            if value > 0:
                channel.one_sided_s = max(channel.one_sided_s, 0.0) + dt
            else:  # time below the level counts as negative
                channel.one_sided_s = min(channel.one_sided_s, 0.0) - dt
            rate = quick_rate if abs(channel.one_sided_s) > ONE_SIDED_S else slow_rate
            channel.level += rate * (value + TINY)
    return centred


class DcRemover:
    """(n, width) -> the same without its DC levels, which start at the first sample."""

    def __init__(self, sfreq: float, width: int) -> None:
        self._channels = new_state(width, "level", "one_sided_s", "last", "constant_s")
        self._dt = 1 / sfreq
        self._started = False
        self(np.empty((0, width)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self._started and len(x):
            self._channels["level"] = x[0]
            self._started = True
        return _centre(x, self._channels, self._dt)


@kernel
def _remove_drift(
    x: np.ndarray,
    centred: np.ndarray,
    blinking: np.ndarray,
    drift: np.ndarray,
    sections: np.ndarray,
    shared: np.ndarray,
    dt: float,
) -> np.ndarray:
    out = np.empty_like(x)
    state = shared[0]
    drift_rate = 1 - np.exp(-dt / FOLLOW_S)
    for t in range(len(x)):
        slow_power, fast_power = 1e-30, 1e-20
        for c in range(len(drift)):
            fast = centred[t, c] - drift[c] + TINY
            drift[c] += drift_rate * fast
            slow_power += drift[c] ** 2
            fast_power += fast**2
        # Shares of the power are averaged, so that a large artifact or a fault is soon forgotten.
        power = slow_power + fast_power
        state.slow_share += dt / POWER_MEMORY_S * (slow_power / power - state.slow_share)
        state.fast_share += dt / POWER_MEMORY_S * (fast_power / power - state.fast_share)
        strength = min(1.0, max(0.0, state.slow_share / (DRIFT_POWER * state.fast_share + TINY) - 1))

        state.blink_s = state.blink_s + dt if blinking[t] else 0.0
        rate = dt / (HIGH_PASS_IN_BLINK_S if 0 < state.blink_s < LONGEST_BLINK_S else HIGH_PASS_S)
        for c in range(x.shape[1]):
            value = x[t, c]
            for k in range(len(sections)):
                value -= sections[k, c]
                sections[k, c] += rate * (value + TINY)
            out[t, c] = centred[t, c] + strength * (value - centred[t, c])
    return out


class DriftRemover:
    """A high-pass that acts on all channels alike, and only as far as the signal has drift.

    Signal that was already high-passed at 1 Hz is therefore not filtered twice.
    """

    def __init__(self, sfreq: float, width: int) -> None:
        self._drift = np.zeros(width)
        self._sections = np.zeros((2, width))  # the running mean that each section of the high-pass subtracts
        self._shared = new_state(1, "slow_share", "fast_share", "blink_s")
        self._shared["fast_share"] = 1 / POWER_MEMORY_S  # as if a second with no drift had been seen
        self._dt = 1 / sfreq
        self._started = False
        self(np.empty((0, width)), np.empty((0, width)))

    def __call__(self, x: np.ndarray, centred: np.ndarray, blinking: np.ndarray | None = None) -> np.ndarray:
        """(n, width), and the same without its DC level -> `centred`, or `x` high-passed if it drifts.

        Where `blinking`, (n,), is true, the filter nearly pauses, so that a blink keeps its slow part.
        """
        if not self._started and len(x):
            self._sections[0] = x[0]
            self._started = True
        if blinking is None:
            blinking = np.zeros(len(x), bool)
        return _remove_drift(x, centred, blinking, self._drift, self._sections, self._shared, self._dt)
