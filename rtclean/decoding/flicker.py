"""Two ways to weigh the evidence for a flicker, both on a window's spectrum so that rate costs little.

Evidence is in rough standard deviations above what chance gives.
"""

import numpy as np
from scipy import fft

from rtclean.decoding.base import TINY

MAINS = np.array([50.0, 60.0])
PROBES = 8  # frequencies that nobody looks at, which show what chance correlation is
NEIGHBOURHOOD_HZ = 3.0
SMOOTHING = 0.25  # of the spectrum's level, in natural logarithms of frequency: about a third of an octave
SHRINKAGE = 0.7  # of the noise around a harmonic, towards the spatial pattern of the whole spectrum


def clear_of_mains(freqs: np.ndarray) -> np.ndarray:
    return np.abs(np.asarray(freqs)[..., None] - MAINS).min(axis=-1) > 1.5


class Tones:
    """Sines and cosines at the harmonics of `freqs`, and the bins from `low` to `top` Hz to seek them in."""

    def __init__(
        self, sfreq: float, size: int, freqs: np.ndarray, harmonics: int, low: float, top: float
    ) -> None:
        grid = fft.rfftfreq(size, 1 / sfreq)
        self.bins = np.flatnonzero((grid >= low) & (grid <= top) & clear_of_mains(grid))
        self.bin_freqs = grid[self.bins]
        self.freqs = np.outer(freqs, np.arange(1, harmonics + 1))
        self.audible = (self.freqs <= top) & clear_of_mains(self.freqs)
        phase = 2 * np.pi / sfreq * self.freqs[..., None] * np.arange(size)
        self._waves = np.stack((np.sin(phase), np.cos(phase)), axis=2) * self.audible[..., None, None]
        self._logs = np.log(self.bin_freqs)
        self._knots = np.linspace(np.log(low), np.log(top), 40)
        near = np.exp(-0.5 * ((self._knots[:, None] - self._logs) / SMOOTHING) ** 2) + TINY
        self._smoother = near / near.sum(axis=1, keepdims=True)

    def levelled(self, bins: np.ndarray) -> np.ndarray:
        """(bins, channels) over their own smoothed size, so that neither slow rhythms nor muscle decide."""
        level = self._smoother @ np.log(np.abs(bins) + TINY).mean(axis=1)
        return bins * np.exp(-np.interp(self._logs, self._knots, level))[:, None]

    def spectra(self, weights: np.ndarray) -> np.ndarray:
        """(size, 1) -> (freqs, harmonics, bins, 2): each pair of waves, weighted as the signal is."""
        return fft.rfft(self._waves * weights[:, 0])[..., self.bins].swapaxes(2, 3)


class Cca:
    """Canonical correlation with a frequency's harmonics, in bands that run from each of `edges` up."""

    def __init__(
        self, sfreq: float, size: int, freqs: np.ndarray, harmonics: int, edges: list[float], top: float
    ) -> None:
        probes = np.linspace(max(edges[0], 0.85 * freqs.min()), min(top, 1.15 * freqs.max()), PROBES)
        self.tones = Tones(sfreq, size, np.concatenate((freqs, probes)), harmonics, edges[0], top)
        self._edges = edges
        # The customary weights of filter-bank CCA, shared out over the bands that hold one of the harmonics.
        highest = (self.tones.freqs * self.tones.audible).max(axis=1)
        weights = np.array([(m**-1.25 + 0.25) * (highest >= edge) for m, edge in enumerate(edges, 1)])
        self._weights = weights / (weights.sum(axis=0) + TINY)

    def references(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each band, an orthonormal (freqs, values, 2 * harmonics) basis."""
        tones, spectra = self.tones, self.tones.spectra(weights)
        bands = [
            spectra[:, :, tones.bin_freqs >= e] * (tones.freqs >= e)[..., None, None] for e in self._edges
        ]
        return [_basis(_real(np.concatenate(band.swapaxes(0, 1), axis=2))) for band in bands]

    def evidence(self, bins: np.ndarray, references: list[np.ndarray]) -> np.ndarray:
        fit = np.zeros(len(self.tones.freqs))
        for edge, waves, weight in zip(self._edges, references, self._weights, strict=True):
            overlap = _basis(_real(bins[self.tones.bin_freqs >= edge])).T @ waves
            squared = np.linalg.eigvalsh(overlap.swapaxes(1, 2) @ overlap)[:, -1]
            fit += weight * np.abs(squared)
        # By chance the largest correlation is near sqrt(channels) + sqrt(waves) times its own spread.
        spread = 0.8 / (np.sqrt(bins.shape[1]) + np.sqrt(references[0].shape[2]))
        return (np.sqrt(fit[:-PROBES] / (np.median(fit) + TINY)) - 1) / spread


class LocalNoise:
    """Each harmonic's power on all channels, against the covariance of the noise a few Hz around it.

    CCA measures every frequency against one broad band, and so favours those where the person's own
    rhythms or muscles are strong. This does not, whatever the shape of the spectrum.
    """

    def __init__(
        self, sfreq: float, size: int, freqs: np.ndarray, harmonics: int, low: float, top: float
    ) -> None:
        self.tones = tones = Tones(sfreq, size, freqs, harmonics, low, top)
        away = np.abs(np.minimum(tones.freqs, top)[..., None] - tones.bin_freqs)
        width = NEIGHBOURHOOD_HZ * np.sqrt(np.arange(1, harmonics + 1))[:, None]
        near = np.exp(-0.5 * (away / width) ** 2) * (away > 1.2 * sfreq / size) + TINY  # not the tone itself
        self._near = near / near.sum(axis=2, keepdims=True)
        self._shared = np.abs(tones.freqs[..., None] - freqs).min(axis=2) < 0.5 * sfreq / size
        self._shared[:, 0] = False

    def references(self, weights: np.ndarray) -> list[np.ndarray]:
        return [_basis(_real(self.tones.spectra(weights)))]

    def evidence(self, bins: np.ndarray, references: list[np.ndarray]) -> np.ndarray:
        white = _basis(_real(bins))  # from here on the whole spectrum's covariance is the identity
        white = white[:, white.any(axis=0)]
        rank = white.shape[1]
        noise = (white.T * np.tile(self._near, 2)[..., None, :]) @ white / 2
        level = np.trace(noise, axis1=2, axis2=3)[..., None, None] / rank
        noise = (1 - SHRINKAGE) * noise + (SHRINKAGE * level + TINY) * np.eye(rank)
        heard = white.T @ references[0]
        each = (heard * np.linalg.solve(noise, heard)).sum(axis=(2, 3))
        # With targets of 10 and 20 Hz, power at 20 Hz speaks for 10 Hz only if 10 Hz is heard too.
        most = 2 * rank + 2 * np.maximum(each[:, :1] - 2 * rank, 0)
        power = np.where(self._shared, np.minimum(each, most), each).sum(axis=1)
        # By chance that is chi-squared, whose cube root is close to normal.
        freedom = 2 * rank * self.tones.audible.sum(axis=1)
        return (np.cbrt(power / freedom) - 1) / np.sqrt(2 / (9 * freedom))


def _real(bins: np.ndarray) -> np.ndarray:
    return np.concatenate((bins.real, bins.imag), axis=-2)


def _basis(x: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span those of x; a flat or duplicated column gives a column of zeros."""
    power, axes = np.linalg.eigh(x.swapaxes(-1, -2) @ x)
    real = power > 1e-10 * power[..., -1:]
    return x @ (axes * (real / np.sqrt(np.where(real, power, 1.0)))[..., None, :])
