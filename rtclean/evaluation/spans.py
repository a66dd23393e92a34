"""Finds a recording's artifacts without asking any method, so that all are judged on the same moments."""

from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal


class Band(NamedTuple):
    low: float  # Hz
    high: float
    highpass_order: int
    threshold: float  # an artifact has this many times a channel's resting amplitude
    max_spread: float  # in clean EEG, the power's 30th percentile is well under this many times its 5th


# Alpha and most flicker lie between the bands, since they may grow as much as an artifact and are brain.
# A steep edge at 1 Hz would ring, and smear a large blink over seconds.
EYES = Band(1.0, 6.0, highpass_order=1, threshold=5.0, max_spread=16.0)
MUSCLE = Band(30.0, 90.0, highpass_order=4, threshold=3.0, max_spread=2.0)
WINDOW_S = 0.3
MIN_REST = 0.005  # of a channel's usual power, or a band that was filtered away would be all artifact
EDGE = 0.6  # an artifact lasts for as long as its amplitude stays above this share of the threshold
CLEAR_BEFORE_S = 0.25
CLEAR_AFTER_S = 0.5  # longer, because the high-pass rings after an artifact


def band_excess(x: np.ndarray, sfreq: float, usable: np.ndarray, band: Band) -> np.ndarray:
    """(samples, channels) -> (samples,): the largest power of any channel in the band, over its threshold.

    Resting levels come from the samples where `usable` is true.
    """
    excess = np.zeros(len(x))
    high = min(band.high, 0.45 * sfreq)
    if high < 1.2 * band.low:
        return excess
    highpass = signal.butter(band.highpass_order, band.low, "highpass", fs=sfreq, output="sos")
    sos = np.vstack([highpass, signal.butter(4, high, "lowpass", fs=sfreq, output="sos")])
    for channel in x.T:
        filtered = signal.sosfiltfilt(sos, channel, padtype="even", padlen=round(sfreq))
        power = ndimage.uniform_filter1d(filtered**2, round(WINDOW_S * sfreq))
        # Rest is the 30th percentile. The 5th limits it, in case artifacts fill most of the recording.
        p5, p30 = np.quantile(power[usable], (0.05, 0.3))
        floor = MIN_REST * np.median(channel[usable] ** 2) + 1e-20
        rest = max(min(p30, p5 * band.max_spread), floor)
        excess = np.maximum(excess, power / rest / band.threshold**2)
    return excess


def find_artifacts(x: np.ndarray, sfreq: float, usable: np.ndarray) -> np.ndarray:
    """(samples, channels) -> (samples,) bool."""
    excess = np.maximum(band_excess(x, sfreq, usable, EYES), band_excess(x, sfreq, usable, MUSCLE))
    found = np.zeros(len(x), bool)
    for span in spans_of(excess > EDGE**2):
        found[span] = excess[span].max() > 1
    return found


def spans_of(mask: np.ndarray) -> list[slice]:
    """The stretches where `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def clear_of(mask: np.ndarray, sfreq: float) -> np.ndarray:
    """True where `mask` is false, and no true sample is close by."""
    clear = np.ones(len(mask), bool)
    for span in spans_of(mask):
        start = max(0, span.start - round(CLEAR_BEFORE_S * sfreq))
        clear[start : span.stop + round(CLEAR_AFTER_S * sfreq)] = False
    return clear


def pieces_of(mask: np.ndarray, sfreq: float, min_s: float, max_s: float = 1.0) -> list[slice]:
    """The true stretches of `min_s` seconds or more, each cut evenly into pieces of `max_s` at most."""
    pieces = []
    for span in spans_of(mask):
        size = span.stop - span.start
        if size >= max(2, min_s * sfreq):
            edges = np.linspace(span.start, span.stop, ceil(size / round(max_s * sfreq)) + 1)
            pieces += [slice(round(start), round(stop)) for start, stop in pairwise(edges)]
    return pieces
