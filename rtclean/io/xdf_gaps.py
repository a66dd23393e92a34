"""Finds the gaps in a signal that is being recorded, and makes the samples that fill the short ones.

By default, pyxdf and MATLAB's reader replace a stream's stamps with one straight line. They begin a new line
only at a long gap, so a short one would move every marker of the recording off its sample.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtclean.timestamps.rate import MIN_HOLE_S

BREAK_S, BREAK_SAMPLES = 1.0, 500  # those readers begin a new line at a gap that is longer than both
LOOK_S = 0.4  # samples that were only stamped late are followed by punctual ones within this time
HISTORY_S = 4.0  # of stamps, by which the true rate and the jitter are judged


class Gap(NamedTuple):
    start: float  # the stamp of the last sample before it
    stop: float  # and of the first after it
    stamps: np.ndarray  # (n,) of the samples that fill it; none for a long gap
    values: np.ndarray  # (n, channels), a straight line across it


class Stretch(NamedTuple):
    gap: Gap | None  # just before these samples
    stamps: np.ndarray  # (n,)
    values: np.ndarray  # (n, channels)


class GapFinder:
    """Goes by the stamps alone, so it does not matter where on their way the samples were lost."""

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self._sfreq = sfreq
        self._look = max(1, round(LOOK_S * sfreq))  # samples
        self._history = np.empty(0)  # the latest stamps that were given out, moved so that their gaps close
        self._last_values = np.empty(n_channels)
        self._held = np.empty(0), np.empty((0, n_channels))

    def split(self, pushed: list[tuple[np.ndarray, np.ndarray]], last: bool) -> Iterator[Stretch]:
        """The (stamps, values) that have come since the previous call, cut at their gaps.

        Those after a hole wait for the next call if too few follow to judge it by, unless this is the `last`.
        """
        stamps, values = (np.concatenate(parts) for parts in zip(self._held, *pushed, strict=True))
        period, smallest = self._regularity(stamps)
        previous = self._history[-1:] if len(self._history) else stamps[:1]
        with np.errstate(invalid="ignore"):
            holes = np.flatnonzero(np.diff(stamps, prepend=previous) > period + smallest)
        start, stop, gap = 0, len(stamps), None
        for row in holes.tolist():
            if row + self._look > len(stamps) and not last:
                stop = row
                break
            if row > start:
                yield self._give(Stretch(gap, stamps[start:row], values[start:row]))
            start = row
            gap = self._gap_before(stamps[row : row + self._look], values[row], period, smallest)
        if stop > start:
            yield self._give(Stretch(gap, stamps[start:stop], values[start:stop]))
        self._held = stamps[stop:], values[stop:]

    def _give(self, stretch: Stretch) -> Stretch:
        self._history = np.append(self._history, stretch.stamps)[-round(HISTORY_S * self._sfreq) - 1 :]
        self._last_values = stretch.values[-1]
        return stretch

    def _regularity(self, coming: np.ndarray) -> tuple[float, float]:
        """The true time between two samples, and the shortest loss that can be told from jitter, in s."""
        history = self._history
        known = np.append(history, coming)
        if len(known) < 2 or not (np.abs(known) < 1e14).all():  # --keep-stamps lets anything through
            return np.nan, np.nan
        rows = np.arange(len(history))
        if len(history) > 2 * self._look:
            period = float(np.polyfit(rows, history - history[0], 1)[0])
        else:
            period = float(np.median(np.diff(known)))
        if not 0.1 < period * self._sfreq < 10:
            return np.nan, np.nan
        if len(history) < self._look:
            return period, max(MIN_HOLE_S, 0.6 * period)
        jitter = float(np.ptp(np.percentile(history - rows * period, [10, 90])))
        if jitter < period / 8:
            return period, 0.6 * period
        return period, max(MIN_HOLE_S, 0.6 * period, 4 * jitter)

    def _gap_before(
        self, after: np.ndarray, values: np.ndarray, period: float, smallest: float
    ) -> Gap | None:
        """None if the stamps `after` a hole catch up. `values` are those of the first of them."""
        before = self._history[-self._look :]
        # When the sample after the hole was due and when it came, going by the most punctual on each side.
        due = np.min(before + period * np.arange(len(before), 0, -1))
        came = np.min(after - period * np.arange(len(after)))
        if not came - due > smallest:
            return None
        start, stop = float(before[-1]), float(after[0])
        self._history = self._history + (came - due)
        is_long = stop - start > 1.01 * max(BREAK_S, BREAK_SAMPLES / self._sfreq)
        n_filled = 0 if is_long else round((came - due) / period)
        share = np.arange(1, n_filled + 1) / (n_filled + 1)
        with np.errstate(over="ignore", invalid="ignore"):
            line = self._last_values + share[:, None] * (values - self._last_values)
        return Gap(start, stop, start + share * (stop - start), line)
