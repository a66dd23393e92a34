"""Checks one connection's stamps against each other and against their arrival.

Good stamps go through unchanged. The common path is a plain loop, which for the few samples of a live
chunk is several times quicker than numpy.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from pylsl import local_clock

from rtclean.core.chunk import Event, gap
from rtclean.timestamps.dejitter import Dejitter
from rtclean.timestamps.drift import Drift
from rtclean.timestamps.rate import Mark, RateEstimator, whole_turns

# own: the source's, of which nothing is known. relayed: another rtclean's, so they do not drift.
# arrival: when the samples reached us, so they are always smoothed. true: they need no check at all.
StampKind = Literal["own", "relayed", "arrival", "true"]

SPELL_S = 0.5  # arrivals are judged a spell at a time
EXACT_S = 1e-6  # stamps this regular were computed, so that any hole in them is a loss
EXACT_READS = 8
COUNTED_S = 0.0011  # stamps this regular may have been counted, and rounded to milliseconds
STEP_S = 0.05  # the smallest step of a clock that is told from jitter
LONG_HOLE_S = 2.0  # no buffer holds samples back for this long
LATE_S = 1.0  # a source that starts later than this is reported
OLDEST_S, FUTURE_S = 10.0, 2.0  # first stamps further from the present are on some other clock
NONSENSE = "Some of the source's stamps make no sense; they are replaced."


class Arrival(NamedTuple):
    now: float
    doubt: float = 0.0  # how long the newest sample may have lain waiting for us


class Interval:
    def __init__(self, start: float) -> None:
        self.start = start
        self.samples = self.bunched = 0
        self.best: Mark | None = None  # its most punctual sample
        self.lateness = math.inf  # of that sample
        self.hole = 0.0
        self.lag, self.lag_at = math.inf, 0.0  # the shortest, and its stamp
        self.stepped = False


class TimestampCorrector:
    """`kind` is what is known of the stamps beforehand; the rest is found out."""

    def __init__(self, sfreq: float, kind: StampKind = "own") -> None:
        self._sfreq, self._smooth, self._may_drift = sfreq, kind == "arrival", kind == "own"
        self._pace: RateEstimator | None = None
        self._drift = Drift()
        self._spreader = Dejitter(None) if self._smooth else None
        self._shift = 0.0  # from the source's clock to ours
        self._number, self._last = -1, 0.0  # of the newest sample; its stamp is shifted
        self._usual_lag, self._lag_is_known = 0.0, False
        self._exact = EXACT_READS - 2  # reads since a stamp was last out of step
        self._spell = self._previous = Interval(0.0)
        self._said: set[str] = set()
        self._events: list[tuple[int, Event]] = []

    def place(
        self, timestamps: np.ndarray, arrival: Arrival, counted: Mapping[int, int], cycle: float | None = None
    ) -> tuple[np.ndarray, list[tuple[int, Event]]]:
        """True stamps for a chunk, and events with the row that each precedes.

        `counted` has the losses that the device's counter shows, by row, and `cycle` is that counter's.
        """
        values = timestamps.tolist()
        self._events = []
        before = (self._number, self._last) if self._pace else None
        pace = self._pace or self._begin(values, arrival)
        if arrival.now - self._spell.start >= SPELL_S:
            self._review(pace, arrival.now, cycle)
        spell, period, shift = self._spell, pace.period, self._shift
        number, last, first_number = self._number, self._last, self._number + 1
        origin = pace.mark.stamp - pace.mark.number * period
        changed = shift != 0 or before is None
        for row, stamp in enumerate(values):
            stamp += shift
            if not -EXACT_S < stamp - last - period < EXACT_S or (counted and row in counted):
                self._number, self._last = number, last
                # The lag that the chunk has if the rest of it is as this sample, be it a bunch or not.
                end = min(stamp + (len(values) - 1 - row) * period, max(stamp, values[-1] + shift))
                lag = arrival.now - end
                stamp, missed = self._examine(pace, row, stamp, lag, counted.get(row, 0), cycle)
                shift, number = self._shift, number + missed
                changed = changed or stamp != values[row]
            number += 1
            last = values[row] = stamp
            if stamp - origin - number * period < spell.lateness - EXACT_S:
                spell.lateness, spell.best = stamp - origin - number * period, Mark(number, stamp)
        self._number, self._last = number, last
        self._exact += 1
        spell.samples += len(values)
        if not arrival.doubt and arrival.now - last < spell.lag:
            spell.lag, spell.lag_at = arrival.now - last, last

        if spell.bunched >= 8 and not self._spreader:
            self._notice_bunches(before)
        if self._spreader:
            numbers = np.arange(first_number, first_number + len(values))
            if numbers[-1] != number:
                for row, event in self._events:
                    numbers[row:] += event.missed if row else 0
                numbers += number - numbers[-1]
            timestamps = self._spreader.spread(numbers, last, period)
        elif changed:
            timestamps = np.array(values)
        if self._drift.active:
            timestamps = timestamps + self._drift.correction(timestamps)
        return timestamps, self._events

    def _begin(self, values: list[float], arrival: Arrival) -> RateEstimator:
        """Find out which clock the stamps are on."""
        now, doubt = arrival
        if not (all(map(math.isfinite, values)) and -1 < values[-1] - values[0] < 600):
            values[:] = [now - (len(values) - 1 - row) / self._sfreq for row in range(len(values))]
            self._warn(NONSENSE, once="nonsense")
        first, newest = values[0], values[-1]
        unix = local_clock() - time.time()
        if first + unix < now + 0.1 and now - (newest + unix) < 0.5 + doubt:
            self._shift = unix
            self._warn("The source stamps its samples in Unix time; they are moved onto the LSL clock.")
        elif first > now + FUTURE_S or now - newest > OLDEST_S + doubt:
            self._shift = now - newest
            clock = "Unix time" if abs(self._shift - unix) < 86400 else f"{-self._shift:+.1f} s off"
            self._warn(f"The source's stamps are not on the LSL clock ({clock}); they are set by arrival.")
        self._usual_lag = now - newest - self._shift
        self._last = first + self._shift - 1 / self._sfreq
        self._spell = Interval(now)
        self._pace = RateEstimator(self._sfreq, Mark(0, first + self._shift))
        return self._pace

    def _examine(
        self, pace: RateEstimator, row: int, stamp: float, lag: float, missed: int, cycle: float | None
    ) -> tuple[float, int]:
        """A stamp that is not one period after the last: its true value, and the samples missed before it."""
        period, spell = pace.period, self._spell
        if not math.isfinite(stamp):
            self._warn(NONSENSE, row, once="nonsense")
            return self._last + period, 0
        if missed * period > max(stamp - self._last, lag - self._usual_lag) + LONG_HOLE_S:
            missed = 0  # no time has passed for them: the counter itself jumped
        excess = stamp - self._last - (1 + missed) * period
        if abs(excess) > STEP_S and (step := self._clock_step(pace, stamp, excess, lag, missed)):
            self._shift -= step
            stamp, excess = stamp - step, excess - step
            if not spell.stepped:
                way = "forward" if step > 0 else "back"
                self._warn(
                    f"The source's clock stepped {way} by {abs(step):.3f} s; the step is taken out.", row
                )
            spell.stepped = True

        whole = abs(excess - round(excess / period) * period) < EXACT_S
        if excess > LONG_HOLE_S or (whole and excess > 0 and self._exact >= EXACT_READS):
            missed += whole_turns(excess / period, cycle)
        elif abs(excess) >= EXACT_S:
            self._exact = 0
            spell.hole = max(spell.hole, excess)
            spell.bunched += -period < excess < -0.75 * period or stamp == self._last
        if missed:
            self._events.append((row, gap(missed, 1 / period)))
        return stamp, missed

    def _clock_step(self, pace: RateEstimator, stamp: float, excess: float, lag: float, missed: int) -> float:
        """After a loss, samples are as old on arrival as ever. After a step, they seem older or younger."""
        if self._smooth:  # stamped on this computer's own clock, which never steps
            return 0.0
        younger = self._usual_lag - lag
        if excess > 0:
            # Stamps that are still in the past may be a backlog with a hole in it. The first read's lag
            # says little, since its samples may have waited for us.
            trusted = 0.1 if self._lag_is_known else 0.0
            past = max(self._usual_lag - float(self._drift.correction(self._last)) - trusted, 0.0)
            stepped = younger - past > excess / 2
        else:
            # A burst that catches up also steps back, but only to where punctual samples would be.
            early = min(self._spell.lateness, 0.0) - pace.lateness(Mark(self._number + 1 + missed, stamp))
            stepped = early > STEP_S and younger < excess / 2
        if not stepped:
            return 0.0
        return excess if excess - younger < 0.25 else younger  # the rest is a loss at the same moment

    def _notice_bunches(self, before: tuple[int, float] | None) -> None:
        spells = (self._spell, self._previous)
        if sum(spell.bunched for spell in spells) > 0.4 * sum(spell.samples for spell in spells):
            self._spreader = Dejitter(before)
            self._warn(
                "Samples come in bursts that share a stamp; their stamps are spread at the sampling rate.",
                once="bursts",
            )

    def _review(self, pace: RateEstimator, now: float, cycle: float | None) -> None:
        spell = self._previous = self._spell
        self._spell = Interval(now)
        if spell.best and (missed := pace.measure(spell.best, spell.hole, cycle)):
            self._number += missed
            self._events.append((0, gap(missed, 1 / pace.period, " about a second ago")))
        if rate := pace.other_rate():
            self._warn(self._rate_message(rate), once="rate")
        if self._spreader:
            self._spreader.review()
            if not self._smooth and spell.bunched < 0.1 * spell.samples:
                self._spreader = None
        if spell.lag < math.inf:
            # Not judged by the first read alone, which may hold only the start of a burst.
            if spell.lag > LATE_S and not self._lag_is_known:
                self._warn(
                    f"Samples arrive {spell.lag:.1f} s after their stamps. Is the source's clock right?"
                )
            self._usual_lag, self._lag_is_known = spell.lag, True
            # Stamps that were read off the LSL clock cannot leave it: if they come late, they are late.
            doubted = self._shift or self._drift.active or (self._may_drift and spell.hole < COUNTED_S)
            if doubted and self._drift.measure(spell.lag_at, spell.lag, self._last):
                self._warn_of_drift(pace)

    def _warn_of_drift(self, pace: RateEstimator) -> None:
        self._warn("The source's stamps drift from this computer's clock; they are held to their arrival.")
        if abs(self._drift.slope) > 1e-3 and self._drift.slope > -1:
            self._warn(self._rate_message(1 / (pace.period * (1 + self._drift.slope))), once="rate")

    def _rate_message(self, rate: float) -> str:
        text = f"The measured rate is {rate:.1f} Hz, not the stated {self._sfreq:g} Hz."
        if abs(rate / self._sfreq - 1) > 0.03:
            text += f" Filters and frequencies are off until you restart with --sfreq {rate:.0f}."
        return text

    def _warn(self, message: str, row: int = 0, once: str = "") -> None:
        if once not in self._said:
            self._events.append((row, Event("warning", message)))
            if once:
                self._said.add(once)
