"""What is measured on a window. Nothing here is fitted, so it may run before the folds are cut."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pywt
from scipy import fft, signal

from rtclean.decoding.base import TINY, spectrum
from rtclean.decoding.settings import LEAD_S, TAIL_S, PipelineSettings
from rtclean.decoding.ssvep import snr_ssvep

AR_ORDER = 16
WAVELET_LEVELS = 3
DWT_LEVELS = 7


class Spectrum:
    """A stretch of signal as its spectrum, from which any band is cut at a cost that ignores the rate."""

    def __init__(self, x: np.ndarray, sfreq: float, band: tuple[float, ...]) -> None:
        self.samples = x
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


def _power(bins: np.ndarray) -> np.ndarray:
    return 2 * (bins.real**2 + bins.imag**2).sum(axis=0)


def _covariance(bins: np.ndarray) -> np.ndarray:
    return 2 * (bins.real.T @ bins.real + bins.imag.T @ bins.imag)


def _magnitudes(p: Spectrum) -> np.ndarray:
    """One for each whole Hz, whatever the window's length."""
    distance = np.abs(np.arange(np.ceil(p.low), p.high + 0.01)[:, None] - p.freqs)
    nearness = np.clip(1 - distance / max(1.0, p.step), 0, None)
    return nearness @ np.abs(p.bins) / nearness.sum(axis=1, keepdims=True)


def _moments(p: Spectrum) -> np.ndarray:
    # The band holds no offset, so the mean is that of the rectified signal.
    x = p.series(p.low, 3 * p.high)
    return np.vstack((np.log(np.abs(x).mean(axis=0) + TINY), shape(x)))


@lru_cache(maxsize=4)
def _band_pass(sfreq: float, low: float, high: float) -> np.ndarray:
    edges = ((2, low, "highpass"), (4, high, "lowpass"))
    return np.vstack([signal.butter(*edge, fs=sfreq, output="sos") for edge in edges])


def epoch(window: np.ndarray, sfreq: float, band: tuple[float, ...]) -> np.ndarray:
    """A flash's window -> (times, channels): the response alone, band-passed with no shift in time."""
    lead = round(LEAD_S * sfreq)
    x = signal.sosfiltfilt(_band_pass(sfreq, *band), window, axis=0, padtype="even", padlen=lead)
    return x[lead : -round(TAIL_S * sfreq) : max(1, int(sfreq / band[1] / 3))]


# These give (bands, channels, channels), and the rest (values, channels).
COVARIANCES = ("csp", "fbcsp", "riemann")
MEASURES: dict[str, Callable[[Spectrum], np.ndarray]] = {
    "csp": lambda p: _covariance(p.between(p.low, p.high))[None],
    "fbcsp": lambda p: np.stack([_covariance(p.between(*band)) for band in p.rhythms()]),
    "riemann": lambda p: _covariance(p.between(p.low, p.high))[None],
    "fft": _magnitudes,
    "variance": lambda p: np.sqrt(_power(p.between(p.low, p.high)))[None],
    "bandpower": lambda p: np.log(np.stack([_power(p.between(*band)) for band in p.rhythms()]) + TINY),
    "wavelet": lambda p: np.vstack(
        [shape(d) for d in wavelet_details(p.series(1, 2 * p.high), WAVELET_LEVELS, periodic=True)]
    ),
    "dwt": lambda p: np.vstack([shape(d) for d in wavelet_details(p.samples - p.samples[0], DWT_LEVELS)]),
    "ar": lambda p: ar_coefficients(p.series(1, 2 * p.high), AR_ORDER),
    "moments": _moments,
}


def measure(window: np.ndarray, sfreq: float, settings: PipelineSettings) -> np.ndarray:
    """(samples, channels) in µV -> the measures of each of the window's steps, stacked."""
    if settings.features == "snr":
        tones = [h * freq for h in (1, 2) for freq in settings.freqs if h * freq < sfreq / 2]
        size = round(sfreq)
        seconds = window[len(window) % size :].reshape(-1, size, window.shape[1])
        if settings.detrend:  # drift would leak into every bin of the background
            seconds = signal.detrend(seconds, axis=1)
        return snr_ssvep(seconds.reshape(-1, window.shape[1]), sfreq, tones)[None]
    if settings.features == "xdawn":
        return epoch(window, sfreq, settings.band)[None]
    pieces = np.split(window[len(window) % settings.steps :], settings.steps)
    return np.stack([MEASURES[settings.features](Spectrum(x, sfreq, settings.band)) for x in pieces])
