"""How one column's values behave: whether they count, stand still or move, and with what spectrum."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

SEGMENT_S = 0.5
MIN_SEGMENT = 32  # samples; fewer cannot tell frequencies apart
SLOW_HZ = 6.0  # drift and blinks lie below this
MAINS_HZ = (50, 60, 100, 120, 150, 180)
MAX_VALUE = 1e30  # a larger value counts as missing, since its square would overflow


class Spectrum(NamedTuple):
    """Amplitudes are RMS in the column's own unit, and medians over the segments in which it moves."""

    size: float = 0.0  # without drift and hum
    slow: float = 0.0  # what lies below SLOW_HZ, apart from a straight line
    hum: float = 0.0
    tilt: float = 1.0  # power at 6-16 Hz over that above 24 Hz, for each Hz: 1 for white noise


@dataclass(frozen=True)
class Behaviour:
    """flat: one value, or none. ramp: a counter or a clock. steps: keeps each value for a while."""

    kind: Literal["flat", "ramp", "steps", "signal"]
    level: float = 0.0  # the median
    n_changes: int = 0
    integers: bool = False  # all values are whole numbers
    counts_samples: bool = False
    spectrum: Spectrum = field(default_factory=Spectrum)


def behaviour(column: np.ndarray, sfreq: float) -> Behaviour:
    """`column` is (n,), and may have NaN where there is no value."""
    rows = np.flatnonzero(np.abs(column) < MAX_VALUE)
    values = column[rows].astype(float)
    if not len(values):
        return Behaviour("flat")
    steps = np.diff(values)
    step_rows = rows[1:][steps != 0]
    steps = steps[steps != 0]
    found = Behaviour(
        "flat", level=float(np.median(values)), n_changes=len(steps), integers=bool((values % 1 == 0).all())
    )
    if not len(steps):
        return found
    if _is_ramp(steps, step_rows, sfreq):
        counts = values.round()  # EDF stores them as scaled integers
        by_one = np.mean(np.diff(counts) == 1) + np.mean(steps < -1) > 0.97  # or else it wraps round
        counts_samples = by_one and np.abs(values - counts).max() < 0.2 and len(rows) == len(column)
        return replace(found, kind="ramp", counts_samples=bool(counts_samples))
    is_signal = len(np.unique(values)) >= 3 and _is_signal(steps, np.diff(step_rows), sfreq)
    return replace(found, kind="signal" if is_signal else "steps", spectrum=spectrum(values, sfreq))


def counting_columns(sample: np.ndarray, sfreq: float) -> list[int]:
    """The columns of (n, columns) that count samples. It is quick where there are none."""
    rises_by_one = np.abs(np.diff(sample, axis=0) - 1) < 0.4
    likely = np.flatnonzero(rises_by_one.mean(axis=0) > 0.5).tolist()
    return [i for i in likely if behaviour(sample[:, i], sfreq).counts_samples]


def spectrum(values: np.ndarray, sfreq: float) -> Spectrum:
    """Of (n,) finite values. It is all zeros for a straight line."""
    steps = np.diff(values)
    if np.count_nonzero(steps) < 2:
        return Spectrum()
    max_step = 10 * np.quantile(np.abs(steps[steps != 0]), 0.9)  # a jump from a rail or from 0 is no signal
    x = np.concatenate(([0], np.cumsum(np.clip(steps, -max_step, max_step))))
    n = min(len(x), max(MIN_SEGMENT, round(SEGMENT_S * sfreq)))
    segments = x[len(x) % n :].reshape(-1, n)
    line = np.linspace(-1, 1, n)
    trends = np.outer(segments @ line, line) / (line @ line)
    segments = segments - segments.mean(axis=1, keepdims=True) - trends
    segments = segments[segments.std(axis=1) > 1e-5 * max_step]
    if not len(segments):
        return Spectrum()
    if n < MIN_SEGMENT:
        return Spectrum(size=float(segments.std()))

    window = np.hanning(n + 1)[:n]
    power = 2 * np.abs(np.fft.rfft(segments * window)) ** 2 / (n * (window @ window))
    freqs = np.fft.rfftfreq(n, 1 / sfreq)
    slow = freqs < min(max(SLOW_HZ, 2.5 * freqs[1]), sfreq / 8)
    hum = np.abs(freqs[:, None] - MAINS_HZ).min(axis=1) <= min(2.5 * freqs[1], 10)
    rest = ~slow & ~hum

    def rms(band: np.ndarray) -> float:
        return float(np.sqrt(np.median(power[:, band].sum(axis=1))))

    low = power[:, rest & (freqs <= 16)]
    high = power[:, rest & (freqs >= 24)]
    tilt = np.median(low.mean(axis=1) / (high.mean(axis=1) + 1e-300)) if low.size and high.size else 1.0
    return Spectrum(size=rms(rest), slow=rms(slow), hum=rms(hum), tilt=float(tilt))


def _is_ramp(steps: np.ndarray, step_rows: np.ndarray, sfreq: float) -> bool:
    """Even steps one way with a leap back now and then, or uneven ones at the pace of a clock.

    An electrode that settles can also rise at every sample, but neither evenly nor at that pace.
    """
    if len(steps) < 6:
        return False
    usual = np.sort(steps)[len(steps) // 2]
    forward = steps / usual
    wraps = forward < -1.5
    # Rounding makes a clock's steps differ by one unit of its last digit.
    near = forward[(forward > 0.45) & (forward < 2.1)]
    even = len(np.unique(near.round(3))) <= 3 and len(near) >= 0.6 * len(steps)
    if even and np.mean((forward < 0) & ~wraps) < 0.02 and np.mean(wraps) < 0.35:
        return True
    onward = steps[steps > -10 * np.mean(np.abs(steps))]
    per_second = np.mean(onward) * (len(steps) - 1) / (step_rows[-1] - step_rows[0]) * sfreq
    if per_second <= 0 or np.mean(steps > 0) <= 0.97:
        return False
    nearest_unit = 1000 ** round(np.log10(per_second) / 3)  # a clock counts s, ms, µs or ns
    return bool(abs(per_second / nearest_unit - 1) < 0.25)


def _is_signal(steps: np.ndarray, intervals: np.ndarray, sfreq: float) -> bool:
    """`intervals` are the numbers of rows from one step to the next."""
    if len(steps) < 3:
        return False
    if np.mean(intervals == 1) > 0.6:
        return True
    # A coarse converter repeats values too, but then it leaves them by its smallest step, and at any time.
    small = np.mean(np.abs(steps) < 2.5 * np.abs(steps).min()) > 0.7
    irregular = intervals.min() <= 2 and np.gcd.reduce(intervals) == 1 and len(np.unique(intervals)) > 2
    return bool(small and irregular and np.quantile(intervals, 0.7) < 0.05 * sfreq)
