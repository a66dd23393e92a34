"""Hrabovský's (2023) tests for eye components, carried over from a 256-channel net to 10-20 names.

A map is z-scored, but with its zero at the median of the channels far from the eyes: on a small cap the
mean is mostly the blink itself. Such caps have nothing below the eyes, so that term of the tests is zero.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import signal

from rtclean.channels.positions import positions

EyeRule = Literal["basic", "3-of-3", "2-of-3", "none"]

MIN_REST = 0.05  # keeps the ratios finite where a map is nearly zero away from the eyes
PEAKS_APART_S, COINCIDENT_S = 0.2, 0.02


class EyeTests(NamedTuple):
    """Three horizontal tests, then three vertical. A component passes one by exceeding its threshold."""

    side_excess: float  # |left - right| less the largest value away from the eyes
    side_ratio: float  # the size beside the eyes over the mean size away from them
    opposed: float  # -left × right
    front_excess: float  # |above| less the largest value behind the frontal row
    front_ratio: float  # |above| over the mean size behind the frontal row
    coincidence: float  # the share of the component's peaks that fall on peaks above the eyes


# Those above zero come from scripts/training/fit_eye_rules.py.
THRESHOLDS = EyeTests(
    side_excess=0, side_ratio=2.6, opposed=0, front_excess=0, front_ratio=3.1, coincidence=0.21
)


class EyeRegions:
    """Masks over the channels. One whose name gives no position is in none of them."""

    def __init__(self, names: Sequence[str]) -> None:
        right, front, up = positions(names).T
        self.placed = ~np.isnan(front)
        self.above = front > 0.75  # the Fp and AF rows
        beside = (front > 0.5) & (up < 0.35)  # Fp1, AF7, F7, F9 and their mirror images
        self.left, self.right = beside & (right < -0.01), beside & (right > 0.01)
        self.behind = front < 0.45
        self.away = self.behind | (self.placed & ~self.above & ~beside & (np.abs(right) < 0.55))
        # Whether the cap allows each kind of test.
        self.vertical = self.above.any() and self.behind.any()
        self.horizontal = self.left.any() and self.right.any() and self.behind.any()

    def test(self, scalp_map: np.ndarray, coincidence: float) -> EyeTests:
        """A test that the cap does not allow gives NaN, which passes no threshold."""
        sideways = upwards = (np.nan, np.nan, np.nan)
        if self.vertical or self.horizontal:
            z = (scalp_map - np.median(scalp_map[self.behind])) / (scalp_map[self.placed].std() + 1e-30)
        if self.horizontal:
            left, right = z[self.left].mean(), z[self.right].mean()
            rest = np.abs(z[self.away])
            ratio = (abs(left) + abs(right)) / 2 / max(rest.mean(), MIN_REST)
            sideways = (abs(left - right) - rest.max(), ratio, -left * right)
        if self.vertical:
            above = abs(z[self.above].mean())
            rest = np.abs(z[self.behind])
            upwards = (above - rest.max(), above / max(rest.mean(), MIN_REST), coincidence)
        return EyeTests(*sideways, *upwards)


def peak_times(trace: np.ndarray, sfreq: float) -> np.ndarray:
    """Seconds at which the squared trace peaks over three interquartile ranges above its third quartile."""
    power = trace**2
    lower, upper = np.quantile(power, [0.25, 0.75])
    apart = max(1, round(PEAKS_APART_S * sfreq))
    return signal.find_peaks(power, height=upper + 3 * (upper - lower), distance=apart)[0] / sfreq


def coincidence(peaks: np.ndarray, blinks: np.ndarray) -> float:
    """The share of `peaks` that have one of `blinks` beside them; both sorted, in seconds."""
    if not len(peaks):
        return 0.0
    reach = COINCIDENT_S + 1e-9
    return float(np.mean(np.searchsorted(blinks, peaks + reach) > np.searchsorted(blinks, peaks - reach)))


def is_eye(tests: EyeTests, rule: EyeRule) -> bool:
    if rule == "none":
        return False
    passed = np.greater(tests, THRESHOLDS).reshape(2, 3)  # horizontal, vertical
    if rule == "basic":
        return bool(passed[:, 0].any())
    n_needed = 3 if rule == "3-of-3" else 2
    return bool(passed.sum(axis=1).max() >= n_needed)
