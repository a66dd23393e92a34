"""The filter bank: bands that add up to the input exactly, with very little look-ahead.

Each band edge is the least-squares split of a frame into a low and a high part whose spectra are
known (a fixed-lag smoother). Unlike a windowed FFT, that uses every sample of look-ahead there is, and
keeps a movement of a millivolt out of the bands above it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rtclean.stages.wiener import spec
from rtclean.stages.wiener.spec import N_PROJECTIONS


class FilterBank(NamedTuple):
    """Matrices to multiply a frame by."""

    bands: np.ndarray  # (N_BANDS, hop, frame length) gives the hop to be cleaned
    projections: np.ndarray  # (N_BANDS * 2 * N_PROJECTIONS, frame length) sums up that hop and the next
    past: int  # samples in the frame before the hop to be cleaned
    hop: int
    ahead: int  # and after it
    widths: np.ndarray  # (N_BANDS,) Hz


@lru_cache(maxsize=8)
def design_bank(sfreq: float, delay: float) -> FilterBank:
    hop = max(1, round(sfreq / spec.HOPS_PER_S))
    ahead = max(0, int(delay * sfreq) - hop + 1)
    size = round(spec.PAST_S * sfreq) + hop + ahead
    start = size - ahead - hop
    watched = min(start, size - 2 * hop)  # where the two projected hops begin
    first = watched - 1  # one sample more, for slopes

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
        bands.append(band[start - first : start - first + hop])
        for part in (slice(0, hop), slice(hop, 2 * hop)):
            both = np.vstack([band[1:][part], slope[part], np.zeros((N_PROJECTIONS, size))])
            leading = np.linalg.eigh(both @ prior @ both.T)[1][:, -N_PROJECTIONS:]
            projections.append(leading.T @ both / np.sqrt(4 * hop))
    rows = np.ascontiguousarray(bands), np.ascontiguousarray(np.vstack(projections))
    return FilterBank(*rows, start, hop, ahead, np.diff(limits))
