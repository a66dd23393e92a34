"""What is measured on a window. Nothing here is fitted, so it may run before the folds are cut."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft

from rtclean.decoding.base import TINY, spectrum
from rtclean.decoding.settings import PipelineSettings
from rtclean.decoding.ssvep import snr_ssvep

AR_ORDER = 16
WAVELET_LEVELS = 3
# Daubechies' scaling filter with four vanishing moments.
DB4 = np.array(
    [
        *(0.2303778133088964, 0.7148465705529154, 0.6308807679298587, -0.0279837694168599),
        *(-0.1870348117190931, 0.0308413818355607, 0.0328830116668852, -0.0105974017850690),
    ]
)


class Piece:
    """A stretch of signal as its spectrum, from which any band is cut at a cost that ignores the rate."""

    def __init__(self, x: np.ndarray, sfreq: float, band: tuple[float, ...]) -> None:
        self.low, self.high = band
        self.step = sfreq / len(x)
        self.bins = spectrum(x, int(self.high / self.step) + 2)
        self.freqs = self.step * np.arange(len(self.bins))

    def between(self, low: float, high: float) -> np.ndarray:
        return self.bins[(self.freqs >= low) & (self.freqs <= high)]

    def rhythms(self) -> list[tuple[float, float]]:
        """The band, split where theta, alpha, low beta, high beta and gamma meet."""
        inner = [edge for edge in (8, 13, 20, 30) if self.low + 2 <= edge <= self.high - 2]
        return list(pairwise([self.low, *inner, self.high]))

    def series(self, low: float, rate: float) -> np.ndarray:
        """The signal from `low` to the top of the band, at about `rate`; its length divides by 8."""
        inside = (self.freqs >= low) & (self.freqs <= self.high)
        return fft.irfft(
            self.bins * inside[:, None], 8 * int(rate / self.step / 8 + 1), axis=0, norm="forward"
        )


def shape(x: np.ndarray) -> np.ndarray:
    """(samples, channels) -> (3, channels): log variance, skewness and log kurtosis."""
    x = x - x.mean(axis=0)
    squares = x * x
    variance = squares.mean(axis=0) + TINY
    kurtosis = (squares * squares).mean(axis=0) / variance**2
    return np.stack((np.log(variance), (squares * x).mean(axis=0) / variance**1.5, np.log(kurtosis + TINY)))


def wavelet_details(x: np.ndarray, levels: int) -> list[np.ndarray]:
    """The periodic db4 transform of (samples, channels), finest level first."""
    wavelet = DB4[::-1] * (-1) ** np.arange(len(DB4))
    details = []
    for _ in range(levels):
        spans = x[(np.arange(0, len(x), 2)[:, None] + np.arange(len(DB4))) % len(x)]
        details.append(wavelet @ spans)
        x = DB4 @ spans
    return details


def ar_coefficients(x: np.ndarray, order: int) -> np.ndarray:
    """Yule-Walker estimates, (order, channels)."""
    lags = fft.irfft(np.abs(fft.rfft(x, 2 * len(x) + 2 * order, axis=0)) ** 2, axis=0)[: order + 1].T
    lags = lags / (lags[:, :1] + TINY)
    toeplitz = lags[:, np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
    return np.linalg.solve(toeplitz + 1e-3 * np.eye(order), lags[:, 1:, None])[:, :, 0].T


def _power(bins: np.ndarray) -> np.ndarray:
    return 2 * (bins.real**2 + bins.imag**2).sum(axis=0)


def _covariance(bins: np.ndarray) -> np.ndarray:
    return 2 * (bins.real.T @ bins.real + bins.imag.T @ bins.imag)


def _magnitudes(p: Piece) -> np.ndarray:
    """One for each whole Hz, whatever the window's length."""
    distance = np.abs(np.arange(np.ceil(p.low), p.high + 0.01)[:, None] - p.freqs)
    nearness = np.clip(1 - distance / max(1.0, p.step), 0, None)
    return nearness @ np.abs(p.bins) / nearness.sum(axis=1, keepdims=True)


def _moments(p: Piece) -> np.ndarray:
    # The band holds no offset, so the mean is that of the rectified signal.
    x = p.series(p.low, 3 * p.high)
    return np.vstack((np.log(np.abs(x).mean(axis=0) + TINY), shape(x)))


# Each gives (values, channels), but for the two CSPs, which give (bands, channels, channels).
MEASURES: dict[str, Callable[[Piece], np.ndarray]] = {
    "csp": lambda p: _covariance(p.between(p.low, p.high))[None],
    "fbcsp": lambda p: np.stack([_covariance(p.between(*band)) for band in p.rhythms()]),
    "fft": _magnitudes,
    "variance": lambda p: np.sqrt(_power(p.between(p.low, p.high)))[None],
    "bandpower": lambda p: np.log(np.stack([_power(p.between(*band)) for band in p.rhythms()]) + TINY),
    "wavelet": lambda p: np.vstack(
        [shape(d) for d in wavelet_details(p.series(1, 2 * p.high), WAVELET_LEVELS)]
    ),
    "ar": lambda p: ar_coefficients(p.series(1, 2 * p.high), AR_ORDER),
    "moments": _moments,
}


def measure(window: np.ndarray, sfreq: float, settings: PipelineSettings) -> np.ndarray:
    """(samples, channels) in µV -> the measures of each of the window's steps, stacked."""
    if settings.features == "snr":
        tones = [h * freq for h in (1, 2) for freq in settings.freqs if h * freq < sfreq / 2]
        return snr_ssvep(window[-(len(window) // round(sfreq)) * round(sfreq) :], sfreq, tones)[None]
    pieces = np.split(window[len(window) % settings.steps :], settings.steps)
    return np.stack([MEASURES[settings.features](Piece(x, sfreq, settings.band)) for x in pieces])
