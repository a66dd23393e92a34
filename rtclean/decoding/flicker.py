"""Tells a flicker's response from the person's own rhythms, by what they are like beside its frequency.

A flicker keeps its exact frequency for seconds, so its power falls into one bin of the spectrum. Alpha
wanders, and also fills the neighbouring bins, which we call probes. The probes therefore show the noise at
a target's frequency, even while the person is watching that target.

A tone is one harmonic of one target. Arrays of bins are (..., targets, harmonics, offsets, channels), and
covariances are (..., targets, harmonics, channels, channels).
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from rtclean.decoding.base import TINY, interpolate_nans, is_live_channel, shrunk, taper
from rtclean.errors import UserError

OFFSETS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])  # in bins: the tone, and then its probes
NEAR = slice(1, 5)  # the probes that stand for the noise at the tone
PADDING = 8  # of the spectrum, so that every tone is close to a bin
MAINS = np.array([50.0, 60.0])

LONGER = 1.5  # commands rest on this many times a window's signal, which has narrower bins
NO_FLICKER = 1.8  # the evidence at which a target and rest are equally likely
SHARPNESS = 2.0  # log odds for each unit of evidence
N_TUNED_HARMONICS = 2  # of a calibrated decoder
MEMORY_S = 30.0  # of the noise
PRESENT_SHARE = 0.1  # of the noise estimate, so that it follows when the eyes close
QUIETER = 0.2  # when the power falls to this share, as after a bad start, the noise is learnt anew
MIN_SHRINKAGE = 0.005
UNTRAINED_SHARE = 0.3  # a response may also have any other pattern, with this share of the noise's power


def highest_tone(sfreq: float) -> float:
    return min(90.0, 0.45 * sfreq)


def is_usable(freqs: np.ndarray, sfreq: float) -> np.ndarray:
    return (freqs <= highest_tone(sfreq)) & clear_of_mains(freqs)


def check_flickers(freqs: Sequence[float], sfreq: float) -> None:
    for freq in freqs:
        if not is_usable(np.array(freq), sfreq):
            raise UserError(
                f"Cannot decode a flicker of {freq:g} Hz: at a rate of {sfreq:g} Hz it must be below "
                f"{highest_tone(sfreq):g} Hz, and more than 1.5 Hz from the mains frequencies, 50 and 60 Hz."
            )


def clear_of_mains(freqs: np.ndarray) -> np.ndarray:
    return np.abs(np.asarray(freqs)[..., None] - MAINS).min(axis=-1) > 1.5


def tone_bins(x: np.ndarray, sfreq: float, freqs: Sequence[float], n_harmonics: int) -> np.ndarray:
    """(samples, channels) in µV -> complex bins, which are 0 for a tone that cannot be used."""
    size = len(x)
    tones = np.outer(freqs, np.arange(1, n_harmonics + 1))
    at = np.rint(PADDING * (tones[..., None] * size / sfreq + OFFSETS)).astype(int)
    at = at.clip(PADDING, PADDING * size // 2)
    # Taking differences keeps drift from leaking into the bins. Their gain is then divided out.
    slopes = np.diff(x, axis=0, prepend=x[:1]) * taper(size)
    bins = fft.rfft(slopes.T.astype(np.float32), PADDING * size).T[at]
    gain = 2 * np.sin(np.pi * at / (PADDING * size)) * np.sqrt(size * sfreq)
    return bins * (is_usable(tones, sfreq)[..., None] / gain)[..., None]


def as_values(bins: np.ndarray) -> np.ndarray:
    """One window's bins as the real (values, channels) that `features.measure` gives."""
    return np.stack((bins.real, bins.imag)).reshape(-1, bins.shape[-1])


def as_bins(values: np.ndarray) -> np.ndarray:
    """The reverse of `as_values`, for (windows, 1, values, channels)."""
    parts = values.reshape(len(values), 2, -1, N_TUNED_HARMONICS, len(OFFSETS), values.shape[-1])
    return parts[:, 0] + 1j * parts[:, 1]


def covariance(bins: np.ndarray) -> np.ndarray:
    """The mean over the offsets."""
    return (bins.conj().swapaxes(-1, -2) @ bins).real / bins.shape[-2]


def power_of(covariances: np.ndarray) -> np.ndarray:
    """The mean over the channels, shaped to scale the covariances."""
    return np.trace(covariances, axis1=-2, axis2=-1)[..., None, None] / covariances.shape[-1] + TINY


def evidence(
    bins: np.ndarray,
    freqs: Sequence[float],
    usual: np.ndarray,
    responses: np.ndarray | None = None,
    shrinkage: float = MIN_SHRINKAGE,
) -> np.ndarray:
    """(..., targets): how far each target stands out, in standard deviations above what chance gives.

    `usual` is the noise's covariance. With `responses`, the covariance that a watched flicker adds, the
    channels and harmonics count as much as they respond.
    """
    present = covariance(bins[..., NEAR, :])
    noise = (1 - PRESENT_SHARE) * usual + PRESENT_SHARE * present
    regular = shrunk(noise, shrinkage)
    # The log likelihood ratio of two normal distributions is a quadratic form with these weights.
    weights = np.linalg.inv(regular)
    if responses is not None:
        weights = weights - np.linalg.inv((1 + UNTRAINED_SHARE) * regular + responses)
    by_chance = weights @ noise
    mean = np.trace(by_chance, axis1=-2, axis2=-1) + TINY
    variance = (by_chance * by_chance.swapaxes(-1, -2)).sum(axis=(-2, -1)) + TINY

    loudness = np.maximum(1, (weights * present).sum(axis=(-2, -1)) / mean)  # as in a burst of alpha
    power = (weights * covariance(bins[..., :1, :])).sum(axis=(-2, -1)) / loudness
    # With targets of 10 and 20 Hz, power at 20 Hz counts for 10 Hz only if there is some at 10 Hz too.
    tones = np.outer(freqs, np.arange(1, power.shape[-1] + 1))
    shared = np.abs(tones[..., None] - freqs).min(axis=-1) < 0.2
    shared[:, 0] = False
    excess = np.maximum(power[..., :1] / mean[..., :1] - 1, 0)
    power = np.where(shared, np.minimum(power, mean * (1 + 2 * excess)), power)

    # By chance the total is close to chi-squared (Satterthwaite), whose cube root is close to normal.
    freedom = np.maximum(1, 2 * mean.sum(axis=-1) ** 2 / variance.sum(axis=-1))
    spread = np.sqrt(2 / (9 * freedom))
    return (np.cbrt(power.sum(axis=-1) / mean.sum(axis=-1)) - 1) / spread + spread


class NoiseTracker:
    """Learns a person's noise at each tone from a stream of windows, `interval` seconds apart."""

    def __init__(self, sfreq: float, freqs: Sequence[float], n_harmonics: int, interval: float) -> None:
        self._sfreq, self._freqs, self._n_harmonics = sfreq, freqs, n_harmonics
        self._interval = interval
        self._seconds = 0.0  # learnt from so far
        self._pattern = self._log_power = np.zeros(())

    def log_odds(self, x: np.ndarray, learn: bool, responses: np.ndarray | None = None) -> np.ndarray | None:
        """For each target, that it is watched in (samples, channels). None if that cannot be said."""
        x = interpolate_nans(x)
        if not is_live_channel(x).any():
            return None
        bins = tone_bins(x, self._sfreq, self._freqs, self._n_harmonics)
        if learn:
            self._learn(covariance(bins[..., 1:, :]))
        if not self._seconds:
            return None
        # A covariance from few values misses some of the noise, so it is enlarged and made more even.
        n_channels = x.shape[1]
        n_values = 8 + 4 * min(self._seconds, 2 * MEMORY_S)
        shrinkage = MIN_SHRINKAGE + (1 - MIN_SHRINKAGE) * (n_channels / (n_channels + n_values)) ** 2
        usual = self._pattern * np.exp(self._log_power) * (1 + n_channels / n_values)
        found = evidence(bins, self._freqs, usual, None, shrinkage)
        if responses is not None:  # on another day the response differs, so both opinions count
            found = (found + evidence(bins, self._freqs, usual, responses, shrinkage)) / 2
        needed = NO_FLICKER + 1 / (1 + self._seconds)  # chance reaches higher while the noise is barely known
        return SHARPNESS * (found - needed)

    def _learn(self, noise: np.ndarray) -> None:
        power = power_of(noise)
        if np.median(np.log(power) - self._log_power) < np.log(QUIETER):
            self._seconds = 0.0
        self._seconds += self._interval
        rate = self._interval / min(self._seconds, MEMORY_S)
        self._pattern = self._pattern + rate * (noise / power - self._pattern)
        # Power is averaged as a logarithm, so that a burst counts little.
        self._log_power = self._log_power + rate * (np.log(power) - self._log_power)
