"""Keeps the spatial filter for blinks or glances up to date (14)."""

from __future__ import annotations

from collections import deque

import numpy as np

from rtclean.methods.wiener.baseline import ALPHA, BLOCK, Baseline
from rtclean.methods.wiener.eyes import PRIOR_SIZE, SIZE, EyeSource
from rtclean.methods.wiener.level import Level
from rtclean.methods.wiener.spec import MEMORY

EYEBALLS = np.array([[-0.35, 0.9, -0.3], [0.35, 0.9, -0.3]])  # right, front and up, on a head of radius 1
NEAR_EYES, FAR_FROM_EYES = 0.75, 0.45  # how far forward: the Fp and AF rows, and those behind the F row
BESIDE_EYES = 0.5  # how far forward and to the side: F7, AF7 and their mirror images
LOADING = 0.2  # of the filter, or it would cancel a blink that differs a little from the pattern
FIRST_LOADING = 30.0

# With no positions, a blink is a large slow wave that comes again and again on the same few channels.
LEAST_CHANNELS, LEAST_WAVES, MOST_WAVES = 6, 3, 12
LARGE, ALIKE = 10.0, 0.93  # a wave's power over the median hop's; the correlation between two of them
RELIEF, ONE_SIGNED = 0.25, 0.9  # the least shares of its power: not common to all channels; of one sign
ONE_CHANNEL = 0.7  # with this share on one channel, it is that electrode's fault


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
    return bool(one_signed and len(wave) * wave.var() > RELIEF and np.square(wave).max() < ONE_CHANNEL)


class EyeFilter:
    """Call `renew` at the end of each block, and when a channel comes or goes.

    `places` (EEG channels, 3) is NaN where a channel has no position.
    """

    def __init__(self, source: EyeSource, places: np.ndarray, base: Baseline, level: Level) -> None:
        self._source, self._base, self._level, self._places = source, base, level, places
        self._placed = ~np.isnan(places[:, 0])
        self._waves: deque[np.ndarray] = deque(maxlen=MOST_WAVES)
        source.ideal[:] = np.nan_to_num(glance_field(places) if source.sideways else eye_field(places).sum(0))

    def renew(self) -> None:
        source, age = self._source, self._base.age[0]
        due = age < MEMORY or age % (4 * BLOCK) == 0
        if not due and not self._base.mixed[0] and not self._searching:
            return
        used = self._usable_channels()
        if not used.any():
            source.used[:] = source.gate[:] = 0
        elif (used != source.used).any():
            contrast = used * (source.ideal - source.ideal[used].mean())
            source.used[:], source.contrast[:] = used, contrast / (contrast @ source.ideal + 1e-30)
            source.pattern[:], source.sums[:] = source.ideal, 0
            self._solve(used)
        elif due:
            self._solve(used)

    @property
    def _searching(self) -> bool:
        return not self._source.sideways and not self._source.ideal.any()

    def _usable_channels(self) -> np.ndarray:
        """A mask, which is all False while the channels cannot show this source."""
        live = ~self._base.dead[: len(self._placed)]
        if self._placed.any():
            right, forward, _ = self._places[live].T
            if self._source.sideways:
                beside = right[forward > BESIDE_EYES]
                near = (beside > BESIDE_EYES).any() and (beside < -BESIDE_EYES).any()
            else:
                near = (forward > NEAR_EYES).any()
            return live & self._placed & near & (forward < FAR_FROM_EYES).any()
        if self._source.sideways or live.sum() < LEAST_CHANNELS:
            return np.zeros_like(live)
        if self._searching:
            self._look_for_pattern()
        return live & self._source.ideal[live].any()

    def _look_for_pattern(self) -> None:
        age, means = self._base.age[0], self._level.means
        if age % BLOCK or age < BLOCK:
            return
        hops = means.take(np.arange(max(0, age - len(means)), age), 0, mode="wrap")[:, : len(self._placed)]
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
            if len(alike) >= LEAST_WAVES:
                self._source.ideal[:] = np.mean(alike, axis=0) / np.abs(wave).max()

    def _solve(self, used: np.ndarray) -> None:
        """The filter that passes the pattern whole, and as little as it can of the slow bands at rest."""
        source, n = self._source, len(used)
        lower = np.tril(self._base.cov[:n, :n, :ALPHA].sum(2))[used][:, used]
        rest = (lower + np.tril(lower, -1).T) / (lower.diagonal().mean() + 1e-30)
        # Until the person's own pattern is known, lean on the plain contrast. It ignores what the reference
        # adds to all channels, and cannot cancel eyes that differ from the ideal.
        prior = (PRIOR_SIZE * source.medians[SIZE]) ** 2 + 1e-30
        unsure = FIRST_LOADING * (prior / (prior + source.sums[n])) ** 2
        loading = (LOADING + unsure) * np.eye(len(rest)) + unsure
        weights = np.linalg.solve(rest + loading, source.pattern[used])
        source.filter[:] = 0
        source.filter[used] = weights / (weights @ source.pattern[used])
