"""Holds stamps to the local clock when they wander away from it.

Stamps that a sender computes from the sample's number and the nominal rate look perfect, yet drift if the
true rate differs. Only their lag (arrival minus stamp) shows it. Delays can only lengthen a lag, so the
shortest one of each half second is the measure.
"""

from __future__ import annotations

from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

NEAR_S, FAR_S = 0.02, 0.1  # a lag this far from the usual is drift once it has lasted LONG, or SHORT
SHORT, LONG = 6, 20  # in measurements
SLEW = 0.2  # the most by which mending changes the pace of the stamps
JUMP_S = 0.25  # a larger error is mended at once


class Drift:
    def __init__(self) -> None:
        self.active = False
        self.slope = 0.0  # seconds of lag gained in a second of stamps
        self._points: deque[tuple[float, float]] = deque(maxlen=LONG)
        self._first = self._lowest = self._target = 0.0
        self._line = (0.0, 0.0, 0.0)  # the correction: from which stamp, its size there, its slope

    def correction(self, timestamps: np.ndarray | float) -> np.ndarray | float:
        start, size, slope = self._line
        return size + slope * (timestamps - start)

    def measure(self, stamp: float, lag: float, latest: float) -> bool:
        """Take the shortest lag of a spell, at `stamp`, and steer from `latest` on. True at the onset."""
        if not self._points:
            self._first = self._lowest = lag
        self._points.append((stamp, lag))
        self._lowest = min(self._lowest, lag)
        begins = not self.active and self._has_drifted()
        if begins or self.active:
            self.active = True
            self._steer(latest)
        return begins

    def _has_drifted(self) -> bool:
        lags = [lag for _, lag in self._points]
        if len(lags) < SHORT:
            return False
        # A lag that shrinks is a backlog clearing, until the stamps reach into the future.
        for sign, usual in ((1, self._lowest), (-1, min(self._first, 0.0))):
            away = [sign * (lag - usual) for lag in lags]
            gains = [b - a for a, b in pairwise(away[-SHORT:])]
            steady = away[-1] > NEAR_S and min(gains) > 0.25 * max(gains)
            if steady or min(away[-SHORT:]) > FAR_S or (len(away) == LONG and min(away) > NEAR_S):
                self._target = usual if sign > 0 else min(max(self._first, 0.0), FAR_S)
                return True
        return False

    def _steer(self, latest: float) -> None:
        points = list(self._points)[-SHORT:]
        pairs = zip(points, points[SHORT // 2 :], strict=False)
        self.slope = median([(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairs if b[0] > a[0]] or [0.0])
        want = median(lag + self.slope * (latest - stamp) for stamp, lag in points) - self._target
        have = float(self.correction(latest))
        if all(abs(lag - self._target) < NEAR_S / 2 for _, lag in points[-2:]):  # a passing delay after all
            want = self.slope = 0.0
            self.active = abs(have) > 1e-3
        if abs(want - have) > JUMP_S or not self.active:
            have = want
        self._line = (latest, have, self.slope + min(max(want - have, -SLEW), SLEW))
