"""Finds signal that is given twice, on which a decoder would be tested against itself.

A copy may be cut, scaled, filtered, cleaned or saved in another format, so this compares what survives all
that: the sign of the whitened signal. Whitening also keeps a steady flicker or hum from passing for a copy.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from rtclean.decoding.base import TINY, interpolate_nans

BAND = (2.0, 30.0)
PROBE_S, PROBES = 3.0, 48
ALIKE = 0.5  # a copy correlates by over 0.6, and the best of hours of other signal by under 0.4

Place = tuple[int, float]  # a run's number, and seconds into it


def find_copy(
    signals: Sequence[np.ndarray], sfreq: float, starts: Sequence[np.ndarray]
) -> tuple[Place, Place] | None:
    """Two places that hold the same, in runs of (samples, a few channels). Windows begin at `starts`."""
    step = max(1, int(sfreq / 128))
    signs, size = [_signs(x, sfreq)[::step] for x in signals], round(PROBE_S * sfreq / step)
    joined, edges = np.vstack(signs), np.cumsum([0, *map(len, signs)])
    length = fft.next_fast_len(len(joined) + size, real=True)
    spectrum, found = fft.rfft(joined, length, axis=0), []
    for run, used in enumerate(starts):
        picks = np.linspace(0, len(used) - 1, min(len(used), max(4, PROBES // len(starts)))).astype(int)
        for at in edges[run] + used[picks].clip(0) // step:
            probe = fft.rfft(joined[at : at + size], length, axis=0)
            alike = np.abs(fft.irfft((spectrum * probe.conj()).sum(axis=1), length)[: len(joined)])
            alike[max(0, at - size) : at + size] = 0
            if alike.max() > ALIKE * size * joined.shape[1]:
                found.append(sorted((at, alike.argmax())))
            if len(found) == 2:  # one might be luck
                runs = np.searchsorted(edges, found[-1], "right") - 1
                first, second = (
                    (int(r), (a - edges[r]) * step / sfreq) for r, a in zip(runs, found[-1], strict=True)
                )
                return first, second
    return None


def _signs(x: np.ndarray, sfreq: float) -> np.ndarray:
    """1 or -1, and 0 where there is next to no signal."""
    x = np.diff(interpolate_nans(x), axis=0, prepend=interpolate_nans(x)[:1])
    limit = 2 * np.quantile(np.abs(x), 0.99, axis=0)  # a jump would otherwise be all of the spectrum
    length = fft.next_fast_len(len(x), real=True)
    bins, freqs = fft.rfft(x.clip(-limit, limit), length, axis=0), fft.rfftfreq(length, 1 / sfreq)
    inside = (freqs >= BAND[0]) & (freqs <= BAND[1])
    level = ndimage.uniform_filter1d(np.abs(bins[inside]) ** 2, max(3, round(0.5 * length / sfreq)), axis=0)
    bins[inside] /= np.sqrt(np.abs(level)) + TINY
    white = fft.irfft(bins * inside[:, None], length, axis=0)[: len(x)]
    return (np.sign(white) * (np.abs(white) > 0.1 * np.abs(white).mean(axis=0))).astype(np.float32)
