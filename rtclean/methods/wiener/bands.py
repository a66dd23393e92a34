"""The filter bank: bands that add up to the input exactly, with very little look-ahead.

Each band edge is the least-squares split of a frame into a low and a high part whose spectra are
known (a fixed-lag smoother). Unlike a windowed FFT, that uses every sample of look-ahead there is, and
keeps a movement of a millivolt out of the bands above it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rtclean.methods.wiener import spec
from rtclean.methods.wiener.lanes import zeros
from rtclean.methods.wiener.spec import N_PROJECTIONS


def as_lanes(rows: np.ndarray) -> np.ndarray:
    """(N_BANDS, ...) -> (..., N_LANES), as the kernels take them."""
    out = zeros(*rows.shape[1:])
    out[..., : spec.N_BANDS] = np.moveaxis(rows, 0, -1)
    return out


def by_band(array: np.ndarray) -> np.ndarray:
    """(..., N_LANES) -> a view (N_BANDS, ...)."""
    return np.moveaxis(array, -1, 0)[: spec.N_BANDS]


class FilterBank(NamedTuple):
    """Matrices to multiply the signal by.

    A frame is `past` samples, the first one that its filter cleans, and `lag` more. The filter serves for a
    hop, so its window is the frame and the `hop` - 1 samples that arrive meanwhile.
    """

    bands: np.ndarray  # (N_BANDS, hop, window length) gives the hop to be cleaned
    projections: np.ndarray  # (N_BANDS, 2 * N_PROJECTIONS, frame length) sums up two hops
    past: int
    hop: int
    lag: int
    limited: bool  # with little look-ahead a filter starts at once, and each sample is limited (12)
    widths: np.ndarray  # (N_BANDS,) Hz

    @property
    def blind(self) -> bool:
        """Whether a filter has to clean samples that were not in its frame."""
        return self.lag < self.hop - 1


@lru_cache(maxsize=8)
def design_bank(sfreq: float, delay: float) -> FilterBank:
    """Every sample is split with the same look-ahead: `delay` seconds, rounded down."""
    hop, start, lag = max(1, round(sfreq / spec.HOPS_PER_S)), round(spec.PAST_S * sfreq), int(delay * sfreq)
    size = start + 1 + lag
    first = min(start, size - 2 * hop) - 1  # where the two projected hops begin, and a sample for slopes

    freqs = np.fft.rfftfreq(32 * size, 1 / sfreq)
    eeg = (
        1
        / (1 + (freqs / spec.EEG_KNEE_HZ) ** spec.EEG_SLOPE)
        / (1 + (freqs / spec.SPAN_HZ[1]) ** spec.EDGE_ORDER)
    )
    eeg += spec.EEG_FLOOR

    def covariance(spectrum: np.ndarray) -> np.ndarray:
        return linalg.toeplitz(np.fft.irfft(spectrum)[:size])

    edges = np.minimum(spec.EDGES_HZ, np.multiply(spec.HIGHEST_EDGES, sfreq))
    below = [np.zeros((2 * hop + 1, size))]
    for edge in edges:
        low = covariance(eeg / ((freqs / edge) ** spec.EDGE_ORDER + spec.EDGE_FLOOR))
        high = covariance(np.interp(edge, freqs, eeg) * np.minimum(freqs / edge, spec.EDGE_PLATEAU) ** 2)
        below.append(linalg.solve(low + high, low[:, first : first + 2 * hop + 1], assume_a="pos").T)
    below.append(np.eye(2 * hop + 1, size, first))

    limits = np.r_[spec.SPAN_HZ[0], edges, min(spec.SPAN_HZ[1], sfreq / 2)]
    prior, bands, projections = covariance(eeg), [], []
    for band, centre in zip(np.diff(below, axis=0), np.sqrt(limits[1:] * limits[:-1]), strict=True):
        # The slope stands in for the quadrature part, so that power does not flicker with phase.
        slope = np.diff(band, axis=0) / (2 * np.sin(np.pi * centre / sfreq))
        bands.append([np.pad(band[start - first], (t, hop - 1 - t)) for t in range(hop)])
        for part in (slice(0, hop), slice(hop, 2 * hop)):
            both = np.vstack([band[1:][part], slope[part], np.zeros((N_PROJECTIONS, size))])
            leading = np.linalg.eigh(both @ prior @ both.T)[1][:, -N_PROJECTIONS:]
            projections.append(leading.T @ both / np.sqrt(4 * hop))
    widths = np.maximum(np.diff(limits), 0.25)  # at the lowest rates the first edge is under 1 Hz
    rows = np.array(bands), np.reshape(projections, (spec.N_BANDS, -1, size))
    return FilterBank(*rows, start, hop, lag, lag < spec.LIMITED_UNDER * hop, widths)
