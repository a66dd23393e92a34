"""Spares large brain waves, such as K-complexes and spike-waves, by their pattern on the head (15).

By size and speed they pass for blinks or movement. But the skull spreads a brain source into a broad dome,
while eyes and muscles lie beyond the cap's rim, and a moving electrode differs from its neighbours.
"""

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import kernel_helper
from rtclean.methods.wiener.baseline import FAST_BAND
from rtclean.methods.wiener.eyes import eye_field
from rtclean.methods.wiener.lanes import Lanes, lanes, larger, multiply, smaller, spread, zeros

N_CENTRES, WIDTHS_DEG = 60, (30.0, 50.0)  # of the domes
MIN_HEIGHT, MAX_FORWARD = 0.25, 0.8  # a dome's centre lies above the ears and behind AFz
COVERED, FALL = 0.75, 0.45  # a cap must reach this far up a dome, and this far down, to show it
JAW_AND_NECK = np.array([[-1.0, 0.2, -0.4], [1.0, 0.2, -0.4], [0.0, -1.0, -0.5]])
MIN_CHANNELS = 8
MAX_MISFIT = 0.2  # share of a pattern that a dome may leave; less on a small cap
MIN_RELIEF = 0.03  # share of a pattern that is not common to all channels, as a fault of the reference is
N_SPARED = 2  # the loudest directions of each band


class Domes(NamedTuple):
    """Patterns are rows of length 1 and mean 0, over the live channels that have a position."""

    brain: np.ndarray  # (domes, channels); rows of zeros where the cap cannot show one
    rim: np.ndarray  # (sources, channels) of the eyes, jaw and neck
    used: np.ndarray  # (channels,) 1 or 0
    bands: np.ndarray  # (lanes,) 1 where the brain's waves can be large
    fits: np.ndarray  # (domes, N_SPARED, lanes) scratch


def new_domes(n_eeg: int) -> Domes:
    n_domes = N_CENTRES * len(WIDTHS_DEG)
    bands = zeros()
    bands[:FAST_BAND] = 1
    return Domes(
        brain=np.zeros((n_domes, n_eeg)),
        rim=np.zeros((4 + len(JAW_AND_NECK), n_eeg)),  # each eye, their sum and their difference come first
        used=np.zeros(n_eeg),
        bands=bands,
        fits=zeros(n_domes, N_SPARED),
    )


def _centred(patterns: np.ndarray) -> np.ndarray:
    patterns = patterns - patterns.mean(1, keepdims=True)
    return patterns / (np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-12)


def fit_domes(domes: Domes, places: np.ndarray, dead: np.ndarray) -> None:
    """Draw the patterns for the channels that are alive. `places` (channels, 3) is NaN with no position."""
    used = ~np.isnan(places[:, 0]) & ~dead[: len(places)]
    if used.sum() < MIN_CHANNELS:
        used[:] = False
    if (used == domes.used).all():
        return
    domes.used[:] = used
    domes.brain[:] = domes.rim[:] = 0
    if not used.any():
        return
    # A spiral at the golden angle spreads the centres evenly.
    up = np.linspace(1, MIN_HEIGHT, N_CENTRES)
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(N_CENTRES)
    centres = np.c_[np.sqrt(1 - up**2) * np.sin(turn), np.sqrt(1 - up**2) * np.cos(turn), up]
    degrees = np.degrees(np.arccos(np.clip(centres @ places[used].T, -1, 1)))
    heights = np.vstack([np.exp(-0.5 * (degrees / width) ** 2) for width in WIDTHS_DEG])
    shown = (heights.max(1) > COVERED) & (heights.min(1) < FALL)
    shown &= np.tile(centres[:, 1] < MAX_FORWARD, len(WIDTHS_DEG))
    domes.brain[np.ix_(shown, used)] = _centred(heights[shown])
    left, right = eye_field(places[used])
    muscles = 1 / np.square(places[used] - JAW_AND_NECK[:, None]).sum(2)
    domes.rim[:, used] = _centred(np.vstack([left, right, left + right, left - right, muscles]))


@kernel_helper
def _best_fit(templates: np.ndarray, patterns: Lanes, fits: Lanes) -> tuple[Lanes, Lanes]:
    """For each of the two patterns, the most power that one template explains."""
    multiply(templates, patterns, fits)
    first = second = spread(0.0)
    for n in range(len(templates)):
        first, second = larger(first, fits[n, 0] * fits[n, 0]), larger(second, fits[n, 1] * fits[n, 1])
    return first, second


@kernel_helper
def _ramp(value: Lanes) -> Lanes:
    return smaller(larger(value, 0.0), 1.0)


@kernel_helper
def rate_brain_waves(domes: Domes, patterns: Lanes, out: Lanes) -> None:
    """out (N_SPARED,): from 0 to 1, how surely the first `patterns` (directions, channels) are brain."""
    count = domes.used.sum()
    if not count:
        out[0] = out[1] = spread(0.0)
        return
    allowed = MAX_MISFIT * min(1.0, (count - 4) / 12)
    by_dome = _best_fit(domes.brain, patterns[:N_SPARED], lanes(domes.fits))
    by_rim = _best_fit(domes.rim, patterns[:N_SPARED], lanes(domes.fits))
    for i in range(N_SPARED):
        mean = spread(0.0)
        whole = spread(1e-60)
        for c in range(len(domes.used)):
            mean += domes.used[c] / count * patterns[i, c]
            whole += domes.used[c] * patterns[i, c] * patterns[i, c]
        relief = larger(whole - count * mean * mean, 1e-60)
        misfit = larger(1 - by_dome[i] / relief, 1e-3)
        rim_misfit = 1 - by_rim[i] / relief
        sure = _ramp(3 * (1 - misfit / allowed)) * _ramp(rim_misfit / misfit - 2)
        out[i] = lanes(domes.bands) * sure * _ramp(relief / whole / MIN_RELIEF - 1)
