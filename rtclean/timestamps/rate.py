"""Works on unsteady timestamps as a whole: finds their true rate and their losses, and evens them out."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

MIN_HOLE_S = 0.015  # a busy computer shifts its stamps by this much without losing anything
RATE_TOLERANCE = 0.002
CATCH_UP = 0.25  # the most by which the pace of the stamps slows to make up for having run early
SQUEEZE = 0.1  # of a period: the spacing of timestamps that had to be moved to rise


class Mark(NamedTuple):
    number: int  # of a sample, counting the missed ones
    time: float


class Interval:
    """What was seen in about half a second."""

    def __init__(self, start: float) -> None:
        self.start = start
        self.samples = self.bunched = 0  # all, and those that nearly share a timestamp with the one before
        self.best: Mark | None = None  # its most punctual sample
        self.lateness = math.inf  # of that sample
        self.hole = 0.0  # the widest, in seconds
        self.stepped = False


class RateEstimator:
    """Follows the most punctual sample of each interval.

    A sample that is only late is followed by some that catch up. After a loss, all of them stay late.
    """

    def __init__(self, sfreq: float, first: Mark) -> None:
        self.period = self._nominal = 1 / sfreq
        self.mark = first  # the latest that is known to be on time
        self._is_first = True
        self._late: Mark | None = None  # the last interval's best, if it may have followed a loss
        self._periods: deque[float] = deque(maxlen=21)
        self._true_periods: deque[float] = deque(maxlen=12)  # on our clock
        self._jitters: deque[float] = deque(maxlen=21)  # how far off each accepted mark was
        self._holes: deque[float] = deque(maxlen=3)

    def lateness(self, mark: Mark) -> float:
        return mark.time - self.mark.time - (mark.number - self.mark.number) * self.period

    def noise(self) -> float:
        """By how many seconds even the most punctual samples may be off; infinite until that is known."""
        return 4 * median(self._jitters) if self._jitters else math.inf

    def agrees_with_arrival(self, trend: float) -> bool:
        """Whether a lag that grows by `trend` is the clock's doing, as samples come at the nominal rate."""
        return abs(self.period * (1 + trend) / self._nominal - 1) < abs(trend) / 2

    def measure(self, interval: Interval, cycle: float | None, drifts: tuple[float, ...]) -> int:
        """Take an interval, and return the samples missed. `drifts` are estimates of the lag's slope.

        Where a counter with a `cycle` is watched, only whole turns of it can have gone unnoticed.
        """
        best = interval.best
        if best is None:
            return 0
        self._holes.append(interval.hole)
        if self._periods:  # the rate is blamed only for what neither estimate puts down to the clock
            periods = (self._periods[-1] * (1 + drift) for drift in drifts)
            self._true_periods.append(min(periods, key=lambda period: abs(period - self._nominal)))
        if self._is_first:
            self._is_first = False
            self.mark = best
            return 0
        late = self.lateness(best)
        before, self._late = self._late, None
        # Where every interval has wide holes, as on an overloaded computer, even its best sample may be late.
        unsteady = max(4 * median(self._jitters or [0.0]), min(self._holes) / 2)
        noise = max(MIN_HOLE_S, 1.5 * self.period, unsteady)
        if before is None:
            if noise < late < 2 * max(self._holes):
                self._late = best
                return 0
        elif late > noise:
            earlier = self.lateness(before)
            # Until the rate is known, lateness that keeps growing is put down to the rate.
            if len(self._periods) >= 3 or late < 1.3 * earlier:
                missed = whole_turns(min(late, earlier) / self.period, cycle)
                best = best if late < earlier + noise else before
                self.mark = Mark(best.number + missed, best.time)
                return missed
            self._accept(before)
        self._accept(best)
        return 0

    def other_rate(self) -> float | None:
        """The measured rate, once it is clearly not the nominal one."""
        ordered = sorted(self._true_periods)
        if len(ordered) < 6:
            return None
        quartile = len(ordered) // 4
        tolerance = max(2 * (ordered[-1 - quartile] - ordered[quartile]), RATE_TOLERANCE * self._nominal)
        period = median(ordered)
        return 1 / period if abs(period - self._nominal) > tolerance else None

    def _accept(self, best: Mark) -> None:
        if best.number > self.mark.number and best.time > self.mark.time:
            self._jitters.append(abs(self.lateness(best)))
            self._periods.append((best.time - self.mark.time) / (best.number - self.mark.number))
            prior = [self._nominal, self._nominal] if len(self._periods) < 5 else []
            self.period = median([*self._periods, *prior])
        self.mark = best


def whole_turns(samples: float, cycle: float | None) -> int:
    """A loss of about this many samples. With a counter that has not shown it, only whole turns count."""
    if cycle is None:
        return round(samples)
    return round(round(samples / cycle) * cycle) if samples > cycle / 2 else 0


class Dejitter:
    """Spreads samples that were stamped in bursts at the sampling rate, none later than its own arrival."""

    def __init__(self, last: tuple[int, float] | None) -> None:
        self._last = last  # the number and stamp of the sample before
        self._early = math.inf  # the least by which a burst has ended before its arrival, in this interval
        self._owed = 0.0  # seconds by which the timestamps are yet to be moved later

    def spread(self, numbers: np.ndarray, arrival: float, period: float) -> np.ndarray:
        """Stamps for the samples with these `numbers`, of which the last came at `arrival`."""
        first, newest = int(numbers[0]), int(numbers[-1])
        number, stamp = self._last or (first - 1, arrival - (newest - first + 1) * period)
        span = (newest - number) * period
        paid = min(self._owed, CATCH_UP * span)
        self._owed -= paid
        end = max(min(stamp + span + paid, arrival), stamp + 1e-3 * span)
        self._early = min(self._early, arrival - end)
        self._last = (newest, end)
        return end - (newest - numbers) * ((end - stamp) / (newest - number))

    def review(self) -> None:
        """Call after each interval that holds the end of a burst."""
        self._owed = max(self._early / 2, 0.0) if self._early < math.inf else 0.0
        self._early = math.inf


def rising(timestamps: np.ndarray, latest: float, sfreq: float) -> np.ndarray:
    """The (n,) timestamps as they are if each is after the one before, and the first after `latest`.

    A sample is stamped too late far more often than too early, so the earlier one gives way if it still can.
    """
    times = [latest, *timestamps.tolist()]
    if all(map(float.__lt__, times, times[1:])):
        return timestamps
    for row in range(len(times) - 2, 0, -1):
        if times[row] >= times[row + 1] or times[row + 1] != timestamps.item(row):
            times[row] = min(times[row], times[row + 1] - 1 / sfreq)
    for row in range(1, len(times)):
        if times[row] <= times[row - 1]:
            times[row] = times[row - 1] + SQUEEZE / sfreq
    return np.array(times[1:])
