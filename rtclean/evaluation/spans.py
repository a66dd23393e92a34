"""Finds a recording's artifacts without asking any method, so that all are judged on the same moments."""

from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

# Hz, and the multiple of a channel's resting amplitude that is an artifact: eyes and movement, then muscle.
# Alpha and most flicker lie between the two, since they may grow as much and are brain.
BANDS = (((1.0, 6.0), 5.0), ((30.0, 90.0), 3.0))
WINDOW_S = 0.3
REST_QUANTILE = 0.3  # a recording may be mostly artifact
EDGE = 0.6  # an artifact lasts for as long as it stays above this share of the threshold
CLEARANCE_S = (0.25, 0.5)  # before and after an artifact; the high-pass rings for a while


def find_artifacts(x: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
    """(samples, channels) -> (samples,) bool. Resting levels come from where `sound` is true."""
    excess = np.zeros(len(x))
    for (low, high), times in BANDS:
        high = min(high, 0.45 * sfreq)
        if high < 1.2 * low:
            continue
        sos = signal.butter(4, [low, high], "bandpass", fs=sfreq, output="sos")
        for channel in x.T:
            power = ndimage.uniform_filter1d(signal.sosfiltfilt(sos, channel) ** 2, round(WINDOW_S * sfreq))
            rest = max(float(np.quantile(power[sound], REST_QUANTILE)), 1e-20)
            excess = np.maximum(excess, power / rest / times**2)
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


def pieces_of(mask: np.ndarray, sfreq: float, shortest: float) -> list[slice]:
    """The true stretches of `shortest` seconds or more, each cut evenly into pieces of at most a second."""
    pieces = []
    for span in spans_of(mask):
        size = span.stop - span.start
        if size >= max(2, shortest * sfreq):
            edges = np.linspace(span.start, span.stop, -(-size // round(sfreq)) + 1).round().astype(int)
            pieces += [slice(start, stop) for start, stop in pairwise(edges.tolist())]
    return pieces
