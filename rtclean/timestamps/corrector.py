"""Checks a source's timestamps against each other and against their arrival, and builds its ClockMap.

Good timestamps go through unchanged. The common path is a plain loop, which for the few samples of a live
chunk is several times quicker than numpy.
"""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from rtclean.chunk import Event, gap
from rtclean.timestamps.clock_map import ClockMap
from rtclean.timestamps.drift import DriftEstimator
from rtclean.timestamps.origin import Arrival, Start, origin, time_scale
from rtclean.timestamps.rate import Dejitter, Interval, Mark, RateEstimator, rising, whole_turns

StampKind = Literal[
    "own",  # the source's, of which nothing is known
    "relayed",  # another rtclean's, so they do not drift
    "arrival",  # when the samples reached us, so they are always smoothed
    "true",  # a replay's, which need no check
    "recorded",  # a file's, with no arrival to judge them by; any rising `now` in seconds will do
]

INTERVAL_S = 0.5  # timestamps are judged an interval at a time
EXACT_S = 1e-6  # timestamps this regular were computed, so that any hole in them is a loss
EXACT_READS = 8  # for which they must have been so
COUNTED_S = 0.0011  # timestamps this regular may have been counted, and rounded to milliseconds
EVEN_S = 3.0  # for which they must have been so
STEP_S, UNSTEADY_STEP_S = 0.012, 0.05  # the smallest step that is told from jitter: at best, and at worst
LONG_HOLE_S = 2.0  # no buffer holds samples back for this long
WILD_RUN = 256  # the most samples in a row that are taken for wild, rather than for two steps
NONSENSE = "Some of the source's stamps make no sense; they are replaced."
BURSTS = "Samples come in bursts that share a stamp; their stamps are spread at the sampling rate."


class TimestampCorrector:
    """What comes out is finite and rising, across connections too. `kind` is what is known beforehand."""

    def __init__(self, sfreq: float, kind: StampKind = "own") -> None:
        self._sfreq, self._kind = sfreq, kind
        self.clock = ClockMap()
        self.restart()

    def restart(self) -> None:
        """The next samples are from a new connection."""
        self._start: Start | None = Start(self._sfreq, self._kind == "relayed")
        self._dejitter = Dejitter(None) if self._kind == "arrival" else None
        self._number, self._last = -1, 0.0  # the newest sample's number and steady time (see ClockMap)
        self._exact_reads = EXACT_READS - 2  # reads since a timestamp was last out of step
        self._interval = self._previous = Interval(0.0)
        self._uneven_at = -math.inf  # when a hole last showed that the timestamps are not counted
        self._warned: set[str] = set()
        self._events: list[tuple[int, Event]] = []

    def patience(self, timestamps: np.ndarray, arrival: Arrival) -> float:
        """Seconds for which the samples yet to be placed should wait for more; usually 0.

        A wild timestamp, a step, a loss and a sender that is catching up all begin with a jump.
        """
        if self._kind in ("true", "arrival"):
            return 0.0
        if self._start:
            return self._start.patience(timestamps, arrival)
        clock, period = self.clock, self._rate.period
        n = len(timestamps)
        newest = timestamps.item(-1) / clock.scale + clock.shift
        jump = newest - self._last - n * period
        usual = max(STEP_S, 2 * self._previous.hole)
        if abs(jump) <= usual or math.isnan(jump):
            return 0.0
        late = arrival.now - newest - self._drift.expected(self._last)
        stayed = n > 2 and abs((timestamps.item(-1) - timestamps.item(-3)) / clock.scale - 2 * period) < usual
        is_loss = abs(late) < usual and self._exact_reads >= EXACT_READS
        if stayed and (is_loss or abs(late + jump) < usual):  # the second is a step of the clock
            return 0.0
        return min(0.03 + 0.05 * max(abs(jump), abs(late)), 0.5)

    def place(
        self, timestamps: np.ndarray, arrival: Arrival, counted: Mapping[int, int], cycle: float | None = None
    ) -> tuple[np.ndarray, list[tuple[int, Event]]]:
        """(n,) true timestamps for a chunk, n > 0, and events with the row that each precedes.

        `counted` has the losses that the device's counter shows, by row, and `cycle` is that counter's.
        """
        self._events = []
        latest = self.clock.latest
        reconnected = self._start is not None and latest > -math.inf
        if self._kind != "true":
            if self._start:
                self._begin(self._start, timestamps, arrival)
            elif arrival.now - self._interval.start >= INTERVAL_S:
                self._review(arrival.now, cycle)
            steady = self._steady(timestamps, arrival, counted, cycle)
            self._drift.check_ramp(self._last, arrival.now)
            timestamps = rising(self.clock.ours(steady), latest, self._sfreq)
            if not arrival.doubt and self._kind in ("own", "relayed"):
                if self._interval.hole >= COUNTED_S:
                    self._uneven_at = arrival.now
                regular = arrival.now - self._uneven_at > EVEN_S
                may_be_counted = regular or self._rate.agrees_with_arrival(self._drift.trend)
                self._warn(self._drift.add(self._last, arrival.now, self._kind == "own", may_be_counted))
        self._start = None
        self.clock.latest = timestamps.item(-1)
        if reconnected:
            missed = max(0, round((timestamps.item(0) - latest) * self._sfreq) - 1)
            self._events.insert(0, (0, gap(missed, self._sfreq)))
        return timestamps, self._events

    def _begin(self, start: Start, timestamps: np.ndarray, arrival: Arrival) -> None:
        clock = self.clock
        clock.restart()
        clock.scale = time_scale(timestamps, self._sfreq)
        seconds = timestamps / clock.scale
        first = origin(seconds, self._sfreq)
        lag = 0.0
        if math.isnan(first):
            first = arrival.now - (len(seconds) - 1) / self._sfreq
        elif self._kind in ("own", "relayed"):
            clock.shift, lag, text = start.shift(seconds, clock.scale, arrival)
            self._warn(text)
        if abs(seconds.item(0) - first) < 0.1:
            first = seconds.item(0)
        self._last = first + clock.shift - 1 / self._sfreq
        self._interval = Interval(arrival.now)
        self._rate = RateEstimator(self._sfreq, Mark(0, first + clock.shift))
        self._drift = DriftEstimator(clock, lag, arrival.now)

    def _steady(
        self, timestamps: np.ndarray, arrival: Arrival, counted: Mapping[int, int], cycle: float | None
    ) -> np.ndarray:
        """The timestamps with wild ones replaced, steps taken out and bursts spread."""
        clock, interval, period = self.clock, self._interval, self._rate.period
        seconds = (timestamps if clock.scale == 1 else timestamps / clock.scale).tolist()
        before = number, last = self._number, self._last
        shift = clock.shift
        zero = self._rate.mark.time - self._rate.mark.number * period  # when sample 0 was due
        self._wild_until = 0
        steady = []
        for row, time in enumerate(seconds):
            time += shift
            if not -EXACT_S < time - last - period < EXACT_S or (counted and row in counted):
                self._number, self._last = number, last
                time, missed = self._examine(seconds, row, arrival.now, counted.get(row, 0), cycle)
                shift = clock.shift
                number += missed
            number += 1
            last = time
            steady.append(time)
            lateness = time - zero - number * period
            if lateness < interval.lateness - EXACT_S:
                interval.lateness, interval.best = lateness, Mark(number, time)
        self._number, self._last = number, last
        self._exact_reads += 1
        interval.samples += len(steady)

        if interval.bunched >= 8 and not self._dejitter:
            previous = self._previous
            if interval.bunched + previous.bunched > 0.4 * (interval.samples + previous.samples):
                self._dejitter = Dejitter(None if self._start else before)
                if self._kind != "recorded":
                    self._warn(BURSTS, once="bursts")
        if not self._dejitter:
            return np.array(steady)
        numbers = np.arange(len(steady))
        for row, event in self._events:
            numbers[row:] += event.missed
        return self._dejitter.spread(numbers + number - numbers[-1], last, period)

    def _examine(
        self, seconds: list[float], row: int, now: float, missed: int, cycle: float | None
    ) -> tuple[float, int]:
        """A timestamp that is not one period after the last: its steady time, and the samples missed."""
        clock, interval, period = self.clock, self._interval, self._rate.period
        time = seconds[row] + clock.shift
        due = self._last + period
        rest = (len(seconds) - 1 - row) * period  # how long the rest of the chunk lasts
        if row < self._wild_until or not abs(time) < 1e14 or self._is_wild(seconds, row):
            self._warn(NONSENSE, row, once="nonsense")
            return due + missed * period, self._report_gap(row, missed)
        # The lag that the chunk has if the rest of it is as this sample, be it a burst or not.
        end = min(time + rest, max(time, seconds[-1] + clock.shift))
        late = now - end - self._drift.expected(self._last)
        elapsed = max(time - self._last, 0.0 if self._kind == "recorded" else late)
        if missed * period > elapsed + LONG_HOLE_S:
            missed = 0  # no time has passed for them: the counter itself jumped
        excess = time - due - missed * period
        step = self._clock_step(time, excess, late, missed) if abs(excess) > STEP_S else 0.0
        if step:
            clock.step(step, self._last, time - step)
            time = seconds[row] + clock.shift
            excess = time - due - missed * period
            if not interval.stepped:
                size = f"{'forward' if step > 0 else 'back'} by {abs(step):.3f} s"
                self._warn(f"The source's clock stepped {size}; the step is taken out.", row)
            interval.stepped = True
            end -= step

        # What a sender makes up for by the end of the chunk was late, and not lost.
        lasting = min(excess, end - rest - due - missed * period)
        whole_periods = abs(excess - round(excess / period) * period) < EXACT_S
        if whole_periods and excess > EXACT_S and self._exact_reads >= EXACT_READS:
            missed += whole_turns(excess / period, cycle)
        elif lasting > LONG_HOLE_S:
            missed += whole_turns(lasting / period, cycle)
        elif abs(excess) >= EXACT_S:
            self._exact_reads = 0
            interval.hole = max(interval.hole, excess)
            if -period < excess < -0.75 * period or time == self._last:
                interval.bunched += 1
        return time, self._report_gap(row, missed)

    def _report_gap(self, row: int, missed: int, when: str = "") -> int:
        if missed:
            self._events.append((row, gap(missed, 1 / self._rate.period, when)))
        return missed

    def _is_wild(self, seconds: list[float], row: int) -> bool:
        """Whether the timestamps leave their course here, and are back on it a little later."""
        period = self._rate.period
        due = self._last + period - self.clock.shift
        excess = seconds[row] - due
        if abs(excess) <= STEP_S:
            return False
        for ahead, time in enumerate(seconds[row + 1 : row + WILD_RUN], 1):
            if abs(time - due - ahead * period) < min(abs(excess) / 4, UNSTEADY_STEP_S):
                # A burst, or a sender that catches up, is back on course too, but never by a leap.
                run = seconds[row : row + ahead]
                after = time if ahead == 1 else seconds[-1]
                leapt = time - run[-1] > period - excess / 2 if excess < 0 else max(run) > after + STEP_S / 2
                if leapt and abs(excess) > 2 * max(self._interval.hole, self._previous.hole):
                    self._wild_until = row + ahead
                return self._wild_until > row
        return False

    def _clock_step(self, time: float, excess: float, late: float, missed: int) -> float:
        """The size of the clock's step, or 0. Unlike a loss, a step changes the lag of the samples."""
        smallest = min(max(STEP_S, self._rate.noise()), UNSTEADY_STEP_S)
        if self._kind == "arrival" or abs(excess) <= smallest:  # our own clock never steps
            return 0.0
        if excess > 0:
            younger = self._drift.min_lag(self._last) - self._drift.expected(self._last) - late
            stepped = younger > excess / 2 and self._kind != "recorded"
        else:
            # A burst that catches up also steps back, but only to where punctual samples would be.
            mark = Mark(self._number + 1 + missed, time)
            stepped = min(self._interval.lateness, 0.0) - self._rate.lateness(mark) > smallest
            if self._kind == "recorded":
                return excess if stepped else 0.0
            stepped = stepped and late > -excess / 2
        if not stepped:
            return 0.0
        return excess if excess + late < 0.25 else -late  # the rest is a loss at the same moment

    def _review(self, now: float, cycle: float | None) -> None:
        """Close the interval, and judge the rate and any loss by it."""
        interval = self._previous = self._interval
        self._interval = Interval(now)
        missed = self._rate.measure(interval, cycle, (self._drift.slope, self._drift.trend))
        self._number += self._report_gap(0, missed, " about a second ago")
        if rate := self._rate.other_rate():
            wrong = abs(rate / self._sfreq - 1) > 0.03
            text = f"The measured rate is {rate:.{0 if wrong else 1}f} Hz, not the stated {self._sfreq:g} Hz."
            if wrong:
                text += f" Filters and frequencies are off until you restart with --sfreq {rate:.0f}."
            self._warn(text, once="rate")
        if self._dejitter:
            self._dejitter.review()
            if self._kind != "arrival" and interval.bunched < 0.1 * interval.samples:
                self._dejitter = None

    def _warn(self, message: str | None, row: int = 0, once: str = "") -> None:
        if message and once not in self._warned:
            self._events.append((row, Event("warning", message)))
            if once:
                self._warned.add(once)
