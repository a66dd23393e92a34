"""The filter bank: bands that add up to the input exactly, with very little look-ahead.

Each band edge is the least-squares split of a frame into a low and a high part whose spectra are
known (a fixed-lag smoother). Unlike a windowed FFT, that uses every sample of look-ahead there is, and
keeps a movement of a millivolt out of the bands above it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

EDGES_HZ = np.array([3.5, 7.5, 14, 24, 44, 70])
HIGHEST_EDGES = np.array([0.03, 0.06, 0.115, 0.19, 0.28, 0.375])  # as shares of the rate
N_BANDS = len(EDGES_HZ) + 1
HOPS_PER_S = 32
PAST_S = 0.35
N_PROBES = 4  # numbers that sum up one hop of one band, whatever the rate


class Bank(NamedTuple):
    """Matrices to multiply a frame by."""

    bands: np.ndarray  # (N_BANDS, hop, frame length) gives the hop to be cleaned
    probes: np.ndarray  # (N_BANDS * 2 * N_PROBES, frame length) sums up that hop and the next
    past: int  # samples in the frame before the hop to be cleaned
    hop: int
    ahead: int  # and after it
    widths: np.ndarray  # (N_BANDS,) Hz


@lru_cache(maxsize=8)
def design_bank(sfreq: float, delay: float) -> Bank:
    hop = max(1, round(sfreq / HOPS_PER_S))
    ahead = max(0, int(delay * sfreq) - hop + 1)
    size = round(PAST_S * sfreq) + hop + ahead
    start = size - ahead - hop
    watched = min(start, size - 2 * hop)  # where the two probed hops begin
    first = watched - 1  # one sample more, for slopes

    freqs = np.fft.rfftfreq(32 * size, 1 / sfreq)
    eeg = 1 / (1 + (freqs / 6) ** 1.5) / (1 + (freqs / 100) ** 4) + 1e-5

    def covariance(spectrum: np.ndarray) -> np.ndarray:
        return linalg.toeplitz(np.fft.irfft(spectrum)[:size])

    edges = np.minimum(EDGES_HZ, HIGHEST_EDGES * sfreq)
    below = [np.zeros((2 * hop + 1, size))]
    for edge in edges:
        low = covariance(eeg / ((freqs / edge) ** 4 + 1e-4))
        high = covariance(np.interp(edge, freqs, eeg) * np.minimum(freqs / edge, 2) ** 2)  # flat, like muscle
        below.append(linalg.solve(low + high, low[:, first : first + 2 * hop + 1], assume_a="pos").T)
    below.append(np.eye(2 * hop + 1, size, first))

    limits = np.r_[1, edges, min(100, sfreq / 2)]
    prior, bands, probes = covariance(eeg), [], []
    for band, centre in zip(np.diff(below, axis=0), np.sqrt(limits[1:] * limits[:-1]), strict=True):
        # The slope stands in for the quadrature part, so that power does not flicker with phase.
        slope = np.diff(band, axis=0) / (2 * np.sin(np.pi * centre / sfreq))
        bands.append(band[start - first : start - first + hop])
        for part in (slice(0, hop), slice(hop, 2 * hop)):
            both = np.vstack([band[1:][part], slope[part], np.zeros((N_PROBES, size))])
            leading = np.linalg.eigh(both @ prior @ both.T)[1][:, -N_PROBES:]
            probes.append(leading.T @ both / np.sqrt(4 * hop))
    return Bank(
        np.ascontiguousarray(bands),
        np.ascontiguousarray(np.vstack(probes)),
        start,
        hop,
        ahead,
        np.diff(limits),
    )
