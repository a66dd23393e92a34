"""Measures the true sampling rate, and finds losses in stamps too unsteady to show them one by one."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

SMALLEST_HOLE_S = 0.015  # a busy computer shifts its stamps by this much without losing anything
RATE_TOLERANCE = 0.002


class Mark(NamedTuple):
    number: int  # of a sample, counting the missed ones
    time: float


class Interval:
    """What was seen in about half a second."""

    def __init__(self, start: float) -> None:
        self.start = start
        self.samples = self.bunched = 0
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
        self._fresh = True
        self._late: Mark | None = None
        self._periods: deque[float] = deque(maxlen=21)
        self._true_periods: deque[float] = deque(maxlen=12)  # on our clock
        self._wobbles: deque[float] = deque(maxlen=21)
        self._holes: deque[float] = deque(maxlen=3)

    def lateness(self, mark: Mark) -> float:
        return mark.time - self.mark.time - (mark.number - self.mark.number) * self.period

    def noise(self) -> float:
        """By how many seconds even the most punctual samples may be off; infinite until that is known."""
        return 4 * median(self._wobbles) if self._wobbles else math.inf

    def agrees_with_arrival(self, trend: float) -> bool:
        """Whether a lag that grows by `trend` is the clock's doing, as samples come at the nominal rate."""
        return abs(self.period * (1 + trend) / self._nominal - 1) < abs(trend) / 2

    def measure(self, interval: Interval, cycle: float | None, drifts: tuple[float, ...]) -> int:
        """Take an interval, and return the samples missed. `drifts` are estimates of the lag's slope.

        Where a counter with a `cycle` is watched, only whole turns of it can have gone unnoticed.
        """
        if (best := interval.best) is None:
            return 0
        self._holes.append(interval.hole)
        if self._periods:  # the rate is blamed only for what neither estimate puts down to the clock
            periods = (self._periods[-1] * (1 + drift) for drift in drifts)
            self._true_periods.append(min(periods, key=lambda period: abs(period - self._nominal)))
        if self._fresh:
            self.mark, self._fresh = best, False
            return 0
        late, before, self._late = self.lateness(best), self._late, None
        # Where every interval has wide holes, as on an overloaded computer, even its best sample may be late.
        unsteady = max(4 * median(self._wobbles or [0.0]), min(self._holes) / 2)
        noise = max(SMALLEST_HOLE_S, 1.5 * self.period, unsteady)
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
        doubt = 2 * (ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4])
        period = median(ordered)
        return (
            1 / period if abs(period - self._nominal) > max(doubt, RATE_TOLERANCE * self._nominal) else None
        )

    def _accept(self, best: Mark) -> None:
        if best.number > self.mark.number and best.time > self.mark.time:
            self._wobbles.append(abs(self.lateness(best)))
            self._periods.append((best.time - self.mark.time) / (best.number - self.mark.number))
            self.period = median([*self._periods, *[self._nominal] * (2 if len(self._periods) < 5 else 0)])
        self.mark = best


def whole_turns(samples: float, cycle: float | None) -> int:
    if cycle is None:
        return round(samples)
    return round(round(samples / cycle) * cycle) if samples > cycle / 2 else 0
