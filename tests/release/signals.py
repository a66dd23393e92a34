"""The inputs behind the stored results. RandomState, since NumPy never changes its numbers."""

import numpy as np
from scipy import signal

CAP = "Fp1 Fp2 C3 C4 O1 O2 Cz Oz F3 F4 F7 F8 T7 T8 P3 P4 P7 P8 Fz Pz".split()  # noqa: SIM905
REFS = ["Jaw", "Neck", "Brow", "Cheek", "Chin", "Ear"]
TRIAL_S, TRIAL_SFREQ, TRIAL_CHANNELS = 5, 128, ["C3", "C4", "Oz"]


def _noise(rng, n, width, sfreq, low, high):
    sos = signal.butter(1, [low, min(high, 0.45 * sfreq)], "bandpass", fs=sfreq, output="sos")
    x = signal.sosfilt(sos, rng.standard_normal((n, width)), axis=0)
    return x / x.std(axis=0)


def bursts(seconds, sfreq, n_eeg, n_refs, size=1):
    """(data in µV, names). From 4 s on, every 4 s has a clench of 0.6 s and, 2 s later, a blink."""
    rng, n, width = np.random.RandomState(0), seconds * sfreq, n_eeg + n_refs
    brain = _noise(rng, n, 4, sfreq, 1, 6) + 0.7 * _noise(rng, n, 4, sfreq, 9, 11)
    data = brain @ (rng.normal(0, 3, (4, width)) * (np.arange(width) < n_eeg))
    data += 4 * _noise(rng, n, width, sfreq, 1, 25)
    time = np.arange(n)[:, None] / sfreq
    muscle = _noise(rng, n, 2, sfreq, 15, 90) @ (
        rng.normal(0, 1, (2, width)) * ([25] * n_eeg + [60] * n_refs)
    )
    blink = 120 * np.exp(-(((time % 4 - 2.2) / 0.08) ** 2)) * 0.6 ** (np.arange(width) // 2 * 2)
    return data + size * (time >= 4) * ((time % 4 < 0.6) * muscle + blink), CAP[:n_eeg] + REFS[:n_refs]


def trials(count, seed):
    """(data, onsets, labels) of trials that differ a little, in their flicker and in their mu rhythm."""
    rng, n = np.random.RandomState(seed), TRIAL_S * TRIAL_SFREQ
    parts, freqs = [], [(13, 17, 21)[i % 3] for i in range(count)]
    for freq in freqs:
        mu = _noise(rng, n, 3, TRIAL_SFREQ, 10, 12) * [5 + (freq == 13), 5 + (freq == 17), 2]
        flicker = np.sin(2 * np.pi * freq * np.arange(n) / TRIAL_SFREQ)[:, None] * [0.3, 0.3, 1]
        parts.append(6 * _noise(rng, n, 3, TRIAL_SFREQ, 1, 40) + mu + flicker)
    return np.vstack(parts), n * np.arange(count), [str(freq) for freq in freqs]


def save_bursts(path, seconds, sfreq=128, n_eeg=6, n_refs=2):
    data, names = bursts(seconds, sfreq, n_eeg, n_refs)
    np.savez(path, data=data, sfreq=sfreq, ch_names=names, onsets=[20, 70], labels=["left", "größer <b>"])
    return str(path)


def save_trials(path, count=12, seed=0):
    data, onsets, labels = trials(count, seed)
    np.savez(path, data=data, sfreq=TRIAL_SFREQ, ch_names=TRIAL_CHANNELS, onsets=onsets, labels=labels)
    return str(path)
