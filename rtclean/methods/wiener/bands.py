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
    hop = max(1, round(sfreq / spec.HOPS_PER_S))
    past = round(spec.PAST_S * sfreq)
    lag = int(delay * sfreq)
    size = past + 1 + lag
    first = min(past, size - 2 * hop) - 1  # where the two projected hops begin, and a sample for slopes
    n_rows = 2 * hop + 1

    freqs = np.fft.rfftfreq(32 * size, 1 / sfreq)
    slope = 1 / (1 + (freqs / spec.EEG_KNEE_HZ) ** spec.EEG_SLOPE)
    eeg = slope / (1 + (freqs / spec.SPAN_HZ[1]) ** spec.EDGE_ORDER) + spec.EEG_FLOOR

    def covariance(spectrum: np.ndarray) -> np.ndarray:
        return linalg.toeplitz(np.fft.irfft(spectrum)[:size])

    edges = np.minimum(spec.EDGES_HZ, np.multiply(spec.HIGHEST_EDGES, sfreq))
    low_passes = [np.zeros((n_rows, size))]
    for edge in edges:
        low = covariance(eeg / ((freqs / edge) ** spec.EDGE_ORDER + spec.EDGE_FLOOR))
        high = covariance(np.interp(edge, freqs, eeg) * np.minimum(freqs / edge, spec.EDGE_PLATEAU) ** 2)
        low_passes.append(linalg.solve(low + high, low[:, first : first + n_rows], assume_a="pos").T)
    low_passes.append(np.eye(n_rows, size, first))

    limits = np.r_[spec.SPAN_HZ[0], edges, min(spec.SPAN_HZ[1], sfreq / 2)]
    prior = covariance(eeg)
    bands, projections = [], []
    for band, centre in zip(np.diff(low_passes, axis=0), np.sqrt(limits[1:] * limits[:-1]), strict=True):
        bands.append([np.pad(band[past - first], (t, hop - 1 - t)) for t in range(hop)])
        # The derivative stands in for the quadrature part, so that power does not flicker with phase.
        derivative = np.diff(band, axis=0) / (2 * np.sin(np.pi * centre / sfreq))
        for rows in (slice(0, hop), slice(hop, 2 * hop)):
            both = np.vstack([band[1:][rows], derivative[rows], np.zeros((N_PROJECTIONS, size))])
            leading = np.linalg.eigh(both @ prior @ both.T)[1][:, -N_PROJECTIONS:]
            projections.append(leading.T @ both / np.sqrt(4 * hop))
    return FilterBank(
        bands=np.array(bands),
        projections=np.reshape(projections, (spec.N_BANDS, -1, size)),
        past=past,
        hop=hop,
        lag=lag,
        limited=lag < spec.LIMITED_UNDER * hop,
        widths=np.maximum(np.diff(limits), 0.25),  # at the lowest rates the first edge is under 1 Hz
    )
