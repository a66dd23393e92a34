"""Tells when the reference channels are active, for the methods that subtract them from the EEG.

At rest a reference holds only its own noise and some brain signal, so subtracting it does harm, and
learning from it teaches a filter to remove the brain.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from rtclean.methods.base import SignalInfo, StageSettings
from rtclean.methods.dsp.drift import DcRemover, DriftRemover
from rtclean.methods.dsp.jit import TINY, kernel, new_state

EYE_BAND, MUSCLE_BAND = range(2)  # each reference is watched behind two high-passes in a row
BAND_EDGES_HZ = (1.0, 20.0)
BAND_MEMORY_S = (0.06, 0.04)
SILENT_UV2 = 1e-4  # less power than this is a flat channel, which says nothing about the resting level
# How fast a resting level moves, in e-folds of power a second. It settles where the power is below it
# RISE / (RISE + FALL) of the time, and a long clench hardly lifts it.
RISE, FALL = 0.1, 0.4
SETTLE_S = 0.25  # before this, the resting level is simply the mean power so far
ADAPT_S = 8.0  # the level moves faster for this long, in case the stream began inside an artifact
DEAD_AFTER_S = 0.05  # of silence in the muscle band, in which the prefilter's ringing is soon over
SAMPLES_PER_WEIGHT = 4  # the shortest memory of a fit: with less, it would explain the brain signal too


class GateSettings(StageSettings):
    gate: bool = Field(True, description="Learn and subtract only while a reference is active")
    threshold: float = Field(
        4.0, gt=1, le=100, description="A reference is active above this many times its resting amplitude"
    )


class Activity(NamedTuple):
    centred: np.ndarray  # (n, width), the input without its DC level and drift
    gate: np.ndarray  # (n,), 0 at rest to 1 in an artifact: how much of the estimate to subtract
    weight: np.ndarray  # (n,), how much to learn from each sample; no one large artifact outweighs the rest
    any_dead: np.ndarray  # (n,), whether some reference is dead


@kernel
def _watch(
    centred: np.ndarray, bands: np.ndarray, sfreq: float, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """An Activity's last three arrays, and a mask of the samples at which the eye band is the most active."""
    n, width = centred.shape
    n_refs = len(bands)
    gate, weight = np.zeros(n), np.zeros(n)
    any_dead, blinking = np.zeros(n, np.bool_), np.zeros(n, np.bool_)
    edge_rates = 1 - np.exp(-2 * np.pi * np.array(BAND_EDGES_HZ) / sfreq)
    power_rates = 1 - np.exp(-1 / (np.array(BAND_MEMORY_S) * sfreq))
    dt = 1 / sfreq
    for t in range(n):
        max_rise = total_power = 0.0
        loudest_band = EYE_BAND
        for r in range(n_refs):
            value = centred[t, width - n_refs + r]
            dead = bands[r, MUSCLE_BAND].silent_s > DEAD_AFTER_S
            any_dead[t] |= dead
            for b in range(len(BAND_EDGES_HZ)):
                band = bands[r, b]
                value -= band.low_passed
                band.low_passed += edge_rates[b] * (value + TINY)
                square = value * value
                band.power += power_rates[b] * (square + TINY - band.power)
                band.silent_s = 0.0 if square > SILENT_UV2 else band.silent_s + dt
                if square > SILENT_UV2 and not dead:
                    band.age_s += dt
                    if band.age_s < SETTLE_S + dt:
                        band.rest += (square - band.rest) * dt / band.age_s
                    else:
                        pace = dt * max(1.0, 2 * ADAPT_S / (band.age_s + ADAPT_S / 8) - 1)
                        band.rest *= 1 + RISE * pace if band.power > band.rest else 1 / (1 + FALL * pace)
                if band.age_s >= SETTLE_S and band.power / band.rest > max_rise:
                    max_rise = band.power / band.rest
                    loudest_band = b
            total_power += bands[r, EYE_BAND].power
        excess = max_rise / threshold**2
        if excess > 1:
            gate[t] = min(1.0, (excess - 1) / 2)
            weight[t] = gate[t] * n_refs / (total_power + SILENT_UV2)
            blinking[t] = loudest_band == EYE_BAND
    return gate, weight, any_dead, blinking


class ActivityGate:
    """Compares each reference with its own resting level. Switched off, every sample counts alike."""

    def __init__(self, info: SignalInfo, settings: GateSettings) -> None:
        self._sfreq, self._settings = info.sfreq, settings
        self._centre = DcRemover(info.sfreq, info.width)
        self._drift_to_watch = DriftRemover(info.sfreq, info.width)
        self._drift_to_fit = DriftRemover(info.sfreq, info.width)
        shape = len(info.refs), len(BAND_EDGES_HZ)
        self._bands = new_state(shape, "low_passed", "power", "rest", "age_s", "silent_s")

    @property
    def ready(self) -> bool:
        """Whether any reference is alive and has a resting level."""
        if not self._settings.gate:
            return True
        bands = self._bands[:, MUSCLE_BAND].tolist()  # quicker than numpy on so few
        return any(age_s >= SETTLE_S and silent_s <= DEAD_AFTER_S for *_, age_s, silent_s in bands)

    def __call__(self, x: np.ndarray) -> Activity:
        if not self._settings.gate:
            ones = np.ones(len(x))
            return Activity(x, gate=ones, weight=ones, any_dead=np.zeros(len(x), bool))
        centred = self._centre(x)
        watched = self._drift_to_watch(x, centred)
        gate, weight, any_dead, blinking = _watch(watched, self._bands, self._sfreq, self._settings.threshold)
        return Activity(self._drift_to_fit(x, centred, blinking), gate, weight, any_dead)
