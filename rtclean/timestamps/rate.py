"""Measures the true sampling rate, and finds losses in stamps too unsteady to show them one by one."""

from __future__ import annotations

from collections import deque
from statistics import median
from typing import NamedTuple

SMALLEST_HOLE_S = 0.015  # a busy computer shifts its stamps by this much without losing anything
RATE_TOLERANCE = 0.002


class Mark(NamedTuple):
    number: int  # of a sample, counting the missed ones
    stamp: float


class RateEstimator:
    """Follows the most punctual sample of each spell.

    A sample that is only late is followed by some that catch up. After a loss, all of them stay late.
    """

    def __init__(self, sfreq: float, first: Mark) -> None:
        self.period = self._nominal = 1 / sfreq
        self.mark = first  # the latest that is known to be on time
        self._fresh = True
        self._late: Mark | None = None
        self._periods: deque[float] = deque(maxlen=21)
        self._wobbles: deque[float] = deque(maxlen=21)
        self._holes: deque[float] = deque(maxlen=3)

    def lateness(self, mark: Mark) -> float:
        return mark.stamp - self.mark.stamp - (mark.number - self.mark.number) * self.period

    def measure(self, best: Mark, hole: float, cycle: float | None) -> int:
        """Take a spell's most punctual sample and its widest hole in seconds; return the samples missed.

        Where a counter with a `cycle` is watched, only whole turns of it can have gone unnoticed.
        """
        self._holes.append(hole)
        if self._fresh:
            self.mark, self._fresh = best, False
            return 0
        late, before, self._late = self.lateness(best), self._late, None
        # Where every spell has wide holes, as on an overloaded computer, even its best sample may be late.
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
                self.mark = Mark(best.number + missed, best.stamp)
                return missed
            self._accept(before)
        self._accept(best)
        return 0

    def other_rate(self) -> float | None:
        """The measured rate, once it is clearly not the nominal one."""
        ordered = sorted(self._periods)
        if len(ordered) < 6:
            return None
        doubt = 2 * (ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4])
        off = abs(self.period - self._nominal) > max(doubt, RATE_TOLERANCE * self._nominal)
        return 1 / self.period if off else None

    def _accept(self, best: Mark) -> None:
        if best.number > self.mark.number and best.stamp > self.mark.stamp:
            self._wobbles.append(abs(self.lateness(best)))
            self._periods.append((best.stamp - self.mark.stamp) / (best.number - self.mark.number))
            self.period = median([*self._periods, *[self._nominal] * (2 if len(self._periods) < 5 else 0)])
        self.mark = best


def whole_turns(samples: float, cycle: float | None) -> int:
    if cycle is None:
        return round(samples)
    return round(round(samples / cycle) * cycle) if samples > cycle / 2 else 0
