"""What is measured on a window. Nothing here is fitted, so it may run before the folds are cut."""

from functools import lru_cache
from itertools import combinations, pairwise

import numpy as np
from scipy import fft, signal

from rtclean.decoding.base import TINY, spectrum, taper
from rtclean.decoding.flicker import N_TUNED_HARMONICS, as_values, tone_bins
from rtclean.decoding.settings import LEAD_S, TAIL_S, PipelineSettings
from rtclean.decoding.ssvep import snr_ssvep


class Spectrum:
    """A stretch of signal as its spectrum, from which any band is cut at a cost that ignores the rate."""

    def __init__(self, x: np.ndarray, sfreq: float, band: tuple[float, ...]) -> None:
        self.samples = x
        self.low, self.high = band
        self.resolution = sfreq / len(x)
        self.bins = spectrum(x, int(self.high / self.resolution) + 2, taper(len(x)))
        self.freqs = self.resolution * np.arange(len(self.bins))

    def rhythms(self) -> list[tuple[float, float]]:
        """The band, split where theta, alpha, low beta, high beta and gamma meet."""
        inner = [edge for edge in (8, 13, 20, 30) if self.low + 2 <= edge <= self.high - 2]
        return list(pairwise([self.low, *inner, self.high]))

    def power(self, low: float, high: float) -> np.ndarray:
        bins = self.bins[(self.freqs >= low) & (self.freqs <= high)]
        return 2 * (bins.real**2 + bins.imag**2).sum(axis=0)

    def covariance(self, low: float, high: float) -> np.ndarray:
        bins = self.bins[(self.freqs >= low) & (self.freqs <= high)]
        return 2 * (bins.real.T @ bins.real + bins.imag.T @ bins.imag)

    def series(self, low: float, rate: float) -> np.ndarray:
        """The signal from `low` to the top of the band, at about `rate`. Its length divides by 8."""
        inside = (self.freqs >= low) & (self.freqs <= self.high)
        n_samples = 8 * int(rate / self.resolution / 8 + 1)
        return fft.irfft(self.bins * inside[:, None], n_samples, axis=0, norm="forward")


def measure(window: np.ndarray, sfreq: float, settings: PipelineSettings) -> np.ndarray:
    """(samples, channels) in µV -> (steps, values, channels), or (steps, bands, channels, channels).

    The second is for COVARIANCES. There is one step, unless the classifier reads a sequence.
    """
    if settings.features == "snr":
        return _snr(window, sfreq, settings)[None]
    if settings.features == "response":
        return as_values(tone_bins(window, sfreq, settings.freqs, N_TUNED_HARMONICS))[None]
    if settings.features == "xdawn":
        return _response(window, sfreq, settings.band)[None]
    steps = np.split(window[len(window) % settings.steps :], settings.steps)
    return np.stack([_from_spectrum(Spectrum(x, sfreq, settings.band), settings.features) for x in steps])


def moments(x: np.ndarray) -> np.ndarray:
    """(samples, channels) -> (3, channels): log variance, skewness and log kurtosis."""
    x = x - x.mean(axis=0)
    squares = x * x
    variance = squares.mean(axis=0) + TINY
    skewness = (squares * x).mean(axis=0) / variance**1.5
    kurtosis = (squares * squares).mean(axis=0) / variance**2
    return np.stack((np.log(variance), skewness, np.log(kurtosis + TINY)))


def mean_of_steps(x: np.ndarray) -> np.ndarray:
    """(windows, features) or (windows, steps, features) -> (windows, features)."""
    return x if x.ndim == 2 else x.mean(axis=1)


def feature_scores(x: np.ndarray, y: np.ndarray, statistic: str) -> np.ndarray:
    """Each feature's `t` (Welch's) or `fisher` score, summed over the pairs of classes."""
    total = np.zeros(x.shape[1:])
    for a, b in combinations([x[y == k] for k in np.unique(y)], 2):
        if statistic == "t":
            spread = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        else:
            spread = a.std(axis=0) + b.std(axis=0)
        total += np.abs(a.mean(axis=0) - b.mean(axis=0)) / (spread + TINY)
    return total


def _from_spectrum(s: Spectrum, features: str) -> np.ndarray:
    if features in ("csp", "riemann"):
        return s.covariance(s.low, s.high)[None]
    if features == "fbcsp":
        return np.stack([s.covariance(*band) for band in s.rhythms()])
    if features == "bandpower":
        return np.log(np.stack([s.power(*band) for band in s.rhythms()]) + TINY)
    if features == "moments":
        x = s.series(s.low, 3 * s.high)
        # The band holds no offset, so the mean is that of the rectified signal.
        return np.vstack((np.log(np.abs(x).mean(axis=0) + TINY), moments(x)))
    from rtclean.decoding.theses.features import MEASURES  # only these need PyWavelets

    return MEASURES[features](s)


def _snr(window: np.ndarray, sfreq: float, settings: PipelineSettings) -> np.ndarray:
    """SNR_SSVEP at each flicker frequency and at its double."""
    tones = [n * freq for n in (1, 2) for freq in settings.freqs if n * freq < sfreq / 2]
    size = round(sfreq)
    seconds = window[len(window) % size :].reshape(-1, size, window.shape[1])
    if settings.detrend:  # drift would leak into every bin of the background
        seconds = signal.detrend(seconds, axis=1)
    return snr_ssvep(seconds.reshape(-1, window.shape[1]), sfreq, tones)


def _response(window: np.ndarray, sfreq: float, band: tuple[float, ...]) -> np.ndarray:
    """A flash's window -> (times, channels): the response alone, band-passed with no shift in time."""
    lead = round(LEAD_S * sfreq)
    decimation = max(1, int(sfreq / band[1] / 3))
    x = signal.sosfiltfilt(_band_pass(sfreq, *band), window, axis=0, padtype="even", padlen=lead)
    # A copy, or the whole window would stay in memory. An hour has 20,000 flashes, so it has only 32 bits.
    return x[lead : -round(TAIL_S * sfreq) : decimation].astype(np.float32)


@lru_cache(maxsize=4)
def _band_pass(sfreq: float, low: float, high: float) -> np.ndarray:
    high_pass = signal.butter(2, low, "highpass", fs=sfreq, output="sos")
    low_pass = signal.butter(4, high, "lowpass", fs=sfreq, output="sos")
    return np.vstack((high_pass, low_pass))
