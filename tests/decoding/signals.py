"""Marked recordings whose right answers are known."""

import numpy as np

from rtclean.decoding.dataset import Run
from tests.helpers import band_noise

SFREQ = 128
MOTOR = ["F3", "C3", "Cz", "C4", "Pz"]
VISUAL = ["O1", "Oz", "O2", "Cz"]
FREQS = (13, 17, 21)
QUIET_AT = {"left": "C4", "right": "C3", "feet": "Cz"}


def flicker(freq, seconds=2.0, sfreq=SFREQ, size=4.0, seed=0):
    """(samples, VISUAL) in µV: noise, and a response at `freq` on the first three channels."""
    rng, n = np.random.default_rng(seed), round(seconds * sfreq)
    phase = 2 * np.pi * freq * np.arange(n) / sfreq + rng.uniform(0, 6)
    response = np.outer(np.sin(phase) + 0.3 * np.sin(2 * phase), [0.7, 1, 0.7, 0])
    return 8 * band_noise(rng, n, len(VISUAL), sfreq, 1, 40) + size * response


def flicker_run(trials=9, seconds=5, size=4.0):
    freqs = [FREQS[i % len(FREQS)] for i in range(trials)]
    data = np.vstack([flicker(freq, seconds, size=size, seed=i) for i, freq in enumerate(freqs)])
    return Run(data, [(round(i * seconds * SFREQ), str(freq)) for i, freq in enumerate(freqs)])


def imagery(label, seconds=2.0, seed=0):
    """(samples, MOTOR) in µV. The mu rhythm fades over the limb that is imagined."""
    rng, n = np.random.default_rng(seed), round(seconds * SFREQ)
    mu = [12.0 * (name[0] == "C" and name != QUIET_AT[label]) for name in MOTOR]
    return 4 * band_noise(rng, n, 5, SFREQ, 1, 40) + band_noise(rng, n, 5, SFREQ, 10, 12) * mu


def imagery_run(labels=("left", "right"), each=6, seed=0):
    order = list(labels) * each
    data = np.vstack([imagery(label, 4, 1000 * (seed + 1) + i) for i, label in enumerate(order)])
    return Run(data, [(4 * SFREQ * i, label) for i, label in enumerate(order)])


def save(path, run, ch_names, sfreq=SFREQ):
    onsets, labels = [at for at, _ in run.markers], [text for _, text in run.markers]
    np.savez(path, data=run.data, sfreq=sfreq, ch_names=ch_names, onsets=onsets, labels=labels)
    return str(path)
