"""Keeps the prefilter from ringing: at the start of a stream, and when an electrode pops, drifts or dies."""

import numpy as np

from rtclean.methods.dsp.drift import DEAD_AFTER_S, has_died
from rtclean.methods.dsp.iir import Biquads
from rtclean.methods.dsp.jit import kernel, new_state

START_S = 0.25  # long enough to tell hum at 50 Hz from hum at 60 Hz
PAST_S = 2.0  # long enough for a notch to settle
RIDGE = 1e-6  # times the rate. It keeps the fit solvable while there are fewer samples than unknowns

QUICK_EDGE_HZ = 1.0
# A channel has drifted when it stays on one side of zero, beyond so many µV for so many seconds.
# Blinks and K-complexes are too brief for these, and slow evoked potentials too small.
DRIFTS = ((100.0, 0.7), (50.0, 2.0))
# A channel that gets this far, this soon after it starts or returns, counts as drifted at once.
EARLY_UV, EARLY_S = 100.0, 0.6
SMOOTHING_S = 0.03  # so that muscle on top of the drift does not hide it
HOLD_S = 3.0  # outlasts the moment at which a ringing filter swings through zero
FADE_IN_S, FADE_OUT_S = 0.2, 1.0
RESTART_UV = 300.0  # a slow filter that swings further is restarted, or it would take 20 s to calm down
LEVEL_S = 0.1  # whole cycles of both 50 and 60 Hz, so that hum does not bias a mean

FIELDS = (
    "smoothed",  # the slow filter's output
    "quick_share",  # of the output, from 0 to 1
    "hold_s",  # for which the quick filter stays in use
    "age_s",  # since the channel started or returned
    "last",  # the last input
    "constant_s",  # for which the input has not changed
)


def _waves(times: np.ndarray, lines: list[int]) -> np.ndarray:
    """(times, 1 + 4 × lines): a constant, then each line's cosine and sine, steady and growing.

    The growing pair lets a fit follow hum that is a little off its line.
    """
    columns = [np.ones_like(times)]
    for line in lines:
        cosine, sine = np.cos(2 * np.pi * line * times), np.sin(2 * np.pi * line * times)
        columns += [cosine, sine, times * cosine, times * sine]
    return np.column_stack(columns)


class StartFit:
    """Removes the DC level and the hum from the first START_S, by least squares on the samples so far.

    A notch that starts from rest lets hum through for half a second, and a cleaner would learn that as rest.
    """

    def __init__(self, sfreq: float, width: int, lines: list[int]) -> None:
        self.size = round(START_S * sfreq)
        self._waves = _waves(np.arange(self.size) / sfreq, lines)
        self._past_waves = _waves(np.arange(-round(PAST_S * sfreq), 0) / sfreq, lines)
        unknowns = self._waves.shape[1]
        products = np.cumsum(self._waves[:, :, None] * self._waves[:, None, :], axis=0)
        self._inverses = np.linalg.inv(products + RIDGE * sfreq * np.eye(unknowns))
        self._sums = np.zeros((unknowns, width))
        self._weights = np.zeros((unknowns, width))
        self._seen = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(n, width) -> what the fit leaves of it. Takes `size` samples in all."""
        left = np.empty_like(x)
        for t, sample in enumerate(x):
            waves = self._waves[self._seen]
            self._sums += np.outer(waves, sample)
            self._weights = self._inverses[self._seen] @ self._sums
            left[t] = sample - waves @ self._weights
            self._seen += 1
        return left

    def level(self) -> np.ndarray:
        """(width,) in µV."""
        return self._weights[0]

    def past(self) -> np.ndarray:
        """(samples in PAST_S, width): the level and the hum, continued back from the first sample."""
        return self._past_waves @ self._weights


@kernel
def _blend(
    slow: np.ndarray, quick: np.ndarray, raw: np.ndarray, channels: np.ndarray, beyond: np.ndarray, dt: float
) -> None:
    """Move `slow` towards `quick`, in place, on the channels that have drifted, and to zero on dead ones."""
    rate = 1 - np.exp(-dt / SMOOTHING_S)
    for t in range(len(slow)):
        for c in range(len(channels)):
            ch = channels[c]
            ch.smoothed += rate * (slow[t, c] - ch.smoothed)
            ch.hold_s -= dt
            for i, (limit, seconds) in enumerate(DRIFTS):
                if ch.smoothed > limit:
                    beyond[i, c] = max(beyond[i, c], 0.0) + dt
                elif ch.smoothed < -limit:
                    beyond[i, c] = min(beyond[i, c], 0.0) - dt
                else:
                    beyond[i, c] = 0.0
                if abs(beyond[i, c]) > seconds:
                    ch.hold_s = HOLD_S
            ch.age_s += dt
            if abs(ch.smoothed) > EARLY_UV and ch.age_s < EARLY_S:
                ch.hold_s = HOLD_S

            if ch.hold_s > 0:
                ch.quick_share = min(1.0, ch.quick_share + dt / FADE_IN_S)
            else:
                ch.quick_share = max(0.0, ch.quick_share - dt / FADE_OUT_S)
            slow[t, c] += ch.quick_share * (quick[t, c] - slow[t, c])

            if has_died(ch, raw[t, c], dt):
                slow[t, c] *= max(0.0, 2 - ch.constant_s / DEAD_AFTER_S)
                if ch.last != 0:  # the channel was held at some value, and will return at another level
                    ch.age_s = 0.0


class FastRecovery:
    """A filter with a low edge rings for ten seconds after a step, so one with a higher edge runs beside it.

    A channel is taken from the quick filter for as long as the slow one shows drift. A dead channel is
    faded to zero, since the slow filter's tail would look like signal to all that follows.
    """

    def __init__(self, slow: Biquads, quick: Biquads, sfreq: float, width: int) -> None:
        self._slow, self._quick = slow, quick
        self._dt = 1 / sfreq
        self._channels = new_state(width, *FIELDS)
        self._beyond = np.zeros((len(DRIFTS), width))  # seconds beyond each limit, negative for below
        self._level = np.zeros(width)  # at which each channel's slow filter last started
        self(np.empty((0, width)), np.empty((0, width)))

    def __call__(self, x: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """(n, width) -> the same, filtered. `raw` is `x` before the notches, where a dead channel is flat."""
        y = self._slow(x - self._level)
        _blend(y, self._quick(x), raw, self._channels, self._beyond, self._dt)
        return y

    def restart_swinging(self, recent: np.ndarray) -> None:
        """Restarts the slow filter where it swings far and is not in use. `recent` is the latest input."""
        swinging = (np.abs(self._channels["smoothed"]) > RESTART_UV) & (self._channels["quick_share"] == 1)
        self._slow.clear(swinging)
        self._level[swinging] = recent[-round(LEVEL_S / self._dt) :, swinging].mean(axis=0)
