"""Signals and measures that many tests share."""

from itertools import cycle
from pathlib import Path

import numpy as np
from scipy import signal

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
EEG = ["Fp1", "Fp2", "C3", "Cz", "C4", "O1", "Oz", "O2"]
REFS = ["Jaw", "Neck", "HEOG"]


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def band_noise(rng, n, width, sfreq, low, high):
    sos = signal.butter(1, [low, min(high, 0.45 * sfreq)], "bandpass", fs=sfreq, output="sos")
    x = signal.sosfilt(sos, rng.standard_normal((n, width)), axis=0)
    return x / x.std(axis=0)


def clenching(seconds=20, sfreq=256, n_eeg=8, n_refs=3, seed=0, first=5.0, every=3.0, length=1.0):
    """EEG with clenches: (data with the references last, the true EEG, a mask of the clenches)."""
    rng = np.random.default_rng(seed)
    n, width = round(seconds * sfreq), n_eeg + n_refs
    sources = band_noise(rng, n, 6, sfreq, 1, 6) + 0.7 * band_noise(rng, n, 6, sfreq, 9, 11)
    truth = sources @ rng.normal(0, 3, (6, n_eeg)) + 3 * band_noise(rng, n, n_eeg, sfreq, 1, 25)
    data = np.hstack([truth, 4 * band_noise(rng, n, n_refs, sfreq, 1, 30)])
    time = np.arange(n) / sfreq
    during = (time >= first) & ((time - first) % every < length)
    mixing = rng.normal(0, 1, (2, width)) * ([25] * n_eeg + [60] * n_refs)
    data += during[:, None] * (band_noise(rng, n, 2, sfreq, 15, 90) @ mixing)
    return data, truth, during


def stream(cleaner, data, sizes=(64,)):
    """Everything that a cleaner returns for `data`, fed in chunks of `sizes` in turn and then flushed."""
    out, at = [], 0
    for size in cycle(sizes):
        if at >= len(data):
            return np.vstack([*out, cleaner.flush()])
        out.append(cleaner.process(data[at : at + size]))
        at += size
