"""How columns' values behave: whether they count, stand still or move, and with what spectrum."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

SEGMENT_S = 0.5
LOWEST_HZ = 6.0  # drift and blinks lie below this
MAINS_HZ = (50, 60, 100, 120, 150, 180)
GRAVITY = np.array([1, 9.81, 1000, 2048, 4096, 8192, 9810, 16384])  # in g, in m/s² and in counts


class Spectrum(NamedTuple):
    """Amplitudes are RMS in the column's own unit, and medians over the segments in which it moves."""

    size: float = 0.0  # without drift and hum
    slow: float = 0.0  # what lies below LOWEST_HZ, apart from a straight line
    hum: float = 0.0
    tilt: float = 1.0  # power at 6-16 Hz over that above 24 Hz, for each Hz: 1 for white noise


@dataclass(frozen=True)
class Behaviour:
    """flat: one value, or none. ramp: a counter or a clock. steps: keeps each value for a while."""

    kind: Literal["flat", "ramp", "steps", "signal"]
    level: float = 0.0  # the median
    changes: int = 0
    whole: bool = False  # all are whole numbers
    counts_samples: bool = False
    spectrum: Spectrum = field(default_factory=Spectrum)


def behaviour(column: np.ndarray, sfreq: float) -> Behaviour:
    """`column` is (n,), and may have NaN where there is no value."""
    rows = np.flatnonzero(np.abs(column) < 1e30)
    values = column[rows].astype(float)
    if not len(values):
        return Behaviour("flat")
    steps = np.diff(values)
    at, steps = rows[1:][steps != 0], steps[steps != 0]
    found = Behaviour("flat", float(np.median(values)), len(steps), bool((values % 1 == 0).all()))
    if not len(steps):
        return found
    if _is_ramp(steps, at, sfreq):
        counts = values.round()  # EDF stores them as scaled integers
        by_one = np.mean(np.diff(counts) == 1) + np.mean(steps < -1) > 0.97
        by_one = by_one and np.abs(values - counts).max() < 0.2
        return replace(found, kind="ramp", counts_samples=bool(by_one and len(rows) == len(column)))
    moves = _moves(steps, np.diff(at), len(np.unique(values)), sfreq)
    return replace(found, kind="signal" if moves else "steps", spectrum=spectrum(values, sfreq))


def spectrum(values: np.ndarray, sfreq: float) -> Spectrum:
    """Of (n,) finite values. It is all zeros for a straight line."""
    steps = np.diff(values)
    if np.count_nonzero(steps) < 2:
        return Spectrum()
    limit = 10 * np.quantile(np.abs(steps[steps != 0]), 0.9)  # a jump from a rail or from 0 is no signal
    x = np.concatenate(([0], np.cumsum(np.clip(steps, -limit, limit))))
    n = min(len(x), max(32, round(SEGMENT_S * sfreq)))
    segments = x[len(x) % n :].reshape(-1, n)
    line = np.linspace(-1, 1, n)
    segments = (
        segments - segments.mean(axis=1, keepdims=True) - np.outer(segments @ line, line) / (line @ line)
    )
    segments = segments[segments.std(axis=1) > 1e-5 * limit]
    if not len(segments):
        return Spectrum()
    if n < 32:  # too few to tell frequencies apart
        return Spectrum(float(segments.std()))
    window = np.hanning(n + 1)[:n]
    power = 2 * np.abs(np.fft.rfft(segments * window)) ** 2 / (n * (window @ window))
    freqs = np.fft.rfftfreq(n, 1 / sfreq)
    slow = freqs < min(max(LOWEST_HZ, 2.5 * freqs[1]), sfreq / 8)
    hum = np.abs(freqs[:, None] - MAINS_HZ).min(axis=1) <= min(2.5 * freqs[1], 10)
    rest = ~slow & ~hum
    amplitudes = (float(np.sqrt(np.median(power[:, band].sum(axis=1)))) for band in (rest, slow, hum))
    low, high = power[:, rest & (freqs <= 16)], power[:, rest & (freqs >= 24)]
    tilt = np.median(low.mean(axis=1) / (high.mean(axis=1) + 1e-300)) if low.size and high.size else 1.0
    return Spectrum(next(amplitudes), next(amplitudes), next(amplitudes), float(tilt))


def best_correlations(sample: np.ndarray, columns: list[int], peers: list[int]) -> dict[int, float]:
    """Each column's with another of `peers`, which are among them. Electrodes share a reference."""
    steps = np.sign(np.nan_to_num(np.diff(np.clip(sample[:, columns], -1e30, 1e30), axis=0)))
    steps -= steps.mean(axis=0)
    steps /= np.linalg.norm(steps, axis=0) + 1e-12
    at = [columns.index(i) for i in peers]
    r = np.sin(np.pi / 2 * np.abs(steps.T @ steps[:, at]))  # from that of the signs
    r[at, np.arange(len(at))] = 0
    return dict(zip(columns, r.max(axis=1, initial=0), strict=True))


def nearest_gravity(axes: np.ndarray) -> tuple[float, float]:
    """The value of gravity that the length of (n, 3) is nearest to, and by what share it misses that."""
    lengths = np.linalg.norm(np.clip(axes, -1e30, 1e30), axis=1)
    if not len(lengths := lengths[np.isfinite(lengths)]):
        return 1.0, np.inf
    g = float(GRAVITY[np.abs(np.median(lengths) / GRAVITY - 1).argmin()])
    return g, float(np.median(np.abs(lengths / g - 1)))


def _is_ramp(steps: np.ndarray, at: np.ndarray, sfreq: float) -> bool:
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
    pace = np.mean(onward) * (len(steps) - 1) / (at[-1] - at[0]) * sfreq  # in the column's units a second
    in_time = pace > 0 and abs(pace / 1000 ** round(np.log10(pace) / 3) - 1) < 0.25
    return bool(in_time and np.mean(steps > 0) > 0.97)


def _moves(steps: np.ndarray, runs: np.ndarray, levels: int, sfreq: float) -> bool:
    """Whether these are samples of a signal. `runs` are the numbers of rows between changes."""
    if levels < 3 or len(steps) < 3:
        return False
    if np.mean(runs == 1) > 0.6:
        return True
    # A coarse converter repeats values too, but then it leaves them by its smallest step, and at any time.
    small = np.mean(np.abs(steps) < 2.5 * np.abs(steps).min()) > 0.7
    irregular = runs.min() <= 2 and np.gcd.reduce(runs) == 1 and len(np.unique(runs)) > 2
    return bool(small and irregular and np.quantile(runs, 0.7) < 0.05 * sfreq)
