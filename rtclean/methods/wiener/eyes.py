"""Finds blinks and glances to the side by their pattern on the head (14).

The network knows no positions, and judges by how far a wave stands out from rest. Where the eyes move often
they are part of rest, and a blink hardly stands out. Its pattern still gives it away.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import TINY, kernel_helper
from rtclean.methods.wiener.baseline import ALPHA, BLOCK, WARM_UP, Baseline
from rtclean.methods.wiener.level import Level, recent_means
from rtclean.methods.wiener.spec import MEMORY

PRIOR_SIZE = 10.0  # the ideal pattern counts as one hop of this many times the median size
PATTERN_RATE = 0.005  # at which a person's pattern is forgotten
MEDIAN_RATE, BUSY_RATE = 0.03, 0.3  # a running median's step in each hop, and the share of that in a blink
FADING = 0.88  # of a blink's remembered size in each hop. It bridges the zero before the undershoot
LIKENESS = 0.65  # the share of a hop that the ideal pattern must explain, for the hop to be learnt from
MIN_UV = 35.0  # on the pattern's largest channel. The brain gives smaller waves there too
# In units of their medians: a blink starts at this size upwards, or either way, or with this rise in two
# hops, and is over under the last size.
UPWARDS, EITHER_WAY, RISE, OVER = 4.0, 8.0, 4.0, 2.0
# A wave's power must be this many times the median residual: more for a glance, which is more like the brain.
VISIBLE_BLINK, VISIBLE_GLANCE = 2.0, 5.0
# A wave's residual may be this share of its power, and so many median residuals more. A broad brain wave at
# the back of the head also sets the front against the back, but leaves more than that.
MISFIT_SHARE, MISFIT = 0.4, 3.0

EYEBALLS = np.array([[-0.35, 0.9, -0.3], [0.35, 0.9, -0.3]])  # right, front and up, on a head of radius 1
NEAR_EYES, FAR_FROM_EYES = 0.75, 0.45  # how far forward: the Fp and AF rows, and those behind the F row
BESIDE_EYES = 0.5  # how far forward and to the side: F7, AF7 and their mirror images
# The filter's diagonal loading, without which it would cancel a blink that differs a little from the pattern,
# and what is added to that until the person's pattern is known.
LOADING, FIRST_LOADING = 0.2, 30.0

# With no positions, a blink is a large slow wave that comes again and again on the same few channels.
MIN_CHANNELS = 6
MIN_WAVES, MAX_WAVES = 3, 12  # that must be alike, and that are remembered
LARGE = 10.0  # a wave's power over that of a calm hop
ALIKE = 0.93  # the correlation between two waves
MIN_RELIEF = 0.25  # the share of a wave's power that is not common to all channels
ONE_SIGNED = 0.9  # the share of it that has one sign
ONE_CHANNEL = 0.7  # with this share on one channel, it is that electrode's fault

SIZE, CHANGE, RESIDUAL = range(3)
LAST_HOP, THIS_HOP = range(2)


class EyeSource(NamedTuple):
    """Blinks, or glances. The eye signal is `filter` times the EEG. Unless stated, arrays are (n_eeg,)."""

    ideal: np.ndarray  # the pattern that the positions predict, or else that of the first blinks
    used: np.ndarray  # 1 for the channels in `ideal` that are alive; all 0 if they cannot show a blink
    contrast: np.ndarray  # `ideal` less its mean, scaled to have a gain of 1 for it
    pattern: np.ndarray  # this person's
    filter: np.ndarray  # passes `pattern` whole, and as little of rest as it can
    sums: np.ndarray  # (n_eeg + 1,) of the contrast's signal times each channel, and lastly times itself
    medians: np.ndarray  # (3,) by SIZE, CHANGE and RESIDUAL
    sizes: np.ndarray  # (2,) the eye signal, by LAST_HOP and THIS_HOP
    gate: np.ndarray  # (2,) the share of it to remove, likewise
    peak: np.ndarray  # (1,) its fading size
    age: np.ndarray  # (1,) hops that have been watched
    sideways: bool  # a glance goes either way, and a blink only upwards


def new_eye_source(n_eeg: int, sideways: bool) -> EyeSource:
    """It finds nothing until an `EyeFilter` has set its pattern."""
    return EyeSource(
        ideal=np.zeros(n_eeg),
        used=np.zeros(n_eeg),
        contrast=np.zeros(n_eeg),
        pattern=np.zeros(n_eeg),
        filter=np.zeros(n_eeg),
        sums=np.zeros(n_eeg + 1),
        medians=np.zeros(3),
        sizes=np.zeros(2),
        gate=np.zeros(2),
        peak=np.zeros(1),
        age=np.zeros(1),
        sideways=sideways,
    )


@kernel_helper
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for c in range(len(a)):
        total += a[c] * b[c]
    return total


@kernel_helper
def _relief(source: EyeSource, hop: np.ndarray, share: float, pattern: np.ndarray, size: float) -> float:
    """The power of share * hop + size * pattern about its mean, which no choice of reference changes."""
    count = total = squares = 0.0
    for c in range(len(source.used)):
        if source.used[c]:
            value = share * hop[c] + size * pattern[c]
            count += 1
            total += value
            squares += value * value
    return squares - total * total / count


@kernel_helper
def _learn_pattern(source: EyeSource, hop: np.ndarray) -> None:
    """Only from what resembles the ideal, or the pattern could wander off to some other source."""
    size = _dot(source.contrast, hop)
    explained = _relief(source, hop, 0.0, source.ideal, size)
    if explained < LIKENESS * _relief(source, hop, 1.0, source.ideal, 0.0):
        return
    sums = source.sums
    prior = (PRIOR_SIZE * source.medians[SIZE]) ** 2
    sums[-1] += size * size - PATTERN_RATE * sums[-1]
    for c in range(len(source.pattern)):
        sums[c] += size * hop[c] - PATTERN_RATE * sums[c]
        source.pattern[c] = (sums[c] + prior * source.ideal[c]) / (sums[-1] + prior)
    gain = _dot(source.filter, source.pattern)
    for c in range(len(source.filter)):
        source.filter[c] /= max(gain, 0.5)


@kernel_helper
def watch_eyes(source: EyeSource, hop: np.ndarray) -> None:
    """Set the gate from `hop` (channels,), the mean of the newest samples less their level."""
    if _dot(source.used, source.used) == 0:
        return
    gate, medians, peak, sizes = source.gate, source.medians, source.peak, source.sizes
    size = _dot(source.filter, hop)
    change = size - sizes[LAST_HOP]  # over two hops
    sizes[LAST_HOP], sizes[THIS_HOP] = sizes[THIS_HOP], size
    gate[LAST_HOP] = gate[THIS_HOP]
    explained = _relief(source, hop, 0.0, source.pattern, size)
    residual = _relief(source, hop, 1.0, source.pattern, -size)
    source.age[0] += 1
    age = source.age[0]
    step = MEDIAN_RATE * max(1.0, 100 / (age + 10)) * (BUSY_RATE if gate[LAST_HOP] else 1.0)
    for kind, value in enumerate((abs(size), abs(change), residual)):
        medians[kind] *= 1 + step if value > medians[kind] else 1 - step
        medians[kind] = max(medians[kind], (0.3 if age < 8 else 1e-3) * value, TINY)

    if source.sideways and size < 0:
        size, change = -size, -change
    rising = change > RISE * medians[CHANGE] and size > OVER * medians[SIZE]
    large = size > UPWARDS * medians[SIZE] or abs(size) > EITHER_WAY * medians[SIZE]
    fits = residual < MISFIT_SHARE * explained + MISFIT * medians[RESIDUAL]
    visible = explained > (VISIBLE_GLANCE if source.sideways else VISIBLE_BLINK) * medians[RESIDUAL]
    likely = (rising or large) and fits and visible and age > WARM_UP
    goes_on = fits and abs(size) > FADING * peak[0]
    peak[0] = abs(size) if goes_on else FADING * peak[0]
    if likely and abs(size) * np.abs(source.pattern).max() > MIN_UV:
        _learn_pattern(source, hop)
        gate[THIS_HOP] = 1.0
    elif gate[LAST_HOP] and goes_on and abs(size) > OVER * medians[SIZE]:
        gate[THIS_HOP] = 1.0
    elif gate[LAST_HOP]:
        gate[THIS_HOP] = min(1.0, max(0.0, peak[0] / (OVER * medians[SIZE]) - 1))


def eye_field(places: np.ndarray) -> np.ndarray:
    """(channels, 3) positions -> (2, channels): the size of each eye's signal there."""
    return 1 / np.square(places - EYEBALLS[:, None]).sum(2)


def glance_field(places: np.ndarray) -> np.ndarray:
    """(channels, 3) positions -> (channels,): the field of two dipoles that turn to the right."""
    apart = places - EYEBALLS[:, None]
    return (apart[..., 0] / np.linalg.norm(apart, axis=2) ** 3).sum(0)


def _could_be_blink(wave: np.ndarray) -> bool:
    """`wave` is (channels,), of length 1."""
    upwards = np.square(wave[wave > 0]).sum()
    one_signed = max(upwards, 1 - upwards) > ONE_SIGNED
    return bool(one_signed and len(wave) * wave.var() > MIN_RELIEF and np.square(wave).max() < ONE_CHANNEL)


class EyeFilter:
    """Keeps a source's filter up to date. Call `renew` after each block, and when a channel comes or goes.

    `places` (n_eeg, 3) is NaN where a channel has no position.
    """

    def __init__(self, source: EyeSource, places: np.ndarray, base: Baseline, level: Level) -> None:
        self._source, self._places, self._base, self._level = source, places, base, level
        self._placed = ~np.isnan(places[:, 0])
        self._waves: deque[np.ndarray] = deque(maxlen=MAX_WAVES)
        source.ideal[:] = np.nan_to_num(glance_field(places) if source.sideways else eye_field(places).sum(0))

    def renew(self) -> None:
        source = self._source
        age = self._base.age[0]
        due = age < MEMORY or age % (4 * BLOCK) == 0
        if not due and not self._base.mixed[0] and not self._searching:
            return
        used = self._usable_channels()
        if not used.any():
            source.used[:] = source.gate[:] = 0
        elif (used != source.used).any():
            contrast = used * (source.ideal - source.ideal[used].mean())
            source.used[:] = used
            source.contrast[:] = contrast / (contrast @ source.ideal + TINY)
            source.pattern[:] = source.ideal
            source.sums[:] = 0
            self._solve(used)
        elif due:
            self._solve(used)

    @property
    def _searching(self) -> bool:
        """Whether the blinks' pattern is still to be found in the signal, for lack of positions."""
        return not self._source.sideways and not self._source.ideal.any()

    def _usable_channels(self) -> np.ndarray:
        """A mask, which is all False while the channels cannot show this source."""
        live = ~self._base.dead[: len(self._placed)]
        if self._placed.any():
            right, forward, _ = self._places[live].T
            if self._source.sideways:
                beside = right[forward > BESIDE_EYES]
                some_near = (beside > BESIDE_EYES).any() and (beside < -BESIDE_EYES).any()
            else:
                some_near = (forward > NEAR_EYES).any()
            if some_near and (forward < FAR_FROM_EYES).any():
                return live & self._placed
        elif not self._source.sideways and live.sum() >= MIN_CHANNELS:
            if self._searching:
                self._look_for_pattern()
            if self._source.ideal[live].any():
                return live
        return np.zeros_like(live)

    def _look_for_pattern(self) -> None:
        age = self._base.age[0]
        if age == 0 or age % BLOCK != 0:
            return
        hops = recent_means(self._level, age)[:, : len(self._placed)]
        power = np.square(hops).sum(1)
        large = power[-BLOCK:] > LARGE * np.sort(power)[len(power) // 3]
        onsets = len(hops) - BLOCK + 1 + np.flatnonzero(large[1:] & ~large[:-1])
        if not len(onsets):
            return
        peak = onsets[0] + power[onsets[0] : onsets[0] + 4].argmax()  # before the undershoot
        wave = hops[peak] / np.sqrt(power[peak])
        if _could_be_blink(wave):
            self._waves.append(wave)
            alike = [other for other in self._waves if other @ wave > ALIKE]
            if len(alike) >= MIN_WAVES:
                self._source.ideal[:] = np.mean(alike, axis=0) / np.abs(wave).max()

    def _solve(self, used: np.ndarray) -> None:
        """Set the filter that passes the pattern whole, and as little as it can of the slow bands at rest."""
        source = self._source
        lower = np.tril(self._base.cov[: len(used), : len(used), :ALPHA].sum(2))[used][:, used]
        rest = (lower + np.tril(lower, -1).T) / (lower.diagonal().mean() + TINY)
        # Until the person's own pattern is known, lean on the plain contrast. It ignores what the reference
        # adds to all channels, and cannot cancel eyes that differ from the ideal.
        prior = (PRIOR_SIZE * source.medians[SIZE]) ** 2 + TINY
        unsure = FIRST_LOADING * (prior / (prior + source.sums[-1])) ** 2
        loading = (LOADING + unsure) * np.eye(len(rest)) + unsure
        weights = np.linalg.solve(rest + loading, source.pattern[used])
        source.filter[:] = 0
        source.filter[used] = weights / (weights @ source.pattern[used])
