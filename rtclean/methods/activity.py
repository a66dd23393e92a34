"""Tells when the reference channels are active, for the methods that subtract them from the EEG.

At rest a reference holds only its own noise and some brain signal, so subtracting it does harm, and
learning from it teaches a filter to remove the brain.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from rtclean.methods.base import SignalInfo, StageSettings
from rtclean.methods.dsp.dc import DcRemover
from rtclean.methods.dsp.drift import DriftRemover
from rtclean.methods.dsp.jit import kernel

BAND_EDGES_HZ = (1.0, 20.0)  # watched apart: above the first for eyes, above the second for muscle
BAND_MEMORY_S = (0.06, 0.04)
SILENT_UV2 = 1e-4  # less power than this is a flat channel, which says nothing about the resting level
# How fast a resting level moves, in e-folds of power a second. It settles where the power is below it
# RISE / (RISE + FALL) of the time, and a long clench hardly lifts it.
RISE, FALL = 0.1, 0.4
SETTLE_S = 0.25  # before this, the resting level is simply the power so far
HASTE_S = 8.0  # the level moves faster for this long, in case the stream began inside an artifact
ABSENT_S = 0.05  # a reference that is silent for this long is dead
SAMPLES_PER_WEIGHT = 4  # the shortest memory of a fit: with less, it would explain the brain signal too

LOW, POWER, REST, AGE, SILENCE = range(5)


class GateSettings(StageSettings):
    gate: bool = Field(True, description="Learn and subtract only while a reference is active")
    threshold: float = Field(
        4.0, gt=1, le=100, description="A reference is active above this many times its resting amplitude"
    )


class Activity(NamedTuple):
    centred: np.ndarray  # (n, width), the input without its DC level and drift
    gate: np.ndarray  # (n,), 0 at rest to 1 in an artifact: how much of the estimate to subtract
    weight: np.ndarray  # (n,), how much to learn from each sample; no one large artifact outweighs the rest
    absent: np.ndarray  # (n, references), true where one is dead


@kernel
def _watch(
    centred: np.ndarray, state: np.ndarray, sfreq: float, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n, width = centred.shape
    n_refs = state.shape[1]
    gate, weight, absent = np.zeros(n), np.zeros(n), np.zeros((n, n_refs), np.bool_)
    blinking = np.zeros(n, np.bool_)  # active, and more so in the lower band
    follow = 1 - np.exp(-2 * np.pi * np.array(BAND_EDGES_HZ) / sfreq)
    smooth = 1 - np.exp(-1 / (np.array(BAND_MEMORY_S) * sfreq))
    tick = 1 / sfreq
    for t in range(n):
        most, loudest_band, total = 0.0, 0, 0.0
        for r in range(n_refs):
            value, absent[t, r] = centred[t, width - n_refs + r], state[1, r, SILENCE] > ABSENT_S
            for band in range(2):
                s = state[band, r]
                value -= s[LOW]
                s[LOW] += follow[band] * (value + 1e-30)
                s[POWER] += smooth[band] * (value * value + 1e-30 - s[POWER])
                if value * value > SILENT_UV2 and not absent[t, r]:
                    s[AGE] += tick
                    if s[AGE] < SETTLE_S + tick:
                        s[REST] += (value * value - s[REST]) * tick / s[AGE]
                    else:
                        pace = tick * max(1.0, 2 * HASTE_S / (s[AGE] + HASTE_S / 8) - 1)
                        s[REST] *= 1 + RISE * pace if s[POWER] > s[REST] else 1 / (1 + FALL * pace)
                if s[AGE] >= SETTLE_S and s[POWER] / s[REST] > most:
                    most, loudest_band = s[POWER] / s[REST], band
            total += state[0, r, POWER]
            s = state[1, r]  # the upper band, in which the prefilter's ringing is soon over
            s[SILENCE] = 0.0 if value * value > SILENT_UV2 else s[SILENCE] + tick
        excess = most / threshold**2
        if excess > 1:
            gate[t] = min(1.0, (excess - 1) / 2)
            weight[t] = gate[t] * n_refs / (total + SILENT_UV2)
            blinking[t] = loudest_band == 0
    return gate, weight, absent, blinking


@kernel
def push(recent: np.ndarray, refs: np.ndarray) -> None:
    """Put one sample of the references at the front of a filter's taps."""
    for i in range(len(recent) - 1, len(refs) - 1, -1):
        recent[i] = recent[i - len(refs)]
    for i in range(len(refs)):
        recent[i] = refs[i]


class ActivityGate:
    """Compares each reference with its own resting level. Switched off, every sample counts alike."""

    def __init__(self, info: SignalInfo, settings: GateSettings) -> None:
        self._sfreq, self._settings = info.sfreq, settings
        self._centre = DcRemover(info.sfreq, info.width)
        self._drift_to_watch = DriftRemover(info.sfreq, info.width)
        self._drift_to_fit = DriftRemover(info.sfreq, info.width)
        self._state = np.zeros((len(BAND_EDGES_HZ), len(info.refs), 5))

    @property
    def ready(self) -> bool:
        """Whether any reference is alive and has a resting level."""
        known = (s[AGE] >= SETTLE_S and s[SILENCE] <= ABSENT_S for s in self._state[1].tolist())
        return not self._settings.gate or any(known)

    def __call__(self, x: np.ndarray) -> Activity:
        if not self._settings.gate:
            ones = np.ones(len(x))
            return Activity(x, ones, ones, np.zeros((len(x), self._state.shape[1]), bool))
        centred = self._centre(x)
        watched = self._drift_to_watch(x, centred)
        gate, weight, absent, blinking = _watch(watched, self._state, self._sfreq, self._settings.threshold)
        return Activity(self._drift_to_fit(x, centred, blinking), gate, weight, absent)
