"""Keeps the prefilter from ringing: at the start of a stream, and when an electrode pops, drifts or dies."""

import numpy as np

from rtclean.methods.dsp.dc import HELD_S
from rtclean.methods.dsp.iir import Biquads
from rtclean.methods.dsp.jit import kernel

START_S = 0.25  # long enough to tell hum at 50 Hz from hum at 60 Hz
PAST_S = 2.0  # long enough for a notch to settle
RIDGE = 1e-6  # times the rate. It keeps the fit solvable while there are fewer samples than unknowns

QUICK_EDGE_HZ = 1.0
# A channel has drifted when it stays on one side of zero, beyond so many µV for so many seconds.
# Blinks and K-complexes are too brief for these, and slow evoked potentials too small.
DRIFTS = ((100.0, 0.7), (50.0, 2.0))
# A channel that gets this far, this soon after it starts or returns, is not waited for.
EARLY_UV, EARLY_S = 100.0, 0.6
SMOOTHING_S = 0.03  # so that muscle on top of the drift does not hide it
HOLD_S = 3.0  # outlasts the moment at which a ringing filter swings through zero
FADE_IN_S, FADE_OUT_S = 0.2, 1.0
RESTART_UV = 300.0  # a slow filter that swings further is restarted, or it would take 20 s to calm down
LEVEL_S = 0.1  # whole cycles of both 50 and 60 Hz, so that hum does not bias a mean

# Rows of the state: the slow output smoothed, the quick filter's share, and the seconds that it stays in use;
# the last input, the seconds that it has not changed, and the seconds since the channel started or returned;
# then the seconds spent beyond each limit in DRIFTS, negative for below.
SMOOTH, SHARE, HOLD, LAST, FLAT, AGE, SPELLS = range(7)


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
def _blend(slow: np.ndarray, quick: np.ndarray, raw: np.ndarray, state: np.ndarray, tick: float) -> None:
    """Moves `slow` towards `quick`, in place, on the channels that have drifted, and to zero on dead ones."""
    smooth, share, hold = state[SMOOTH], state[SHARE], state[HOLD]
    last, flat, age, spells = state[LAST], state[FLAT], state[AGE], state[SPELLS:]
    follow = 1 - np.exp(-tick / SMOOTHING_S)
    for t in range(len(slow)):
        for c in range(slow.shape[1]):
            smooth[c] += follow * (slow[t, c] - smooth[c])
            hold[c] -= tick
            for i, (limit, seconds) in enumerate(DRIFTS):
                if smooth[c] > limit:
                    spells[i, c] = max(spells[i, c], 0.0) + tick
                elif smooth[c] < -limit:
                    spells[i, c] = min(spells[i, c], 0.0) - tick
                else:
                    spells[i, c] = 0.0
                if abs(spells[i, c]) > seconds:
                    hold[c] = HOLD_S
            age[c] += tick
            if abs(smooth[c]) > EARLY_UV and age[c] < EARLY_S:
                hold[c] = HOLD_S

            if hold[c] > 0:
                share[c] = min(1.0, share[c] + tick / FADE_IN_S)
            else:
                share[c] = max(0.0, share[c] - tick / FADE_OUT_S)
            slow[t, c] += share[c] * (quick[t, c] - slow[t, c])

            flat[c] = flat[c] + tick if raw[t, c] == last[c] else 0.0
            last[c] = raw[t, c]
            if flat[c] > HELD_S:
                slow[t, c] *= max(0.0, 2 - flat[c] / HELD_S)
                if last[c] != 0:  # it was held at some value, and will return at another level
                    age[c] = 0.0


class FastRecovery:
    """A filter with a low edge rings for ten seconds after a step, so one with a higher edge runs beside it.

    A channel is taken from the quick filter for as long as the slow one shows drift. A dead channel is
    faded to zero, since the slow filter's tail would look like signal to all that follows.
    """

    def __init__(self, slow: Biquads, quick: Biquads, sfreq: float, width: int) -> None:
        self._slow, self._quick, self._tick = slow, quick, 1 / sfreq
        self._state = np.zeros((SPELLS + len(DRIFTS), width))
        self._level = np.zeros(width)  # at which each channel's slow filter last started
        self(np.empty((0, width)), np.empty((0, width)))

    def __call__(self, x: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """(n, width) -> the same, filtered. `raw` is `x` before the notches, where a dead channel is flat."""
        y = self._slow(x - self._level)
        _blend(y, self._quick(x), raw, self._state, self._tick)
        return y

    def restart_swinging(self, recent: np.ndarray) -> None:
        """Restarts the slow filter where it swings far and is not in use. `recent` is the latest input."""
        swinging = (np.abs(self._state[SMOOTH]) > RESTART_UV) & (self._state[SHARE] == 1)
        self._slow.clear(swinging)
        self._level[swinging] = recent[-round(LEVEL_S / self._tick) :, swinging].mean(axis=0)
