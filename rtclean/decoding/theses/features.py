"""Measures of a window's spectrum. Each gives (values, channels)."""

import numpy as np
import pywt
from scipy import fft

from rtclean.decoding.base import TINY
from rtclean.decoding.features import Spectrum, moments

AR_ORDER = 16
WAVELET_LEVELS = 3
DWT_LEVELS = 7


def wavelet_details(x: np.ndarray, levels: int, periodic: bool = False) -> list[np.ndarray]:
    """The db4 transform of (samples, channels), finest level first, with mirrored or periodic edges."""
    details = []
    for _ in range(levels):
        if periodic:  # stored calibrations count on a filter that begins at the first sample
            x, detail = pywt.dwt(np.roll(x, -3, axis=0), "db4", "periodization", axis=0)
        else:
            x, detail = pywt.dwt(x, "db4", "symmetric", axis=0)
        details.append(detail)
    return details


def ar_coefficients(x: np.ndarray, order: int) -> np.ndarray:
    """Yule-Walker estimates, (order, channels)."""
    lags = fft.irfft(np.abs(fft.rfft(x, 2 * len(x) + 2 * order, axis=0)) ** 2, axis=0)[: order + 1].T
    lags = lags / (lags[:, :1] + TINY)
    toeplitz = lags[:, np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
    return np.linalg.solve(toeplitz + 1e-3 * np.eye(order), lags[:, 1:, None])[:, :, 0].T


def _magnitudes(s: Spectrum) -> np.ndarray:
    """One for each whole Hz, whatever the window's length."""
    distance = np.abs(np.arange(np.ceil(s.low), s.high + 0.01)[:, None] - s.freqs)
    nearness = np.clip(1 - distance / max(1.0, s.resolution), 0, None)
    return nearness @ np.abs(s.bins) / nearness.sum(axis=1, keepdims=True)


def _wavelet_moments(x: np.ndarray, levels: int, periodic: bool) -> np.ndarray:
    return np.vstack([moments(detail) for detail in wavelet_details(x, levels, periodic)])


MEASURES = {
    "fft": _magnitudes,
    "variance": lambda s: np.sqrt(s.power(s.low, s.high))[None],
    "wavelet": lambda s: _wavelet_moments(s.series(1, 2 * s.high), WAVELET_LEVELS, periodic=True),
    "dwt": lambda s: _wavelet_moments(s.samples - s.samples[0], DWT_LEVELS, periodic=False),
    "ar": lambda s: ar_coefficients(s.series(1, 2 * s.high), AR_ORDER),
}
