"""The one map from a sender's clock to ours. Samples build it, and markers read it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

SNAP_S = 0.005  # a clock that steps back to within this of where it was has returned there
SLEW = 0.5  # the most by which a correction changes the pace of the timestamps, so that they still rise
JUMP_S = 0.25  # a larger correction forward is made at once


class Era(NamedTuple):
    """A stretch of steady time between two steps of the sender's clock."""

    start: float
    end: float
    shift: float


class ClockMap:
    """ours = steady + offset(steady), where steady = timestamp / scale + shift.

    `shift` takes out the sender's offset and its steps, so that steady time runs on evenly. `offset` is
    piecewise linear, and takes out drift. What has once been mapped is never mapped otherwise.

    Attributes:
        scale: The sender's units in a second.
        latest: The newest sample's time on our clock.
        connection: Changes when the sender, and so perhaps its clock, is a new one.
        revised_at: When the lag that the samples had seemed to have last turned out to be wrong.
    """

    def __init__(self) -> None:
        self.latest = self.revised_at = -math.inf
        self.connection = 0
        self.restart()

    def restart(self) -> None:
        self.connection += 1
        self.scale, self.shift = 1.0, 0.0
        self._eras: deque[Era] = deque(maxlen=16)
        self._stepped_at = -math.inf  # the steady time of the last step
        self._mapped_until = -math.inf  # the latest steady time that was mapped
        self._knots: deque[tuple[float, float]] = deque(maxlen=256)  # steady time, offset
        self._slope = 0.0  # after the last knot

    @property
    def corrects(self) -> bool:
        """Whether the sender's clock is known not to be ours."""
        return bool(self.shift or self._knots)

    def step(self, size: float, before: float, after: float) -> None:
        """The clock stepped by `size` seconds between two samples with these steady times."""
        shift = self.shift - size
        known = (0.0, *(era.shift for era in reversed(self._eras)))
        self._eras.append(Era(self._stepped_at, after, self.shift))
        self._stepped_at = before
        self.shift = next((old for old in known if abs(shift - old) < SNAP_S), shift)

    def steer(self, at: float, offset: float, slope: float) -> None:
        """From the latest mapped time on, approach the line that has this offset at the steady time `at`."""
        start = self._mapped_until
        current = float(self._offset(start))
        target = offset + slope * (start - at)
        duration = 1e-6
        if target - current <= JUMP_S:
            duration = max(abs(target - current) / (SLEW * min(1 + slope, 1)), duration)
        while self._knots and self._knots[-1][0] >= start:
            self._knots.pop()
        self._knots.extend([(start, current), (start + duration, target + slope * duration)])
        self._slope = slope

    def ours(self, steady: np.ndarray) -> np.ndarray:
        """(n,) rising steady times -> the same on our clock."""
        self._mapped_until = max(self._mapped_until, steady.item(-1))
        return steady + self._offset(steady) if self._knots else steady

    def read(self, timestamp: float, near: float) -> float:
        """A marker's time on our clock. If a step back makes it ambiguous, the one closer to `near`."""
        seconds = timestamp / self.scale
        eras = [*self._eras, Era(self._stepped_at, math.inf, self.shift)]
        steady = [seconds + shift for start, end, shift in eras if start <= seconds + shift <= end]
        if not steady:
            steady = [seconds + self.shift]
        times = {float(time + self._offset(time)): time for time in steady}  # ours: steady
        best = min(times, key=lambda time: abs(time - near))
        if abs(best - near) < JUMP_S:  # a marker may come before its sample, which must then follow it
            self._mapped_until = max(self._mapped_until, times[best])
        return best

    def _offset(self, steady: np.ndarray | float) -> np.ndarray | float:
        if not self._knots:
            return 0.0
        last, offset = self._knots[-1]
        if np.min(steady) >= last:
            return offset + self._slope * (steady - last)
        times, offsets = zip(*self._knots, strict=True)
        return np.interp(steady, times, offsets) + self._slope * np.maximum(steady - last, 0.0)
