"""Finds blinks and glances to the side by their pattern on the head (14).

The network knows no positions, and judges by how far a wave stands out from rest. Where the eyes move often
they are part of rest, and a blink hardly stands out. Its pattern still gives it away.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import part
from rtclean.methods.wiener.baseline import WARM_UP

PRIOR_SIZE, PATTERN_RATE = 10.0, 0.005  # the ideal pattern counts as one hop of this size; the forgetting
MEDIAN_RATE, BUSY_RATE = 0.03, 0.3  # a running median's step in each hop, and the share of that in a blink
FADING = 0.88  # of a blink's remembered size in each hop. It bridges the zero before the undershoot
LIKENESS = 0.65  # the share of a hop that the ideal pattern must explain, for the hop to be learnt from
LEAST_UV = 35.0  # on the pattern's largest channel. The brain gives smaller waves there too
# The rest are in units of medians. A blink starts at this size upwards, or either way, or with this rise in
# two hops, and is over under the last size.
UPWARDS, EITHER_WAY, RISE, OVER = 4.0, 8.0, 4.0, 2.0
# Its power must be this many times the usual residual: more for a glance, which is less unlike the brain.
VISIBLE_BLINK, VISIBLE_GLANCE = 2.0, 5.0
# Its own residual may be this share of its power, and so many usual residuals more. A broad brain wave at the
# back of the head also sets the front against the back, and leaves more than that.
MISFIT_SHARE, MISFIT = 0.4, 3.0

SIZE, CHANGE, RESIDUAL = range(3)


class EyeSource(NamedTuple):
    """Blinks, or glances. Arrays are (EEG channels,) unless they say otherwise.

    The eye signal is `filter` times the EEG.
    """

    ideal: np.ndarray  # the pattern that the positions predict, or else that of the first blinks
    used: np.ndarray  # 1 for the channels in `ideal` that are alive; all 0 if they cannot show a blink
    contrast: np.ndarray  # `ideal` less its mean, scaled to have a gain of 1 for it
    pattern: np.ndarray  # this person's
    filter: np.ndarray  # passes `pattern` whole, and as little of rest as it can
    sums: np.ndarray  # (channels + 1,) for the regression of each channel on the contrast
    medians: np.ndarray  # (3,) by SIZE, CHANGE and RESIDUAL
    before: np.ndarray  # (2,) the eye signal in the last two hops
    hops: np.ndarray  # (1,) that have been watched
    peak: np.ndarray  # (1,) its fading size
    gate: np.ndarray  # (2,) share of the eye signal to remove, in the last hop and in this one
    visible: float
    sideways: bool  # a glance goes either way, and a blink only upwards


def new_eye_source(n_eeg: int, sideways: bool) -> EyeSource:
    """None is found until an `EyeFilter` has set the pattern."""
    sizes = (n_eeg,) * 5 + (n_eeg + 1, 3, 2, 1, 1, 2)
    return EyeSource._make((*map(np.zeros, sizes), VISIBLE_GLANCE if sideways else VISIBLE_BLINK, sideways))


@part
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for c in range(len(a)):
        total += a[c] * b[c]
    return total


@part
def _relief(source: EyeSource, hop: np.ndarray, share: float, pattern: np.ndarray, size: float) -> float:
    """The power of share * hop + size * pattern about its mean, which no choice of reference changes."""
    count = total = squares = 0.0
    for c in range(len(source.used)):
        if source.used[c]:
            value = share * hop[c] + size * pattern[c]
            count, total, squares = count + 1, total + value, squares + value * value
    return squares - total * total / count


@part
def _learn_pattern(source: EyeSource, hop: np.ndarray) -> None:
    """Only from what resembles the ideal, or the pattern could wander off to some other source."""
    sums, n = source.sums, len(source.pattern)
    size, prior = _dot(source.contrast, hop), (PRIOR_SIZE * source.medians[SIZE]) ** 2
    explained = _relief(source, hop, 0.0, source.ideal, size)
    if explained < LIKENESS * _relief(source, hop, 1.0, source.ideal, 0.0):
        return
    sums[n] += size * size - PATTERN_RATE * sums[n]
    for c in range(n):
        sums[c] += size * hop[c] - PATTERN_RATE * sums[c]
        source.pattern[c] = (sums[c] + prior * source.ideal[c]) / (sums[n] + prior)
    gain = _dot(source.filter, source.pattern)
    for c in range(n):
        source.filter[c] /= max(gain, 0.5)


@part
def watch_eyes(source: EyeSource, hop: np.ndarray) -> None:
    """Set the gate from `hop` (channels,), the mean of the newest samples less their level."""
    gate, medians, peak = source.gate, source.medians, source.peak
    if not _dot(source.used, source.used):
        return
    size = _dot(source.filter, hop)
    change = size - source.before[0]
    source.before[0], source.before[1] = source.before[1], size
    explained = _relief(source, hop, 0.0, source.pattern, size)
    residual = _relief(source, hop, 1.0, source.pattern, -size)
    source.hops[0] += 1
    age = source.hops[0]
    step = MEDIAN_RATE * max(1.0, 100 / (age + 10)) * (BUSY_RATE if gate[1] else 1.0)
    for kind, value in enumerate((abs(size), abs(change), residual)):
        medians[kind] *= 1 + step if value > medians[kind] else 1 - step
        medians[kind] = max(medians[kind], (0.3 if age < 8 else 1e-3) * value, 1e-30)

    usual = medians[SIZE]
    if source.sideways and size < 0:
        size, change = -size, -change
    rising = change > RISE * medians[CHANGE] and size > OVER * usual
    large = size > UPWARDS * usual or abs(size) > EITHER_WAY * usual
    fits = residual < MISFIT_SHARE * explained + MISFIT * medians[RESIDUAL]
    found = (rising or large) and fits and explained > source.visible * medians[RESIDUAL] and age > WARM_UP
    found = found and abs(size) * np.abs(source.pattern).max() > LEAST_UV
    goes_on = fits and abs(size) > FADING * peak[0]
    gate[0], peak[0] = gate[1], abs(size) if goes_on else FADING * peak[0]
    if found:
        _learn_pattern(source, hop)
    if found or (gate[0] and goes_on and abs(size) > OVER * usual):
        gate[1] = 1.0
    elif gate[0]:
        gate[1] = min(1.0, max(0.0, peak[0] / (OVER * usual) - 1))
