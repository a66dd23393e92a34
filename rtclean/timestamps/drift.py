"""Tells a drifting clock from a delay, by the lag of the samples: their arrival minus their timestamp.

Timestamps that a sender computes from the sample's number look perfect, yet drift if the true rate is not
the nominal one. Delays can only lengthen a lag, so the shortest one of each quarter second is the measure.
Drift makes it a ramp. A delay makes it jump, and passes. A sender that falls behind makes a ramp too, but one
that ends. So a steep ramp is first waited out, and a gentle one is corrected until it turns out to end.
"""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

from rtclean.timestamps.clock_map import ClockMap

POINT_S = 0.25
ONSET_S = 0.012  # the error that is tolerated in a clock that has needed no correction
TRACKING_S = 0.005  # and in one that has
SCALES, COARSER, RAMP_POINTS = 7, 4, 6  # a ramp is sought over 1.5 s, 6 s, 24 s and so on
UNEVEN = 0.15  # of a ramp's height, that a point may lie off it; a jump has one that is 0.4 off
MAX_SLOPE = 0.03  # no real clock is this far off; a backlog easily is
SLOWEST_LINK_S = 0.4  # how old a punctual sample can be
AHEAD_S = 0.15  # how far in the future a sample that is sent early can be
LASTING_S = 10.0  # a jump that stays for this long is no delay
NEW_DELAY_S = 0.03  # a rise of this much within that time is another jump
STEEP = 0.015  # a steeper ramp is likelier to be a sender that falls behind than a wrong rate
MAX_BEHIND_S, MAX_FALLING_S = 1.0, 20.0  # until it has grown this high, or for this long
SETTLED_S = 6.0  # a sender that has lost no more ground for this long has stopped falling behind
MIN_TRIAL_SLOPE = 0.004  # the end of a gentler ramp cannot be told from the network's jitter
TRIAL_S = 60.0  # a ramp that lasts this long is a wrong rate for good


class Point(NamedTuple):
    time: float  # steady time; see ClockMap
    lag: float


class DriftEstimator:
    """Steers `clock` so that samples stay as old on arrival as they were at first.

    Attributes:
        slope: Seconds of lag gained in a second, as corrected.
        trend: The same, as seen in the last half second.
    """

    def __init__(self, clock: ClockMap, lag: float, now: float) -> None:
        self._clock = clock
        self._began = now
        self._due = now + POINT_S
        self.slope = self.trend = 0.0
        self.active = False
        self._usual_lag = lag  # the true age of a punctual sample
        self._anchor = Point(0.0, 0.0)  # the correction's size at one time
        self._best: Point | None = None
        self._scales = [deque[Point](maxlen=RAMP_POINTS) for _ in range(SCALES)]
        self._count = 0
        self._late: list[tuple[float, float]] = []  # arrival and excess lag, while that lasts
        self._behind = 0.0  # the part of the usual lag by which the sender has fallen behind
        self._falling_since = self._fell_at = -math.inf  # when it began to, and when it last did
        self._trial_slope = 0.0  # of a correction that may yet be taken back
        self._trial_until = -math.inf

    def expected(self, time: float) -> float:
        """The lag of a punctual sample at this steady time."""
        return self._usual_lag + self._anchor.lag + self.slope * (time - self._anchor.time)

    def min_lag(self, time: float) -> float:
        """The shortest lag that a sample can be believed to have. A long one may be a backlog's."""
        expected = self.expected(time) - max(self._usual_lag - SLOWEST_LINK_S, 0.0)
        return min(expected, self._scales[0][-1].lag if self._count else 0.0)

    def add(self, time: float, now: float, may_drift: bool, counted: bool) -> str | None:
        """The sample of this steady time has just arrived. Returns a warning for the user, if there is one.

        Only a clock that `may_drift` is corrected. Timestamps that may be `counted` can stray in any way.
        """
        if self._best is None or now - time < self._best.lag:
            self._best = Point(time, now - time)
        if now < self._due:
            return None
        point, self._best = self._best, None
        self._due = now + 0.9 * POINT_S
        self._keep(point)
        if self._count <= COARSER and not self.active:  # the first samples may have waited for us
            floor = min(self._usual_lag, 0.0 if self._count > 1 or self._clock.corrects else -AHEAD_S)
            self._usual_lag = max(min(self._usual_lag, point.lag), floor)
        if not (may_drift or self._clock.corrects):
            self._usual_lag = min(self._usual_lag, point.lag)
            return None
        if now < self._trial_until and self._has_levelled_off():
            return self._take_back(point, now)
        return self._judge(point, now, counted or self._clock.corrects)

    def check_ramp(self, time: float, now: float) -> None:
        """Before this sample is mapped. If it is far too early for a steep ramp, that was a backlog."""
        point = Point(time, now - time)
        if self.slope >= MAX_SLOPE and self._excess(point) < -max(ONSET_S, self.slope * POINT_S / 2):
            self._scales = [deque([point], RAMP_POINTS) for _ in range(SCALES)]
            self._steer(point, 0.0)

    def _keep(self, point: Point) -> None:
        self._count += 1
        finest = self._scales[0]
        finest.append(point)
        for power, (fine, coarse) in enumerate(pairwise(self._scales), 1):
            if self._count % COARSER**power == 0:
                coarse.append(min(list(fine)[-COARSER:], key=self._excess))
        if len(finest) > 2 and point.time > finest[-3].time:
            self.trend = (point.lag - finest[-3].lag) / (point.time - finest[-3].time)

    def _excess(self, point: Point) -> float:
        return point.lag - self.expected(point.time)

    def _judge(self, point: Point, now: float, may_stray: bool) -> str | None:
        self._fall_behind(max(min(self._excess(point), 0.0), -self._behind))  # it may be catching up
        excess = self._excess(point)
        limit = TRACKING_S if self._clock.corrects else ONSET_S
        self._late = [*self._late, (now, excess)] if excess > limit and may_stray else []
        if abs(excess) <= limit:
            return None
        slope = self._ramp(point, excess)
        gentle = slope is not None and abs(slope) < MAX_SLOPE
        if excess < 0 and not (self.active or gentle) and point.lag > min(self._usual_lag, 0.0) - limit:
            self._usual_lag = max(point.lag, min(self._usual_lag, 0.0))  # a backlog has cleared
            return None
        is_ramp = gentle or (slope is not None and may_stray)
        is_steep = is_ramp and slope is not None and slope - self.slope > STEEP
        if excess > 0 and self._waits_out(excess, is_steep, now):
            return None
        if excess < 0 or is_ramp:
            if is_steep and self._behind:  # it has not ended, so none of it was a backlog
                self._fall_behind(-self._behind)
                self._fell_at = -math.inf
                self._clock.revised_at = now
            if slope is not None and slope > MIN_TRIAL_SLOPE and not self.active:
                from_start = excess > slope * (now - self._began) / 2  # as a clock that changes pace is not
                if is_steep or from_start:
                    self._trial_slope, self._trial_until = slope, now + TRIAL_S
            return self._steer(point, self.slope if slope is None else slope)
        excess = min((excess for _, excess in self._late[-2 * COARSER :]), default=0.0)
        patience = COARSER * POINT_S if self.active and excess < ONSET_S else LASTING_S
        if self._late and now - self._late[0][0] > patience:
            least = min(excess for _, excess in self._late)
            if excess - least > NEW_DELAY_S:
                excess = least  # the rest has not lasted yet
            warning = self._steer(Point(point.time, self.expected(point.time) + excess), self.slope)
            if excess > ONSET_S:
                warning = (
                    f"For {LASTING_S:g} s samples have come {excess:.3f} s later than their stamps say, as "
                    "after a loss that the stamps do not show; they are moved to their arrival."
                )
            return warning
        return None

    def _waits_out(self, excess: float, is_steep: bool, now: float) -> bool:
        """Whether this lag is put down to a sender that falls behind. If so, it becomes part of the usual."""
        if now - self._fell_at > SETTLED_S:
            if not is_steep or self.slope > STEEP:
                return False
            self._falling_since = now
        if self._behind + excess > MAX_BEHIND_S or now - self._falling_since > MAX_FALLING_S:
            return False
        self._fell_at = now
        self._fall_behind(excess)
        self._late = []
        return True

    def _fall_behind(self, seconds: float) -> None:
        self._behind += seconds
        self._usual_lag += seconds

    def _has_levelled_off(self) -> bool:
        """Whether the lag has stood still for the last few seconds, as it never does at a wrong rate."""
        points = self._scales[1]
        if len(points) < RAMP_POINTS:
            return False
        lags = [point.lag for point in points]
        return max(lags) - min(lags) < self._trial_slope * (points[-1].time - points[0].time) / 4

    def _take_back(self, point: Point, now: float) -> str:
        self._fall_behind(max(point.lag - self._usual_lag, 0.0))
        self._anchor = Point(point.time, 0.0)
        self.slope = 0.0
        self.active = False
        self._trial_until = -math.inf
        self._clock.steer(point.time, 0.0, 0.0)
        self._clock.revised_at = now
        return "The source had only fallen behind: its rate and its stamps are right, and are kept from here."

    def _ramp(self, point: Point, excess: float) -> float | None:
        """The lag's slope, if it has grown evenly at some scale and that accounts for `point`'s `excess`."""
        # A wrong rate is wrong from the start. A steep ramp that begins later is likelier to be a backlog.
        began_late = self._count > 2 * RAMP_POINTS and self.slope < MAX_SLOPE
        for points in self._scales:
            if len(points) < RAMP_POINTS or points[-1].time <= points[0].time:
                break
            first, last = points[0], points[-1]
            span = last.time - first.time
            gain = self._excess(last) - self._excess(first)
            slope = (last.lag - first.lag) / span
            *misses, miss = (abs(p.lag - first.lag - slope * (p.time - first.time)) for p in (*points, point))
            unbroken = max(b.time - a.time for a, b in pairwise(points)) < span / 2  # a stall leaves a hole
            explains = gain / excess > 0.125 and miss < abs(excess) / 2
            doubtful = began_late and slope >= MAX_SLOPE and points is self._scales[0]
            if unbroken and max(misses) < UNEVEN * abs(gain) and explains and not doubtful:
                return max(slope, -0.9)
        return None

    def _steer(self, point: Point, slope: float) -> str | None:
        self._usual_lag = max(self._usual_lag, 0.0)
        self._anchor = Point(point.time, point.lag - self._usual_lag)
        self.slope = slope
        self._late = []
        self._clock.steer(self._anchor.time, self._anchor.lag, slope)
        if self.active:
            return None
        self.active = True
        return "The source's stamps drift from this computer's clock; they are held to their arrival."
