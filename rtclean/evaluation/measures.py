"""What is measured on one signal, (samples, channels) in µV, over the pieces that a scene judges.

Powers are averaged over channels and then geometrically over pieces, so that one huge artifact does not
decide the result and yet a kind that a method misses still counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

TINY = 1e-30
MAPE_FLOOR = 0.1  # of a channel's RMS; nearer to zero, a percentage error has no bound

Pieces = Sequence[slice]


class Fidelity(NamedTuple):
    """Against the known truth."""

    error: float
    rmse_uv: float
    mape_percent: float
    r2: float


def typical(values: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The geometric mean."""
    return np.exp(np.mean(np.log(np.add(values, TINY)), axis=0))


def power(x: np.ndarray, pieces: Pieces) -> float | None:
    """µV²."""
    return float(typical([np.mean(x[piece] ** 2) for piece in pieces])) if pieces else None


def channel_power(x: np.ndarray, pieces: Pieces) -> np.ndarray:
    """(channels,) µV²."""
    return typical([np.mean(x[piece] ** 2, axis=0) for piece in pieces])


def frequencies(sfreq: float) -> np.ndarray:
    """Those of `spectrum`, from 1 Hz to the top of the prefilter's usual band."""
    freqs = fft.rfftfreq(round(sfreq), 1 / sfreq)[1:]
    return freqs[freqs <= min(100, 0.45 * sfreq)]


def spectrum(x: np.ndarray, pieces: Pieces, sfreq: float) -> np.ndarray | None:
    """µV²/Hz, of pieces that last a second or less."""
    if not pieces:
        return None
    bins = slice(1, 1 + len(frequencies(sfreq)))
    each = (signal.periodogram(x[piece], sfreq, "hann", round(sfreq), False, axis=0)[1] for piece in pieces)
    return typical([density[bins].mean(axis=1) for density in each])


def spectrogram(x: np.ndarray, sfreq: float) -> np.ndarray:
    """(samples,) -> (frequencies, times) in dB over 1 µV²/Hz, from a Hann window of 1 s every 125 ms."""
    size = round(sfreq)
    density = signal.spectrogram(x, sfreq, "hann", size, size - round(sfreq / 8))[2]
    return 10 * np.log10(density[1 : 1 + len(frequencies(sfreq))] + TINY)


def relative_errors(x: np.ndarray, wanted: np.ndarray, pieces: Pieces) -> np.ndarray:
    """For each piece, RMS(x - wanted) / RMS(wanted). Writing zeros scores 1."""
    return np.array([np.linalg.norm(x[p] - wanted[p]) / (np.linalg.norm(wanted[p]) + TINY) for p in pieces])


def fidelity(x: np.ndarray, truth: np.ndarray, pieces: Pieces) -> Fidelity | None:
    if not pieces:
        return None
    right = np.concatenate([truth[piece] for piece in pieces])
    wrong = np.concatenate([x[piece] for piece in pieces]) - right
    large = np.abs(right) > MAPE_FLOOR * np.sqrt(np.mean(right**2, axis=0))
    squared = float(np.mean(wrong**2))
    return Fidelity(
        float(relative_errors(x, truth, pieces).mean()),
        squared**0.5,
        100 * float(np.mean(np.abs(wrong[large] / right[large]))),
        1 - squared / float(right.var(axis=0).mean() + TINY),
    )
