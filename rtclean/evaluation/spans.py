"""Finds a recording's artifacts without asking any method, so that all are judged on the same moments."""

from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

# Hz, and the multiple of a channel's resting amplitude that is an artifact: eyes and movement, then muscle.
# Alpha and most flicker lie between the two, since they may grow as much and are brain.
BANDS = (((1.0, 6.0), 5.0), ((30.0, 90.0), 3.0))
WINDOW_S = 0.3
# Rest is the first quantile of a band's power. Artifacts may fill even more of a recording, so it is also
# kept within a multiple of the second: well above what clean EEG gives in each band.
REST_QUANTILES, REST_SPREADS = (0.3, 0.05), (16.0, 2.0)
LEAST_REST = 0.005  # of a channel's usual power, or a band that was filtered away would be all artifact
EDGE = 0.6  # an artifact lasts for as long as it stays above this share of the threshold
CLEARANCE_S = (0.25, 0.5)  # before and after an artifact; the high-pass rings for a while


def band_excess(x: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
    """(samples, channels) -> (samples, bands): the largest power of any channel, over its threshold.

    Resting levels come from where `sound` is true.
    """
    excess = np.zeros((len(x), len(BANDS)))
    floors = [LEAST_REST * float(np.median(channel[sound] ** 2)) + 1e-20 for channel in x.T]
    for ((low, high), times), spread, most in zip(BANDS, REST_SPREADS, excess.T, strict=True):
        high = min(high, 0.45 * sfreq)
        if high < 1.2 * low:
            continue
        # A steep edge at 1 Hz would ring, and smear a large blink over seconds.
        edges = (1 if low < 10 else 4, low, "highpass"), (4, high, "lowpass")
        sos = np.vstack([signal.butter(*edge, fs=sfreq, output="sos") for edge in edges])
        for channel, floor in zip(x.T, floors, strict=True):
            band = signal.sosfiltfilt(sos, channel, padtype="even", padlen=round(sfreq))
            power = ndimage.uniform_filter1d(band**2, round(WINDOW_S * sfreq))
            rest = max(float(np.min(np.quantile(power[sound], REST_QUANTILES) * (1, spread))), floor)
            np.maximum(most, power / rest / times**2, out=most)
    return excess


def find_artifacts(x: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
    """(samples, channels) -> (samples,) bool."""
    excess = band_excess(x, sfreq, sound).max(axis=1)
    found = np.zeros(len(x), bool)
    for span in spans_of(excess > EDGE**2):
        found[span] = excess[span].max() > 1
    return found


def spans_of(mask: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def clear_of(mask: np.ndarray, sfreq: float) -> np.ndarray:
    """Where `mask` is false and not close by."""
    before, after = (round(seconds * sfreq) for seconds in CLEARANCE_S)
    clear = np.ones(len(mask), bool)
    for span in spans_of(mask):
        clear[max(0, span.start - before) : span.stop + after] = False
    return clear


def pieces_of(mask: np.ndarray, sfreq: float, shortest: float, longest: float = 1.0) -> list[slice]:
    """The true stretches of `shortest` seconds or more, each cut evenly into pieces of `longest` at most."""
    pieces = []
    for span in spans_of(mask):
        size = span.stop - span.start
        if size >= max(2, shortest * sfreq):
            edges = (
                np.linspace(span.start, span.stop, -(-size // round(longest * sfreq)) + 1).round().astype(int)
            )
            pieces += [slice(start, stop) for start, stop in pairwise(edges.tolist())]
    return pieces
